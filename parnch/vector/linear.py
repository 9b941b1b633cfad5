"""Small systems of linear equations, one in each lane."""

from parnch.vector.memory import Memory
from parnch.vector.values import Integer, Real


class LinearSystem:
    """A matrix of n rows in scratch memory. Its columns from n on are right-hand sides.

    Its loops run at run time, so the code is as short for 64 unknowns as for two.
    """

    def __init__(self, like: Memory, n: Integer, most_rows: int, sides: int) -> None:
        self._n, self._width = n, n + sides
        self._entries = like.scratch(most_rows * (most_rows + sides))

    def __getitem__(self, index: tuple[Integer | int, Integer | int]) -> Real:
        return self._place(*index)[0]

    def __setitem__(self, index: tuple[Integer | int, Integer | int], value: Real) -> None:
        self._place(*index)[0] = value

    def solve(self) -> None:
        """Replace each right-hand side by its solution, with Gauss's elimination."""
        n = self._n
        for j in n.range():
            for below in (n - j - 1).range():
                self._eliminate(j, j + below + 1)
        for from_end in n.range():
            j = n - from_end - 1
            inverse = self[j, j].constant(1) / self[j, j]
            for side in (self._width - n).range():
                self[j, n + side] = unknown = (self[j, n + side] * inverse).rounded()
                for i in j.range():
                    self[i, n + side] -= self[i, j] * unknown

    def _eliminate(self, j: Integer, i: Integer) -> None:
        """Clear entry [i, j]. Of the two rows, that with the larger entry there becomes row j."""
        swaps = abs(self[i, j]).compare(">", abs(self[j, j]))

        def in_order(column: Integer) -> tuple[Real, Real]:
            upper, lower = self[j, column], self[i, column]
            return swaps.choose(lower, upper), swaps.choose(upper, lower)

        pivot, other = in_order(j)
        ratio = other.compare("==", 0).choose(other, other / pivot)
        for beyond in (self._width - j).range():
            upper, lower = in_order(column := j + beyond)
            self[j, column], self[i, column] = upper, lower - ratio * upper

    def _place(self, row: Integer | int, column: Integer | int) -> Memory:
        return self._entries + (self._width * row + column) * self._entries.lanes

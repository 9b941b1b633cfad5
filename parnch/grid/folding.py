"""Vector loops over spectral lines and the folded tables of `parnch.grid.modes`."""

from collections.abc import Iterator
from dataclasses import dataclass

from parnch.vector import Integer, Memory, Quad

_AHEAD = 128  # values. The processor's own prefetching stops at each page, and is slow for stores


@dataclass(frozen=True)
class Run:
    """Neighbouring modes of one line, and their entries in a table."""

    line: Integer
    k: Integer
    entry: Integer
    lanes: int
    mirrored: bool = False

    def modes(self, lines: Memory) -> Quad:
        return self._reach(lines).load(self.lanes).widened()

    def store(self, lines: Memory, quad: Quad) -> None:
        self._reach(lines).store(quad, self.lanes)

    def entries(self, table: Memory) -> Quad:
        """Each one twice, to go with both parts of its mode. A table of one line serves all."""
        row = table.row(self.line) if len(table.shape) == 2 else table
        return (row + self.entry).doubled(self.lanes, backwards=self.mirrored).widened()

    def _reach(self, lines: Memory) -> Memory:
        here = lines.row(self.line) + self.k
        (here + _AHEAD).prefetch()
        return here


def runs(line: Integer, n: Integer, width: Integer) -> Iterator[Run]:
    """Cover a line of n modes: quads from its start, single modes at the fold, quads to its end."""
    front = width // 4
    back = ((n - front * 4) // 4).at_most((width - 1) // 4)
    for i in front.range():
        yield Run(line, i * 4, i * 4, lanes=4)
    for i in (n - (front + back) * 4).range():
        k = front * 4 + i
        yield Run(line, k, k.below(width).choose(k, n - k), lanes=1)
    for i in back.range():
        k = n - (back - i) * 4
        yield Run(line, k, n - k - 3, lanes=4, mirrored=True)

"""Fast reactions in the iteration, which then needs no more turns than for slow ones.

`updates` has the notation. With J̄ the mean over the box of the sources' Jacobian, the defects of
the components solve (1 + P − γJ̄)·d = r together, at each mode. That is (1 + P)·d = r + γJ̄d. So
all that changes for each component is its rate, which becomes rate − J̄d. Any sum of fields that
the reactions conserve is conserved by J̄ too, and so by u = v − d.

Where the reactions are slower than their mean, d understates the error by that *contrast*.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Components
from parnch.execution.mode_code import ModeCode, ModeFormulas
from parnch.expressions import matrices
from parnch.expressions.quantities import Numbered
from parnch.expressions.tree import Numbers
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Result
from parnch.stepping.bdf.updates import Combination
from parnch.stepping.solution import Solution
from parnch.vector import Integer, Memory, Real, Routine, Table, Variable, routine
from parnch.vector.linear import LinearSystem

_MOST_CONTRAST = 1000  # No iteration bridges more. The steps then have to follow the reaction.
_HIDDEN = 2e-6  # Round-off in d may hide an error of no more than this share of u.
_LEAST_PIVOT = 0.5


class _Row(NamedTuple):
    """One component's equation, with the tiles that hold its v̂ and its rate."""

    equation: ModeCode
    field: Memory
    rate: Memory
    states: Combination
    penalty: Real
    weight: Real  # This makes the rows comparable, whatever the units of their components.


class Reactions:
    """Those of a form whose sources depend on the fields."""

    def __init__(self, solution: Solution, form: ImplicitEquation) -> None:
        self._solution, self._sources, self._basis = solution, form.sources, form.basis
        self._most_contrast = min(_MOST_CONTRAST, _HIDDEN / solution.round_off)
        self._components = sorted({a for i in form.sources.fields for a in form.basis.blocks[i]})
        self._jacobian, self._gamma = np.zeros((len(self._components),) * 2), 0.0
        self._decays: list[float] = []
        """The −γJ̄ of each field with itself."""

    def routine(
        self,
        components: Components,
        states: Sequence[Combination],
        gamma: Real,
        penalties: Sequence[Real],
    ) -> Routine:
        """What changes the rates that the `components` gather. The lists cover all of those."""
        rows = (
            _Row(
                components.codes[a],
                Memory.given(components.gathered[Numbered(Result.COEFFICIENTS, a)]),
                Memory.given(components.gathered[Numbered(Result.RATE, a)]),
                states[a],
                penalties[a],
                Real.given(1 / self._solution.equation.scales[a].size),
            )
            for a in self._components
        )
        vectors, jacobian = self._solution.layout.vectors, Memory.given(self._jacobian)
        return _divide_jointly(vectors, rows=tuple(rows), gamma=gamma, jacobian=jacobian)

    def linearise(self, gamma: float) -> None:
        """About the iterate that was evaluated last. Collective."""
        passes, jacobian, self._gamma = self._solution.passes, self._sources.constant.copy(), gamma
        means, maxima = passes.averages() if self._sources.varying else ([], [])
        for entry, mean in zip(self._sources.varying, means, strict=True):
            jacobian[entry] = mean
        # Whatever is done to a whole column leaves the conserved sums conserved.
        jacobian[:, ~np.isfinite(jacobian).all(axis=0)] = 0
        for i, growth in (passes.by_kind(maxima)[Result.GROWTH] if maxima else {}).items():
            most = self._most_contrast * (1 + gamma * max(0.0, -growth))
            if (decay := -gamma * jacobian[i, i]) > most:
                jacobian[:, i] *= most / decay
        jacobian[:, self_feeding(gamma * jacobian)] = 0
        self._decays = (-gamma * np.diagonal(jacobian)).tolist()
        turned = matrices.product(self._basis.inverse, jacobian, self._basis.matrix)
        self._jacobian[...] = turned[np.ix_(self._components, self._components)]

    @property
    def jacobian(self) -> Numbers:
        """J̄ for all the components."""
        whole = np.zeros((self._solution.count,) * 2)
        whole[np.ix_(self._components, self._components)] = self._jacobian
        return whole

    def contrast(self, growths: Mapping[int, float]) -> float:
        """By so much d may understate the error of an iterate.

        Its `growths` are the largest ∂sᵢ/∂uᵢ over the box, of those that vary.
        """
        ratios = (
            (1 + self._decays[i]) / (1 + self._gamma * max(0.0, -growth))
            for i, growth in growths.items()
        )
        return max([1.0, *ratios])


def self_feeding(jacobian: Numbers) -> list[int]:
    """The columns of γJ̄ that bring 1 − γJ̄ near to singular, by feeding their own growth.

    Dividing by those would let a long step damp what should grow. Without them the iteration fails
    instead, and the step is shortened. They show as small pivots in Gauss's elimination.
    """
    rest, found = np.eye(len(jacobian)) - jacobian, []
    for j in range(len(rest)):
        if _LEAST_PIVOT <= rest[j, j] < math.inf:
            rest[j + 1 :] -= np.multiply.outer(rest[j + 1 :, j] / rest[j, j], rest[j])
        else:
            found.append(j)
    return found


@routine
def _divide_jointly(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    rows: tuple[_Row, ...],
    gamma: Real,
    jacobian: Memory,
) -> None:
    modes, n, size = rows[0].equation.modes, first.constant(len(rows)), tiles[0].size
    formulas = [ModeFormulas(row.equation, tiles, offsets) for row in rows]
    system = LinearSystem(jacobian, n, len(rows), sides=1 if modes.parts_differ else 2)
    for entry in modes.entries(first, count):
        diagonal = []
        for row, own in zip(rows, formulas, strict=True):
            weight, stiffness = own.linear_part(replace(entry, loop=row.equation.modes))
            diagonal.append(gamma * weight * (stiffness + row.penalty) + 1)
        for places in entry.modes():
            for a, row in enumerate(rows):
                for b in n.range():
                    system[a, b] = -gamma * jacobian.single(n * a + b) * row.weight
                system[a, a] += diagonal[a] * row.weight
                for column, place in enumerate(places, len(rows)):
                    v, given = (place.in_tile(each)[0].to(8) for each in (row.field, row.rate))
                    newest, beyond = row.states.at(place)
                    system[a, column] = ((v - newest) - beyond - gamma * given) * row.weight
            system.solve()
            for (a, row), (column, place) in product(enumerate(rows), enumerate(places, len(rows))):
                rate = Variable(place.in_tile(row.rate)[0].to(8))
                for b in n.range():
                    rate.set(rate.get() - jacobian.single(n * a + b) * system[b, column])
                place.in_tile(row.rate)[0] = rate.get().to(size)

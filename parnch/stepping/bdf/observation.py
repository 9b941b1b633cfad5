"""From the implicit scheme's variable z to the field that is reported, and back."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from parnch.execution.components import Components, Update
from parnch.expressions import Name, symbol
from parnch.expressions.matrices import product
from parnch.expressions.quantities import SHIFT, Correction, Numbered, PerPore, kind_of
from parnch.expressions.system import Simplex
from parnch.expressions.tree import Numbers
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Plan, PoreMean, Space
from parnch.stepping.bdf import updates
from parnch.stepping.solution import Solution
from parnch.vector import Memory

_Corrections = dict[Name, Numbers]
"""Each has a value for every pore of a mask, or else just one."""


class Map:
    """A plan that takes one spectral field to another, for each component."""

    def __init__(self, plan: Plan, solution: Solution) -> None:
        self._plan, self._solution = plan, solution
        self.passes = solution.passes_between_steps(plan)
        self.transforms = 0
        """How many it has made."""

    def __call__(self, source: np.ndarray, result: np.ndarray) -> None:
        """Collective."""
        self.passes.start(source)
        self.passes.run(source, self._solution.time)
        self.transforms += sum(map(self._plan.transforms, Space))
        for a, each in enumerate(self._last.routines):
            each.set(state=source[a], result=result[a])
        self._last.moves(source, source)
        self._solution.engine.visit_modes(self._last.visit)

    @cached_property
    def _last(self) -> Update:
        layout, components = self._solution.layout, Components(self.passes, self._solution.count)
        nothing = Memory.given(layout.new_array(1))
        routines = [
            updates.store(layout.vectors, equation=code, state=nothing, result=nothing)
            for code in components.codes
        ]
        return components.update(routines, sends=False)


class Observation(Map):
    """A step leaves two fields that differ by its residual: u has the exact mean, and v the bounds.

    Without bounds, u is reported. With them it is v, moved within them until it has u's mean.
    """

    def __init__(self, form: ImplicitEquation, solution: Solution) -> None:
        super().__init__(form.observation, solution)
        self._form = form

    def within_bounds(
        self, z: np.ndarray, shifts: Sequence[float], means: Numbers, result: np.ndarray
    ) -> None:
        """`means` are [component, pore], where a box without a mask is one pore. Collective.

        They are linear in each `Correction`, so a trial or two finds it.
        """
        wanted = product(self._form.basis.matrix, means)
        self.passes.set_each(SHIFT, shifts)
        means_with = partial(self._means_with, z, result, wanted)
        gaps = wanted - (plain := means_with({}))
        if (np.abs(gaps) <= self._solution.round_off * np.abs(wanted)).all():
            return
        corrections = _each(Correction.ADDED, enumerate(gaps))
        for number, simplex in enumerate(self._form.simplices, len(means)):
            corrections |= transfers(simplex, number, plain, wanted)
        if signs := {i: np.copysign(1, gaps[i]) for i in self._form.intervals}:
            furthest = means_with(_each(Correction.LOGISTIC, signs.items()))
            for i, sign in signs.items():
                corrections |= self._within_interval(i, sign, plain[i], furthest[i], wanted[i])
        means_with(corrections)

    def _means_with(
        self, z: np.ndarray, result: np.ndarray, wanted: Numbers, corrections: _Corrections
    ) -> Numbers:
        """Those of the fields."""
        corrections = dict.fromkeys(self._names, np.zeros(wanted.shape[1])) | corrections
        if not self._solution.equation.pores:
            self.passes.set_numbers({name: each.item() for name, each in corrections.items()})
            self(z, result)
            means = np.array(self._solution.layout.means(result))[:, None]
            return product(self._form.basis.matrix, means)
        self.passes.set_per_pore(map(symbol, corrections), corrections.values())
        self(z, result)
        found = np.array([self.passes.per_pore[PoreMean(i)] for i in range(len(wanted))])
        found[:, 0] = wanted[:, 0]
        return found

    @cached_property
    def _names(self) -> list[Name]:
        """Those of the corrections."""
        read = (name for each in self._form.observation.passes for name in each.reads)
        names = (name.name if isinstance(name, PerPore) else name for name in read)
        return [name for name in names if isinstance(kind_of(name), Correction)]

    def _within_interval(
        self, field: int, sign: Numbers, plain: Numbers, furthest: Numbers, wanted: Numbers
    ) -> _Corrections:
        """`furthest` is the mean that the whole logistic correction of this `sign` gives."""
        equation, is_enough = self._solution.equation, abs(wanted - plain) < abs(furthest - plain)
        logistic = sign * (wanted - plain) / np.where(is_enough, furthest - plain, 1)
        towards = np.where(sign > 0, *equation.bounds[field][::-1])
        towards = np.where(np.isinf(towards), wanted + sign * equation.scales[field].size, towards)
        pull = (wanted - furthest) / np.where(towards == furthest, math.inf, towards - furthest)
        kinds = {
            Correction.LOGISTIC: np.where(is_enough, logistic, sign),
            Correction.PULL: np.where(is_enough, 0, np.minimum(pull, 1)),
            Correction.PULL_TOWARDS: towards,
        }
        return {Numbered(kind, field): value for kind, value in kinds.items()}


def transfers(simplex: Simplex, solvent_number: int, now: Numbers, wanted: Numbers) -> _Corrections:
    """A fraction with too large a mean loses a share everywhere, and the others gain that."""
    has, needs = np.maximum([[p.of(u) for p in simplex.fractions] for u in (now, wanted)], 0)
    lacks, numbers = np.maximum(needs - has, 0), [*simplex.fields, solvent_number]
    shares = {
        Correction.TAKEN: np.maximum(has - needs, 0) / np.where(has > 0, has, 1),
        Correction.GIVEN: lacks / np.where(lacks.any(axis=0), lacks.sum(axis=0), 1),
        Correction.ADDED: np.zeros(lacks.shape) if simplex.solvent else lacks,
    }
    return {
        Numbered(kind, number): value
        for kind, values in shares.items()
        for number, value in zip(numbers, values, strict=False)
    }


def _each(kind: Correction, values: Iterable[tuple[int, Numbers]]) -> _Corrections:
    return {Numbered(kind, number): value for number, value in values}

"""From the implicit scheme's variable z to the field that is reported, and back."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from parnch.execution.components import Components, Update
from parnch.execution.passes import Passes
from parnch.expressions import Name
from parnch.expressions.matrices import product
from parnch.expressions.quantities import SHIFT, Correction, Numbered, kind_of
from parnch.expressions.system import Simplex
from parnch.expressions.tree import Numbers
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Plan, Space
from parnch.stepping.bdf import updates
from parnch.stepping.solution import Solution
from parnch.vector import Memory

_Corrections = dict[Name, float]


class Map:
    """A plan that takes one spectral field to another, for each component."""

    def __init__(self, plan: Plan, solution: Solution) -> None:
        self._plan, self._solution = plan, solution
        self.passes = Passes(plan, solution.engine, solution.modes, solution.equation.tables)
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
        self, z: np.ndarray, shifts: Sequence[float], means: Sequence[float], result: np.ndarray
    ) -> None:
        """The means are linear in each `Correction`, so a trial or two finds it. Collective."""
        layout, basis = self._solution.layout, self._form.basis.matrix

        def means_with(corrections: _Corrections) -> Numbers:
            self.passes.set_numbers(self._no_corrections | corrections)
            self(z, result)
            return product(basis, np.array(layout.means(result))[:, None]).ravel()

        self.passes.set_each(SHIFT, shifts)
        plain, wanted = means_with({}), product(basis, np.array(means)[:, None]).ravel()
        gaps = wanted - plain
        if (np.abs(gaps) <= self._solution.round_off * np.abs(wanted)).all():
            return
        corrections = _each(Correction.ADDED, enumerate(gaps.tolist()))
        for number, simplex in enumerate(self._form.simplices, len(means)):
            corrections |= transfers(simplex, number, plain, wanted)
        if signs := {i: math.copysign(1, gaps[i]) for i in self._form.intervals}:
            furthest = means_with(_each(Correction.LOGISTIC, signs.items()))
            for i, sign in signs.items():
                corrections |= self._within_interval(i, sign, plain[i], furthest[i], wanted[i])
        means_with(corrections)

    @cached_property
    def _no_corrections(self) -> _Corrections:
        names = (name for each in self._form.observation.passes for name in each.reads)
        return {name: 0.0 for name in names if isinstance(kind_of(name), Correction)}

    def _within_interval(
        self, field: int, sign: float, plain: float, furthest: float, wanted: float
    ) -> _Corrections:
        """`furthest` is the mean that the whole logistic correction of this `sign` gives."""
        if abs(wanted - plain) < abs(furthest - plain):
            return {
                Numbered(Correction.LOGISTIC, field): sign * (wanted - plain) / (furthest - plain)
            }
        low, high = self._solution.equation.bounds[field]
        if math.isinf(towards := high if sign > 0 else low):
            towards = wanted + sign * self._solution.equation.scales[field].size
        pull = min((wanted - furthest) / (towards - furthest or math.inf), 1)
        kinds = {Correction.LOGISTIC: sign, Correction.PULL: pull, Correction.PULL_TOWARDS: towards}
        return {Numbered(kind, field): value for kind, value in kinds.items()}


def transfers(simplex: Simplex, solvent_number: int, now: Numbers, wanted: Numbers) -> _Corrections:
    """A fraction with too large a mean loses a share everywhere, and the others gain that."""
    has, needs = np.maximum([[p.of(u) for p in simplex.fractions] for u in (now, wanted)], 0)
    lacks, numbers = np.maximum(needs - has, 0), [*simplex.fields, solvent_number]
    shares = {
        Correction.TAKEN: np.maximum(has - needs, 0) / np.where(has > 0, has, 1),
        Correction.GIVEN: lacks / (lacks.sum() or 1),
        Correction.ADDED: np.zeros(len(lacks)) if simplex.solvent else lacks,
    }
    return {
        Numbered(kind, number): value
        for kind, values in shares.items()
        for number, value in zip(numbers, values.tolist(), strict=False)
    }


def _each(kind: Correction, values: Iterable[tuple[int, float]]) -> _Corrections:
    return {Numbered(kind, number): value for number, value in values}

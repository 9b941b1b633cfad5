"""From the implicit scheme's variable z to the field that is reported, and back."""

import math
from functools import cached_property

import numpy as np

from parnch.engines.engine import Visit
from parnch.expressions.quantities import Setting
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Plan, Space
from parnch.stepping.implicit import updates
from parnch.stepping.passes import Passes
from parnch.stepping.solution import Solution
from parnch.vector import Memory


class Map:
    """A plan that takes one spectral field to another."""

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
        self._last.work.set(state=source, result=result)
        self._solution.engine.visit_modes(self._last)

    @cached_property
    def _last(self) -> Visit:
        layout, code = self._solution.layout, self.passes.mode_code(self.passes.update)
        nothing = Memory.given(layout.new_array(1))
        work = updates.store(layout.dtype, equation=code, state=nothing, result=nothing)
        return Visit(work, self._plan.passes[-1].takes, ())


class Observation(Map):
    """A step leaves two fields that differ by its residual: u has the exact mean, and v the bounds.

    Without bounds, u is reported. With them it is v, moved within them until it has u's mean.
    """

    def __init__(self, form: ImplicitEquation, solution: Solution) -> None:
        super().__init__(form.observation, solution)
        self._bounds = solution.equation.bounds

    def within_bounds(self, z: np.ndarray, shift: float, mean: float, result: np.ndarray) -> None:
        """Collective."""

        def mean_with(bulge: float, pull: float = 0.0, towards: float = 0.0) -> float:
            self.passes.set_numbers(dict(zip(Setting, (shift, bulge, pull, towards), strict=True)))
            self(z, result)
            return self._solution.layout.mean(result)

        plain = mean_with(0.0)
        if abs(mean - plain) <= self._solution.round_off * abs(mean):
            return
        sign = math.copysign(1, mean - plain)
        furthest = mean_with(sign)
        if abs(mean - plain) <= abs(furthest - plain):
            mean_with(sign * (mean - plain) / (furthest - plain))
            return
        towards = self._bounds[sign > 0]
        if math.isinf(towards):
            towards = mean + sign * self._solution.equation.size
        mean_with(sign, min((mean - furthest) / (towards - furthest or math.inf), 1), towards)

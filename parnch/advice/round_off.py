"""Whether a field rests on an unstable state for so long that round-off decides what follows.

In nature, fluctuations end such a rest. In a run, round-off does, or nothing does at all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise, product
from typing import Protocol

import numpy as np

from parnch.advice.growth import fastest_mode
from parnch.execution.ranges import Ranges
from parnch.expressions import Expression, derivative, substitute
from parnch.expressions.quantities import U
from parnch.expressions.tree import ZERO
from parnch.setup.setup import Setup
from parnch.stepping.bdf.controllers import FIXED_TOLERANCE
from parnch.stepping.bdf.error import RESIDUAL
from parnch.stepping.solution import Solution

_NOISE = 1000  # Within so many units in the last place of a state, a field is on that state.
_NEAR = 1e-3  # It stays there while it is within this share of its size.
_SHARE = 0.55  # Round-off matters after this share of the e-folds that take it to the field's size.
_TIMES = 16  # So many stand for the time between two looks.


@dataclass
class _Rest:
    """One end of a field's range that has been on a state."""

    since: float = math.inf  # The state has been unstable from this time on,
    e_folds: float = 0.0  # and a perturbation should have grown by so many.


class _Stability(Protocol):
    """Of the state at one end of a field's range. Both methods are collective."""

    def distance(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        """From a uniform state: that of the whole field, or that of the points at this value."""

    def rate(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        """At which the fastest mode grows about that state, where in the box that is least."""


class RoundOffWatch:
    """It looks at the ends of the range of each field."""

    def __init__(self, setup: Setup, stepper: Solution) -> None:
        self._setup, self._stepper, self._time = setup, stepper, setup.case.time.start
        self._rests: dict[tuple[int, int], _Rest] = {}
        alone = _Alone(setup, stepper)
        self._judges: dict[int, _Stability] = dict.fromkeys(alone.sources, alone)
        if others := [i for i in range(len(setup.case.names)) if i not in alone.sources]:
            from parnch.advice.joint_rest import CoupledStability

            self._judges |= dict.fromkeys(others, CoupledStability(setup, stepper, others, _NEAR))

    def warning(self, ranges: Ranges, time: float) -> str | None:
        """Collective. Thermal noise leaves nothing to round-off."""
        before, self._time, round_off = self._time, time, self._stepper.round_off
        for i, end in () if self._stepper.equation.noise else product(self._judges, (0, 1)):
            state, size, judge = ranges[i][end], max(map(abs, ranges[i])), self._judges[i]
            distance, rest = judge.distance(i, state, ranges, time), self._rests.pop((i, end), None)
            unsolved = self._unsolved(i, abs(state - self._setup.blocks.bounds[i][end]), size)
            if not distance <= (_NEAR if rest else max(_NOISE * round_off, unsolved)) * size:
                continue
            self._rests[i, end] = rest = rest or _Rest()
            _count_growth(rest, partial(judge.rate, i, state, ranges), before, time)
            if rest.e_folds > -_SHARE * math.log(max(round_off, unsolved)):
                cause = "the error of the steps" if unsolved > round_off else "round-off"
                shown = 0.0 if abs(state) < _NEAR * size else state
                return (
                    f"{self._setup.case.names[i]} rests on the state {shown:.3g}, which is "
                    f"unstable from about t = {rest.since:.4g} on. So {cause} decides when it "
                    "leaves, and long steps may keep it there. Set noise.temperature, start later "
                    "from a perturbed field with time.start, or end sooner. Ahead of a front, make "
                    "the state stable with a small threshold."
                )
        return None

    def _unsolved(self, i: int, from_bound: float, size: float) -> float:
        """The share of a field's size that the iteration may leave in an empty finite volume."""
        case = self._setup.case
        may_be_empty = case.grid.has_faces and i in self._setup.normal_form.system.may_be_traces
        is_empty = may_be_empty and from_bound <= _NEAR * size
        return RESIDUAL * (case.time.tolerance or FIXED_TOLERANCE) if is_empty else 0.0


class _Alone:
    """The `_Stability` of the fields that no other has a part in."""

    def __init__(self, setup: Setup, stepper: Solution) -> None:
        self._setup, self._stepper = setup, stepper
        self._comm, blocks, problem = stepper.layout.comm, setup.blocks, setup.problem
        self.sources = {
            i: substitute(problem.reactions[i], {problem.fields[i]: U})
            for i in sorted(blocks.alone)
            if (i,) in blocks.groups and problem.fields_in(problem.reactions[i]) <= {i}
        }
        self._fastest = cache(partial(fastest_mode, setup, stepper))

    def distance(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        spread = ranges[i][1] - ranges[i][0]
        if (reaction := self._reaction(i)) is ZERO:
            return spread
        newton_step = abs(reaction / derivative(reaction, U.value))
        return float(np.fmin(spread, self._largest(i, newton_step, state, time)))

    def rate(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        exact = self._setup.blocks.scalars[i].exact
        curvature = self._largest(i, exact.second_derivative, state, time)
        of_source, of_mean = (
            -self._largest(i, -derivative(each, U.value), state, time)
            for each in (self.sources[i], self._reaction(i))
        )
        # Unless F'' outweighs the kernel at some mode, no wave grows faster than the mean does.
        if not curvature + self._stepper.equation.scales[i].symbols[0] < 0:
            return of_mean
        of_waves: float = self._comm.allreduce(self._fastest(i, state, curvature)[0], max)
        return max(of_waves + of_source, of_mean)

    def _reaction(self, i: int) -> Expression:
        """The rate of a field where it is uniform, as a formula in u."""
        block = self._setup.blocks.scalars[i]
        if block.mobility and self._setup.problem.dynamics[i] == "non-conserved":
            return self.sources[i] - block.mobility.formula * block.exact.slope
        return self.sources[i]

    def _largest(self, i: int, tree: Expression, state: float, time: float) -> float:
        """Of a formula over the box. All ranks take the value that the first one finds."""
        values = self._setup.blocks.scalars[i].exact.sampled(tree, state, time)
        return float(self._comm.bcast(np.max(values)))


def _count_growth(rest: _Rest, rate_at: Callable[[float], float], start: float, end: float) -> None:
    """Add the time between two looks to a rest. A stable spell wipes out what has grown."""
    for earlier, later in pairwise(np.linspace(start, end, _TIMES + 1).tolist()):
        if not (rate := rate_at(later)) > 0:
            rest.since, rest.e_folds = math.inf, 0.0
            continue
        if rest.since == math.inf:
            rest.since = next(t for t in np.linspace(earlier, later, _TIMES) if rate_at(t) > 0)
        rest.e_folds += rate * (later - max(earlier, rest.since))

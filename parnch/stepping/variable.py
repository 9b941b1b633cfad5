"""What both schemes with a tolerance do alike: landing on outputs, and minding formulas of time."""

import math
from collections.abc import Iterable

import numpy as np

from parnch.expressions import Name
from parnch.expressions.intervals import Interval
from parnch.grid.box import AXES
from parnch.stepping.clock import Clock, Timing
from parnch.stepping.control import Breakdown, Control, NextTime
from parnch.stepping.forcing import Forcing
from parnch.stepping.semilinear import Ranges
from parnch.stepping.solution import Solution

_CRAWL, _MOST_CRAWLING = 3e-10, 20_000  # so many steps below this share of the time end a run
SAME = 1e-12  # times or steps this close, relatively, differ only by rounding


class VariableSteps(Control):
    """The clock's `proposal` is the next step, and `following` the one after it."""

    def __init__(self, stepper: Solution, timing: Timing, clock: Clock) -> None:
        super().__init__(stepper, timing, clock)
        forcing, grid = stepper.equation.forcing, stepper.modes.grid
        self._cap = timing.max_step or math.inf
        self._forcing = Forcing(forcing) if forcing else None
        self._box: dict[Name, Interval] = {
            AXES[axis]: Interval(*grid.coordinates(axis)[[0, -1]]) for axis in range(grid.dimension)
        }
        clock.anchor_size = 0.0

    @property
    def horizon(self) -> float:
        return self.clock.time * (1 + SAME)

    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        """The last row within one step, or else the next; but none that would leave a sliver."""
        now, step = self.clock.time, self.clock.proposal
        target = next_row(now + step / 4)
        while target < deadline and (later := next_row(target)) <= now + step:
            target = later
        if target > deadline - step / 4:
            target = deadline
        return target, next_row(self.horizon) < target * (1 - SAME)

    def _stop_before(self, target: float, ranges: Ranges, largest: Iterable[float]) -> float:
        """The target, or an earlier time that a formula does not let a step pass over.

        `largest` gives the |u| that sets each component's round-off.
        """
        if not self._forcing:
            return target
        # Seen two steps ahead, a stop can be reached without a sliver of a step.
        clock = self.clock
        end = min(target, clock.time + clock.proposal + clock.following)
        fields = zip(self.stepper.equation.names, ranges, strict=False)
        others = self._box | {name: Interval(*ends) for name, ends in fields}
        negligible = np.finfo(float).eps * min(largest)
        start = clock.time + self._margin(clock.time)
        stop = self._forcing.first_stop(start, end, others, float(negligible))
        return stop if stop and stop < target - self._margin(target) else target

    def _margin(self, time: float) -> float:
        """A jump this close to a time is taken to be at that time."""
        return SAME * max(time, self.timing.step) / 8

    def _jumps_at(self, time: float) -> bool:
        if not self._forcing:
            return False
        return self._forcing.jumps_between(time - self._margin(time), time + self._margin(time))

    def _check_progress(self) -> None:
        clock = self.clock
        clock.short_steps = (clock.short_steps + 1) * (clock.last_step < _CRAWL * clock.time)
        if clock.short_steps > _MOST_CRAWLING:
            raise Breakdown(
                f"the step shrank to {clock.last_step:.2g} by t = {clock.time:g}, and has been as "
                f"short for {_MOST_CRAWLING} steps. If a formula jumps at some u, the field may be "
                "caught on that jump: smooth it, as with tanh. Otherwise set a fixed step.",
                [],
            )

    def _advice(self, ranges: Ranges) -> str:
        equation, tolerance = self.stepper.equation, self.timing.tolerance or math.inf
        if tolerance < 1e-12:
            return f"Raise time.tolerance (now {tolerance:g}), which is too close to round-off."
        return (
            f"There {equation.describe(ranges)}. The "
            "solution itself seems to be singular: check that the potential holds u in"
            + ", and that no formula has a pole at this time" * bool(equation.forcing)
            + "."
        )


def step_towards(target: float, now: float, proposal: float, last: float) -> tuple[float, float]:
    """The first of the equal steps that reach the target, and the time that it leads to."""
    count = max(1, math.ceil((target - now) / proposal - 1e-9))
    step = (target - now) / count
    if abs(step - last) <= min(SAME * target, 1e-9 * step):
        step = last  # so that both share their multipliers
    return step, target if count == 1 else now + step

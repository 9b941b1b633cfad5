"""Steps that follow a tolerance: landing them on the outputs, and minding formulas of time."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from parnch.expressions.intervals import Interval
from parnch.stepping.control import pace
from parnch.stepping.control.base import Control, NextTime
from parnch.stepping.control.breakdown import Breakdown, Cause
from parnch.stepping.control.clock import SAME, Clock, Span
from parnch.stepping.control.forcing import Forcing
from parnch.stepping.control.guard import Guard, box_of
from parnch.stepping.control.loop import Controller, Step, gave_up, settle, step_towards
from parnch.stepping.solution import Solution

_CRAWL, _MOST_CRAWLING = 3e-10, 20_000  # So many steps below this share of the time end a run.
_FEW = 10  # So many are enough if a mean has passed a bound,
_CLEAR = 1e4  # by so many units in the last place.


class AdaptiveController(Controller):
    """One that keeps the clock's `proposal` and `following` up to date."""

    @property
    @abstractmethod
    def least_level(self) -> float:
        """The |u| that sets the round-off, of the component for which that is least."""

    @property
    @abstractmethod
    def motion(self) -> float:
        """The largest RMS change of a component in the last step, as a share of its variation."""

    @abstractmethod
    def start_afresh(self, time: float) -> None:
        """Go on without the earlier steps, since a formula has jumped just before this time."""


class VariableSteps(Control):
    """Takes one step at a time."""

    def __init__(
        self, stepper: Solution, span: Span, clock: Clock, controller: AdaptiveController
    ) -> None:
        super().__init__(stepper, span, clock)
        forcing, grid = stepper.equation.forcing, stepper.modes.grid
        self._controller = controller
        self._forcing = Forcing(forcing) if forcing else None
        self._box, self._guard = box_of(grid), Guard(stepper.equation, self._limit)
        clock.anchor_size = 0.0

    @property
    def horizon(self) -> float:
        return self.clock.time * (1 + SAME)

    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        """The last row within one step, or else the next; but none that would leave a sliver."""
        now, step = self.clock.time, self.clock.proposal
        if deadline * (1 + SAME) >= self.span.end:  # Only rounding has put it before the end.
            deadline = self.span.end
        target = next_row(now + step / 4)
        while target < deadline and (later := next_row(target)) <= now + step:
            target = later
        if target > deadline - step / 4:
            target = deadline
        return target, next_row(self.horizon) < target * (1 - SAME)

    def advance(self, target: float, most_steps: int) -> None:
        clock, controller = self.clock, self._controller
        if self._jumps_at(clock.time):
            controller.start_afresh(clock.time + self._margin(clock.time))
        proposal, rejected = clock.proposal, clock.rejected
        step, attempt = settle(controller, partial(self._plan, target), clock, self._guard)
        if attempt.fault:
            account = (
                f"the step shrank to {clock.proposal:.2g} at step {clock.step + 1}, t = "
                f"{clock.time:g}, and {attempt.fault}."
            )
            raise gave_up(Cause.NO_STEP, account, clock.time, controller, step, attempt)
        clock.step, clock.time, clock.last_step = clock.step + 1, step.time, step.length
        proposal = step.length if clock.rejected > rejected else proposal
        pace.note_step(clock, self.span, step.length, proposal, controller.motion)
        self.peak = max(self.peak, attempt.peak)
        if self.may_pass_bounds:
            self._note_ranges(attempt.ranges)
        clock.short_steps = clock.short_steps + 1 if step.length < _CRAWL * clock.time else 0
        overfills = clock.short_steps > _FEW and self._overfills(attempt.means)
        if overfills or clock.short_steps > _MOST_CRAWLING:
            raise Breakdown(
                Cause.CRAWL,
                f"the step shrank to {step.length:.2g} by t = {clock.time:g}, and has been as "
                f"short for {clock.short_steps - 1} steps.",
                means=attempt.means if overfills else (),
            )

    def _overfills(self, means: Sequence[float]) -> bool:
        """Whether a mean is clearly beyond a bound, so that no step has a solution."""
        equation = self.stepper.equation
        noise = _CLEAR * self.stepper.round_off * equation.size
        pairs = zip(means, equation.bounds, strict=False)
        return any(not low - noise <= mean <= high + noise for mean, (low, high) in pairs)

    def _plan(self, target: float) -> Step:
        clock, stop = self.clock, self._stop_before(target)
        length, time = step_towards(stop, clock.time, clock.proposal, clock.last_step)
        following = step_towards(stop, time, clock.following, length)[0] if time < stop else 0.0
        formulas_at = time - self._margin(time) if self._jumps_at(time) else time
        return Step(length, time, formulas_at, following)

    def _stop_before(self, target: float) -> float:
        """The target, or an earlier time that a formula does not let a step pass over."""
        if not self._forcing:
            return target
        # Seen two steps ahead, a stop can be reached without a sliver of a step.
        clock, controller = self.clock, self._controller
        end = min(target, clock.time + clock.proposal + clock.following)
        fields = zip(self.stepper.equation.names, controller.ranges, strict=False)
        others = self._box | {name: Interval(*ends) for name, ends in fields}
        negligible = float(np.finfo(float).eps) * controller.least_level
        start = clock.time + self._margin(clock.time)
        stop = self._forcing.first_stop(start, end, others, negligible)
        return stop if stop and stop < target - self._margin(target) else target

    def _margin(self, time: float) -> float:
        """A jump this close to a time is taken to be at that time."""
        return SAME * max(time, self.span.first_step) / 8

    def _jumps_at(self, time: float) -> bool:
        if not self._forcing:
            return False
        return self._forcing.jumps_between(time - self._margin(time), time + self._margin(time))

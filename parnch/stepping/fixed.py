"""Steps of one size. Only the last may be shorter, to land on the end."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from parnch.parameters import tidy
from parnch.stepping.clock import Clock, Timing
from parnch.stepping.control import Breakdown, Control, FieldRange, NextTime
from parnch.stepping.lag import LagMonitor
from parnch.stepping.solution import Solution, peak_of, ranges_of

_Stepper = TypeVar("_Stepper", bound=Solution)

_SLACK = 1e-6  # of a step: times this close are the same time


class _Failure(NamedTuple):
    """The first step at which a rank saw |u| pass its limit, and its summaries before and after."""

    number: float = math.inf
    peak: float = 0.0
    summaries: tuple[Sequence[float], ...] = ()


class FixedSteps(Control):
    """Takes steps in batches, and checks for a blow-up only after each batch."""

    def __init__(
        self,
        stepper: _Stepper,
        timing: Timing,
        clock: Clock,
        take_step: Callable[[_Stepper, float, float], None],
        lag: LagMonitor | None = None,
    ) -> None:
        super().__init__(stepper, timing, clock)
        self._take_step, self._lag = partial(take_step, stepper), lag
        clock.proposal = clock.following = 0.0
        off_course = abs(self._steps_to(clock.time) - clock.step) > _SLACK
        if clock.anchor_size != timing.step or off_course:
            clock.anchor_step, clock.anchor_time = clock.step, clock.time
            clock.anchor_size = timing.step
        steps = self._steps_to(timing.end)
        self._last = max(math.ceil(steps - _SLACK), clock.step + (not self.finished))
        self._last_size = timing.step
        if self._last - steps > _SLACK:
            self._last_size = timing.end - self._time_of(self._last - 1)

    @property
    def horizon(self) -> float:
        return self._midpoint_after(self.clock.step)

    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        return min(deadline, next_row(self.horizon)), False

    def advance(self, target: float, most_steps: int) -> None:
        clock, stepper = self.clock, self.stepper
        stop = max(clock.step + 1, min(self._nearest_step(target), clock.step + most_steps))
        take_step, previous, peak = self._take_step, clock.history_step, self.peak
        failure, summary, lag = _Failure(), stepper.summary.tolist(), self._lag
        for number in range(clock.step + 1, stop + 1):
            step = self._last_size if number == self._last else clock.anchor_size
            if lag and number >= lag.due:
                lag.look(number, self._time_of(number - 1), step, previous, self._last)
            if stepper.needs_clock:
                stepper.time, stepper.previous = self._time_of(number), previous
                stepper.number = clock.earlier_draws + number
            take_step(step, previous)
            previous, before, summary = step, summary, stepper.summary.tolist()
            if self.may_pass_bounds:
                self._note_ranges(ranges_of(summary))
            # Ranks exchange their findings once a batch, so a step has no global reduction.
            if (here := peak_of(summary)) > peak:
                peak = here
                if here > self._limit and not failure.summaries:
                    failure = _Failure(number, here, (before, summary))
        self.peak, failed = self._comm.allreduce((peak, failure[:2]), _worst)
        if failed[0] < math.inf:
            raise self._blow_up(int(failed[0]), failed[1], failure)
        clock.step, clock.time = stop, self._time_of(stop)
        clock.last_step = clock.history_step = previous

    def _steps_to(self, time: float) -> float:
        return self.clock.anchor_step + (time - self.clock.anchor_time) / self.timing.step

    def _time_of(self, number: int) -> float:
        clock = self.clock
        if number >= self._last:
            return self.timing.end
        return tidy(clock.anchor_time + (number - clock.anchor_step) * clock.anchor_size)

    def _midpoint_after(self, number: int) -> float:
        here, following = self._time_of(number), self._time_of(number + 1)
        return here + (following - here) * (0.5 - _SLACK)

    def _nearest_step(self, time: float) -> int:
        if time >= self.timing.end:
            return self._last
        before = math.floor(self._steps_to(time))
        return before + (time > self._midpoint_after(before))

    def _blow_up(self, number: int, peak: float, mine: _Failure) -> Breakdown:
        equation = self.stepper.equation
        adaptive = "" if equation.noise else ", or set time.tolerance = 1e-4"
        summaries = mine.summaries if mine.number == number and peak == math.inf else ()
        ranges = [
            FieldRange(self._time_of(number - 1 + i), ranges_of(summary))
            for i, summary in enumerate(summaries)
            if all(max(-lowest, highest) <= self._limit for lowest, highest in ranges_of(summary))
        ]
        return Breakdown(
            f"the solution blew up at step {number}, t = {self._time_of(number):g}: "
            f"{self._excess(peak)}. Lower time.step (now {self.timing.step:g}), "
            f"{equation.stabilising}{adaptive}.",
            ranges,
        )


def _worst(a: tuple, b: tuple) -> tuple:
    return max(a[0], b[0]), min(a[1], b[1])

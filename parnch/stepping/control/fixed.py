"""Steps of one size. Only the last may be shorter, to land on the end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from parnch.execution.ranges import largest_size, peak_of, ranges_of
from parnch.parameters import tidy
from parnch.stepping.control.base import Control, NextTime
from parnch.stepping.control.breakdown import Breakdown, Cause, FieldRange, excess
from parnch.stepping.control.clock import Clock, Span
from parnch.stepping.solution import Solution

_SLACK = 1e-6  # Times that differ by this share of a step are the same time.


class LostTime(NamedTuple):
    """A stage of a run in which the steps fell behind the equation, by a share of their time."""

    time: float
    share: float


class LargeError(NamedTuple):
    """A stage in which each step had a large error, as a share of the field's variation."""

    time: float
    share: float


class FixedMethod(ABC):
    """A scheme's way of taking a step of a given length, and of noticing that it is too long."""

    finding: LostTime | LargeError | None = None
    """The first sign of that."""
    due = math.inf
    """The number of the step before which `look` is to be called next."""
    may_hide_blow_up = False
    """Whether its stabiliser has grown so much that it would freeze one, and not let it go on."""

    @abstractmethod
    def take_step(self, step: float) -> None:
        """Collective. The stepper has been given the time that it leads to, if it needs that."""

    def look(self, number: int, time: float, step: float, final: int) -> None:  # noqa: B027
        """Check the step that is about to be taken from a time. The run's last is `final`."""


class _Failure(NamedTuple):
    """The first step at which a rank saw |u| pass its limit, and its summaries before and after."""

    number: float = math.inf
    peak: float = 0.0
    summaries: tuple[Sequence[float], ...] = ()


class FixedSteps(Control):
    """Takes steps in batches, and checks for a blow-up only after each batch."""

    def __init__(self, stepper: Solution, span: Span, clock: Clock, method: FixedMethod) -> None:
        super().__init__(stepper, span, clock)
        self._method = method
        clock.proposal = clock.following = 0.0
        off_course = abs(self._steps_to(clock.time) - clock.step) > _SLACK
        if clock.anchor_size != span.first_step or off_course:
            clock.anchor_step, clock.anchor_time = clock.step, clock.time
            clock.anchor_size = span.first_step
        steps = self._steps_to(span.end)
        self._last = max(math.ceil(steps - _SLACK), clock.step if self.finished else clock.step + 1)
        self._last_size = span.first_step
        if self._last - steps > _SLACK:
            self._last_size = span.end - self._time_of(self._last - 1)

    @property
    def horizon(self) -> float:
        return self._midpoint_after(self.clock.step)

    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        return min(deadline, next_row(self.horizon)), False

    def advance(self, target: float, most_steps: int) -> None:
        clock, stepper = self.clock, self.stepper
        stop = max(clock.step + 1, min(self._nearest_step(target), clock.step + most_steps))
        method, peak = self._method, self.peak
        failure, summary = _Failure(), stepper.summary.tolist()
        for number in range(clock.step + 1, stop + 1):
            step = self._last_size if number == self._last else clock.anchor_size
            if number >= method.due:
                method.look(number, self._time_of(number - 1), step, self._last)
            if stepper.needs_clock:
                stepper.time, stepper.number = self._time_of(number), clock.earlier_draws + number
            method.take_step(step)
            if method.may_hide_blow_up:
                self._limit = self._usual_limit
            before, summary = summary, stepper.summary.tolist()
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
        clock.step, clock.time, clock.last_step = stop, self._time_of(stop), step

    def _steps_to(self, time: float) -> float:
        return self.clock.anchor_step + (time - self.clock.anchor_time) / self.span.first_step

    def _time_of(self, number: int) -> float:
        clock = self.clock
        if number >= self._last:
            return self.span.end
        return tidy(clock.anchor_time + (number - clock.anchor_step) * clock.anchor_size)

    def _midpoint_after(self, number: int) -> float:
        here, following = self._time_of(number), self._time_of(number + 1)
        return here + (following - here) * (0.5 - _SLACK)

    def _nearest_step(self, time: float) -> int:
        if time >= self.span.end:
            return self._last
        before = math.floor(self._steps_to(time))
        return before + 1 if time > self._midpoint_after(before) else before

    def _blow_up(self, number: int, peak: float, mine: _Failure) -> Breakdown:
        summaries = mine.summaries if mine.number == number and peak == math.inf else ()
        ranges = [
            FieldRange(self._time_of(number - 1 + i), ranges_of(summary))
            for i, summary in enumerate(summaries)
            if all(largest_size([each]) <= self._limit for each in ranges_of(summary))
        ]
        account = (
            f"the solution blew up at step {number}, t = {self._time_of(number):g}: "
            f"{excess(peak, self._limit, self.stepper.count)}."
        )
        return Breakdown(Cause.BLOW_UP, account, ranges)


def _worst(a: tuple, b: tuple) -> tuple:
    return max(a[0], b[0]), min(a[1], b[1])

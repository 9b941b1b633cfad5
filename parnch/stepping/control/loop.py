"""The one loop that attempts a step, and accepts or rejects it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from parnch.execution.ranges import Ranges
from parnch.stepping.control.breakdown import Breakdown, Cause, FieldRange
from parnch.stepping.control.clock import SAME, Clock
from parnch.stepping.control.guard import Guard


class Step(NamedTuple):
    """A step that is about to be attempted."""

    length: float
    time: float  # It leads to this time,
    formulas_at: float  # and takes the formulas at this one, which is earlier if they jump there.
    following: float = 0.0  # This is a guess of the next step, or zero.


class Attempt(NamedTuple):
    """What came of it. It is the same on every rank."""

    fault: str | None  # This clause says why the step cannot stand.
    peak: float  # This is max|u|. It is infinite if any figure of the step is not finite.
    ranges: Ranges
    means: Sequence[float] = ()  # A scheme that keeps the bounds gives those of the fields.


class Controller(ABC):
    """A scheme's part in that loop. It also chooses the length that is tried next. Collective."""

    @property
    @abstractmethod
    def ranges(self) -> Ranges:
        """Those of the last state that stood."""

    @abstractmethod
    def attempt(self, step: Step) -> Attempt:
        """Take a step on trial, and judge it. One of the next two methods has to follow."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Make the result of that step the present state."""

    @abstractmethod
    def reject(self, step: Step) -> bool:
        """Go back to the state before it, and say whether a shorter step is worth trying."""


def settle(
    controller: Controller, plan: Callable[[], Step], clock: Clock, guard: Guard
) -> tuple[Step, Attempt]:
    """Try steps from `plan` until one stands. If none does, the last attempt has a fault.

    Collective.
    """
    while True:
        attempt = controller.attempt(step := plan())
        if fault := guard.fault(
            controller.ranges, attempt.ranges, attempt.peak, step.length, step.time
        ):
            attempt = attempt._replace(fault=fault)
        if not attempt.fault:
            controller.accept(step)
            return step, attempt
        clock.rejected += 1
        if not controller.reject(step):
            return step, attempt


def step_towards(target: float, now: float, proposal: float, last: float) -> tuple[float, float]:
    """The first of the equal steps that reach the target, and the time that it leads to."""
    count = max(1, math.ceil((target - now) / proposal - 1e-9))
    step = (target - now) / count
    if abs(step - last) <= min(SAME * target, 1e-9 * step):
        step = last  # The two steps can then share their multipliers.
    return step, target if count == 1 else now + step


def gave_up(
    cause: Cause, account: str, now: float, controller: Controller, step: Step, attempt: Attempt
) -> Breakdown:
    """The report of the last attempt of `settle`, if that has a fault."""
    suspects = [
        FieldRange(now, controller.ranges),
        FieldRange(step.formulas_at, controller.ranges),
        FieldRange(step.formulas_at, attempt.ranges),
    ]
    is_finite = attempt.peak < math.inf
    return Breakdown(
        cause, account, () if is_finite else suspects, controller.ranges, attempt.means
    )

"""What fixed and adaptive step control have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from parnch.execution.ranges import Ranges, peak_of, ranges_of
from parnch.stepping.control.clock import Clock, Span
from parnch.stepping.solution import Solution

SETTLING_STEPS = 10
"""In so many first steps, the roughness of a random start may pass for a fault of the step."""

NextTime = Callable[[float], float]
"""Gives a schedule's first time after the one given."""

BLOW_UP_FACTOR = 10
_DRIVEN_FACTOR = 1e5  # A source or another field may rightly take u far from the wells.


class Control(ABC):
    """Moves a primed stepper and its clock towards `span.end`. Collective."""

    def __init__(self, stepper: Solution, span: Span, clock: Clock) -> None:
        self.stepper, self.span, self.clock = stepper, span, clock
        self._comm = stepper.engine.layout.comm
        self.peak: float = self._comm.allreduce(peak_of(stepper.summary.tolist()), max)
        """The largest |u| at any step since this was made."""
        self.ranges = ranges_of(stepper.summary.tolist())
        """Likewise this rank's ranges, if the scheme may take a field beyond its bounds."""
        ends = (end for bounds in stepper.equation.bounds for end in bounds)
        self.may_pass_bounds = not stepper.keeps_bounds and any(map(math.isfinite, ends))
        self._limit = self._usual_limit = BLOW_UP_FACTOR * max(self.peak, stepper.equation.size)
        if stepper.equation.is_driven or stepper.count > 1 or not stepper.equation.has_phases:
            self._limit = _DRIVEN_FACTOR * self._limit

    @property
    def finished(self) -> bool:
        return self.clock.time >= self.span.end

    @property
    def reach(self) -> Ranges:
        """About how large each field has been, as ranges that are the same on every rank."""
        sizes = [each.size for each in self.stepper.equation.scales]
        return [(0.0, self.peak * size / max(sizes)) for size in sizes]

    @property
    @abstractmethod
    def horizon(self) -> float:
        """Scheduled times up to this one fall on the present step or an earlier one."""

    @abstractmethod
    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        """The time to head for, and whether the way there passes a row without stopping on it."""

    @abstractmethod
    def advance(self, target: float, most_steps: int) -> None:
        """Take at least one step towards `target`. May raise `Breakdown`."""

    def _note_ranges(self, ranges: Ranges) -> None:
        pairs = zip(self.ranges, ranges, strict=True)
        self.ranges = [(min(old[0], new[0]), max(old[1], new[1])) for old, new in pairs]

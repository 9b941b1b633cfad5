"""What fixed and adaptive step control have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from parnch.stepping.clock import Clock, Timing
from parnch.stepping.semilinear import Ranges
from parnch.stepping.solution import Solution, ranges_of

SETTLING_STEPS = 10
"""In so many first steps, the roughness of a random start may pass for a fault of the step."""

NextTime = Callable[[float], float]
"""Gives a schedule's first time after the one given."""

BLOW_UP_FACTOR = 10
_DRIVEN_FACTOR = 1e5  # A source, or another field, may rightly take u far from the wells.


class FieldRange(NamedTuple):
    """The range of each field at a time."""

    time: float
    ranges: Ranges


class Breakdown(Exception):
    """Raised on every rank when the steps cannot go on. The solver tells the user why.

    If a value stopped being finite, `ranges` are the states for which a formula may have given
    it.
    """

    def __init__(self, message: str, ranges: Sequence[FieldRange]) -> None:
        super().__init__(message)
        self.ranges = ranges


class Control(ABC):
    """Moves a primed stepper and its clock towards `timing.end`. Collective."""

    def __init__(self, stepper: Solution, timing: Timing, clock: Clock) -> None:
        self.stepper, self.timing, self.clock = stepper, timing, clock
        self._comm = stepper.engine.layout.comm
        self.peak: float = self._comm.allreduce(stepper.local_peak(), max)
        """The largest |u| at any step since this was made."""
        self.ranges = ranges_of(stepper.summary.tolist())
        """Likewise this rank's ranges, if the scheme may take a field beyond its bounds."""
        ends = (end for bounds in stepper.equation.bounds for end in bounds)
        self.may_pass_bounds = not timing.is_implicit and any(map(math.isfinite, ends))
        self.rough: tuple[float, float] | None = None
        """The first time at which fixed implicit steps had a large error, and that error."""
        self._limit = BLOW_UP_FACTOR * max(self.peak, stepper.equation.size)
        if stepper.equation.is_driven or stepper.count > 1:
            self._limit = _DRIVEN_FACTOR * self._limit

    @property
    def finished(self) -> bool:
        return self.clock.time >= self.timing.end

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

    def _excess(self, peak: float) -> str:
        is_coupled = self.stepper.equation.names != ("u",)
        if peak < math.inf:
            return f"{'a field' if is_coupled else '|u|'} passed {self._limit:.3g}"
        return f"{'a field' if is_coupled else 'u'} or its free energy was no longer finite"

"""What fixed and adaptive step control have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from parnch.stepping.clock import Clock, Timing
from parnch.stepping.solution import Solution

SETTLING_STEPS = 10
"""In so many first steps, the roughness of a random start may pass for a fault of the step."""

NextTime = Callable[[float], float]
"""Gives a schedule's first time after the one given."""

BLOW_UP_FACTOR = 10
_DRIVEN_FACTOR = 1e5  # a source may rightly take u far from the wells


class FieldRange(NamedTuple):
    """The range of u at a time."""

    time: float
    lowest: float
    highest: float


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
        self.lowest, self.highest = math.inf, -math.inf
        """Likewise this rank's least and largest u, if the scheme may take it beyond its bounds."""
        self.may_pass_bounds = not timing.is_implicit and any(
            map(math.isfinite, stepper.equation.bounds)
        )
        self._note_range(*stepper.summary[1:])
        self.rough: tuple[float, float] | None = None
        """The first time at which fixed implicit steps had a large error, and that error."""
        self._limit = BLOW_UP_FACTOR * max(self.peak, stepper.equation.size)
        if stepper.equation.is_driven:
            self._limit = _DRIVEN_FACTOR * self._limit

    @property
    def finished(self) -> bool:
        return self.clock.time >= self.timing.end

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

    def _note_range(self, lowest: float, highest: float) -> None:
        self.lowest, self.highest = min(self.lowest, lowest), max(self.highest, highest)

    def _excess(self, peak: float) -> str:
        if peak < math.inf:
            return f"|u| passed {self._limit:.3g}"
        return "u or its free energy was no longer finite"

"""When something is recorded, in simulated time."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

from parnch.parameters import NonNegative, Positive, tidy


@dataclass(frozen=True)
class Schedule:
    """The union of 0, every, 2·every…; of 10^(j/per_decade) from `start` on; and of `at`."""

    every: Positive | None = None
    per_decade: Positive | None = None
    start: Positive | None = None
    at: tuple[NonNegative, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", tuple(sorted(set(self.at))))

    def after(self, time: float) -> float:
        """The first scheduled time later than `time`; infinite if there is none."""
        times = [math.inf, *self.at[(index := bisect_right(self.at, time)) : index + 1]]
        if every := self.every:
            times.append(_first_after(time, max(0, time // every), lambda j: j * every))
        if density := self.per_decade:
            floor = max(time, (self.start or 1) * (1 - 1e-12))
            guess = math.floor(density * math.log10(floor))
            times.append(_first_after(floor, guess, lambda j: 10 ** min(j / density, 308)))
        return min(times)

    def count(self, end: float) -> float:
        """About how many scheduled times there are up to `end`."""
        decades = max(0.0, math.log10(end / (self.start or 1)))
        return (
            bisect_right(self.at, end)
            + (end // self.every + 1 if self.every else 0)
            + (decades * self.per_decade if self.per_decade else 0)
        )


def _first_after(time: float, guess: float, term: Callable[[float], float]) -> float:
    later = (value for j in range(3) if (value := tidy(term(guess + j))) > time)
    # A schedule finer than floating point is due at once.
    return next(later, math.nextafter(time, math.inf))

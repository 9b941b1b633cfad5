"""The report of steps that cannot go on. The solver adds what the user can do about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from parnch.execution.ranges import Ranges


class Cause(Enum):
    BLOW_UP = auto()  # Fixed steps left every sensible bound.
    NO_SOLUTION = auto()  # The equation of a fixed implicit step could not be solved.
    NO_STEP = auto()  # An adaptive step was rejected however short it was.
    CRAWL = auto()  # Adaptive steps stand, but hardly move the time.


class FieldRange(NamedTuple):
    """The range of each field at a time."""

    time: float
    ranges: Ranges


@dataclass(eq=False)
class Breakdown(Exception):
    """It is raised on every rank."""

    cause: Cause
    account: str
    """What happened, as a sentence."""
    suspects: Sequence[FieldRange] = ()
    """If a value stopped being finite, the states for which a formula may have given it."""
    ranges: Ranges = ()
    """Those of the last good state, if they are known."""
    means: Sequence[float] = ()
    """Those of the fields that an implicit step was heading for."""


@dataclass(eq=False)
class BeyondBounds(Exception):
    """A scheme that keeps the bounds was given a field whose very mean lies beyond them."""

    field: int
    extremes: Sequence[float]
    mean: float


def excess(peak: float, limit: float, fields: int) -> str:
    """How the largest |u| went wrong, as a clause."""
    if peak < math.inf:
        return f"{'a field' if fields > 1 else '|u|'} passed {limit:.3g}"
    return f"{'a field' if fields > 1 else 'u'} or its free energy was no longer finite"

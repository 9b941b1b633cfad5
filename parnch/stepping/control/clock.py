"""How time is to be stepped, and how far a run has come."""

from dataclasses import dataclass
from typing import NamedTuple

SAME = 1e-12
"""Times or steps this close, relatively, differ only by rounding."""

SHORT = 1e-10
"""A step of this share of the time cannot be shortened much further."""


class Span(NamedTuple):
    """The times to be covered. Without a tolerance, every step has the length of the first."""

    start: float
    end: float
    first_step: float
    longest_step: float  # It may be infinite.
    tolerance: float  # It is zero for fixed steps.


@dataclass
class Clock:
    """What step control remembers. A checkpoint holds it, and it is the same on every rank."""

    step: int = 0
    time: float = 0.0
    last_step: float = 0.0  # This is the length of the step that led here.
    # Fixed steps of `anchor_size` are counted from this step and time, so that time never drifts.
    anchor_step: int = 0
    anchor_time: float = 0.0
    anchor_size: float = 0.0
    proposal: float = 0.0  # This adaptive step would be taken with no output in the way,
    following: float = 0.0  # and this one after it, unless the error asks for less.
    short_steps: int = 0  # So many adaptive steps in a row have hardly moved the time.
    rejected: int = 0
    earlier_draws: int = 0  # The runs that this one goes on from drew noise for so many steps.
    # So many adaptive steps of the present set have been taken, with this motion in all, and the
    # first had this length. See `pace`.
    paced_steps: int = 0
    paced_motion: float = 0.0
    paced_from: float = 0.0
    keeps_scheme: bool = False  # Whether the run has tried to go over to another, and could not.

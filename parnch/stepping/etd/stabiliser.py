"""Choosing κ and the mobility in L from what the field holds now.

Long ETD2 steps are stable if κ is at least 3/4 of the largest F'' in the field, and the mobility in
L at least the largest M. Any more only slows the dynamics. A change costs an evaluation of the
term, so each value is left alone while it is within a band.
"""

import math

from parnch.planning.basis import Split

LEAST, MOST = 0.8, 1.12  # of the largest value in the field
AFTER_A_RISE, AFTER_A_FALL = 1.05, 0.9  # the field is likely to go on the same way


def follow(split: Split, curvature: float, mobility: float, least_symbol: float) -> Split:
    """The split for a field's largest F'' and M. Where the kernel's symbol is negative, κ makes
    up for that too, so that L never is."""
    floor = max(0.0, -least_symbol)
    return Split(
        _within_band(split.kappa, max(curvature, 0.0), floor),
        _within_band(split.mobility, mobility / LEAST) if mobility > 0 else split.mobility,
    )


def _within_band(value: float, largest: float, floor: float = 0.0) -> float:
    if not math.isfinite(largest):
        return value
    if value < floor + LEAST * largest:
        return floor + AFTER_A_RISE * largest
    return floor + AFTER_A_FALL * largest if value > floor + MOST * largest else value

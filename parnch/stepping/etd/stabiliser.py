"""Choosing κ, the mobility and the levels in L from what the field holds now.

Long ETD2 steps are stable if κ is at least 3/4 of the largest F'' in the field, and the mobility in
L at least the largest M. Any more only slows the dynamics. A change costs an evaluation of the
term, so each value is left alone while it is within a band.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from parnch.expressions import Name
from parnch.planning.basis import Split
from parnch.planning.plan import Result
from parnch.stepping.solution import Solution


class _Band(NamedTuple):
    """In units of the largest value in the field, which is likely to go on the same way."""

    least: float
    most: float
    after_a_rise: float
    after_a_fall: float

    def value_after(self, value: float, largest: float, floor: float = 0.0) -> float:
        if not math.isfinite(largest):
            return value
        if value < floor + self.least * largest:
            return floor + self.after_a_rise * largest
        is_too_large = value > floor + self.most * largest
        return floor + self.after_a_fall * largest if is_too_large else value


_OF_SPLIT = _Band(0.8, 1.12, 1.05, 0.9)
_OF_LEVEL = _Band(
    0.95, 1.6, 1.3, 1.1
)  # A level may change by decades, and with every kick of noise.


class Choice(NamedTuple):
    """All that step control can set in the linear part."""

    splits: list[Split]
    levels: dict[Name, float]


def follow(solution: Solution, maxima: Mapping[Name, Mapping[int, float]], *times: float) -> Choice:
    """For the plan's `maxima` over all the ranks, and for the paces at some times."""
    equation, splits = solution.equation, solution.splits
    if equation.follows_field:
        curvatures = equation.curvatures_of(list(maxima[Result.CURVATURE].values()))
        mobilities = maxima[Result.MOBILITY]  # A component that is not among them keeps its own.
        is_even = equation.mobility_contrast == 1
        splits = [
            _split_after(
                split, curvatures[a], mobilities.get(a, 0.0), scales.symbols[0], is_even=is_even
            )
            for a, (split, scales) in enumerate(zip(splits, equation.scales, strict=True))
        ]
    if not solution.levels:
        return Choice(splits, solution.levels)
    largest = dict(zip(equation.form.levels, maxima[Result.LEVEL].values(), strict=True))
    largest |= solution.paces_at(*times)
    levels = solution.levels.items()
    return Choice(
        splits, {name: _OF_LEVEL.value_after(old, max(largest[name], 0.0)) for name, old in levels}
    )


def _split_after(
    split: Split, curvature: float, mobility: float, least_symbol: float, *, is_even: bool
) -> Split:
    """Where the kernel's symbol is negative, κ makes up for that too, so that L never is.

    If the mobility `is_even`, what that adds holds as much of F''.
    """
    floor = max(0.0, -least_symbol)
    return Split(
        _OF_SPLIT.value_after(split.kappa, max(curvature - floor * is_even, 0.0), floor),
        _OF_SPLIT.value_after(split.mobility, mobility / _OF_SPLIT.least)
        if mobility > 0
        else split.mobility,
    )

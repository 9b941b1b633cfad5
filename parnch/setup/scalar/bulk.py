"""A field's own F, F' and F'' on a grid, and the numbers that characterise them."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, derivative, evaluate, substitute
from parnch.expressions.quantities import TIME, U
from parnch.expressions.system import End
from parnch.expressions.tree import Numbers, clipped
from parnch.grid.box import AXES, Grid, along
from parnch.physics import phases as search
from parnch.physics.phases import EVERYWHERE, Pair
from parnch.setup.scalar.own_terms import OwnTerms

EDGE = 1e-6
"""A logarithm is continued from this share of half its interval before the pole."""


class BulkEnergy:
    """Its numbers are taken at the time when a run starts, and on a sample of the grid's points.

    `wells_key` names the wells in a message.
    """

    def __init__(self, own: OwnTerms, wells: Pair, grid: Grid, wells_key: str) -> None:
        self.bounds, self.place, self._wells_key = own.bounds, own.place, wells_key
        low, high = (min(max(u, self.bounds[0]), self.bounds[1]) for u in wells)
        self.phases = (low, high) if low < high else wells
        self.middle = sum(self.phases) / 2
        self.density, self.slope = own.density, own.slope
        self.second_derivative = derivative(self.slope, U.value)
        self.is_uniform = self.slope.names <= {U.value}
        self._samples = {"t": np.array(own.place[TIME])}
        for axis, n in enumerate(grid.points):
            some = np.unique(np.linspace(0, n - 1, 33).round().astype(int))
            self._samples[AXES[axis]] = along(axis, grid.coordinates(axis, some), grid.dimension)

        self.is_bounded = self.bounds != EVERYWHERE
        self.ends = End(-math.inf, -math.inf), End(math.inf, math.inf)
        if self.is_bounded:
            self._find_ends(own.in_bulk)
        self.exact_within: Pair = EVERYWHERE
        """Beyond these values, F is no longer the potential's own; see `continued`."""

    def continued(self, *, is_degenerate: bool = False) -> Self:
        """For a scheme that may take u beyond its bounds, F goes on as a parabola from each edge.

        The parabola has F's value and slope at the edge, and the curvature of the stiffer well. So
        F' is finite everywhere and pushes u back, and its growth is no more than κ can hold.
        A degenerate mobility lets no such force act, and F then goes on as a straight line.
        """
        margin = EDGE * search.typical_size(self.bounds, self.phases) / 2
        margins = [
            margin if is_degenerate else min(margin, abs(u - end) / 10)
            for u, end in zip(self.phases, self.bounds, strict=True)
        ]
        low, high = (
            end.bound + sign * each if end.is_pole else end.bound
            for end, each, sign in zip(self.ends, margins, (1, -1), strict=True)
        )
        other = copy(self)
        other.exact_within = self.inside(low), self.inside(high)
        v, wall = clipped(U, *other.exact_within), 0 if is_degenerate else self.well_curvature
        density, slope = (substitute(tree, {U: v}) for tree in (self.density, self.slope))
        other.density = density + (U - v) * (slope + wall / 2 * (U - v))
        other.slope = slope + wall * (U - v)
        other.second_derivative = derivative(other.slope, U.value)
        return other

    def inside(self, u: float) -> float:
        """The nearest value at which F is defined."""
        return min(max(u, self.ends[0].last), self.ends[1].last)

    def sampled(self, tree: Expression, u: float, time: float | None = None) -> Numbers:
        """A formula's values over the box, by default at the start."""
        later = {} if time is None else {"t": np.array(time)}
        return evaluate(tree, self._samples | later | {"u": np.array(u)})

    def curvature(self, u: float, pick: Callable[..., float] = np.max) -> float:
        """F''(u): its largest over the box, or what `pick` takes."""
        is_continued = self.exact_within != EVERYWHERE
        return float(
            pick(self.sampled(self.second_derivative, u if is_continued else self.inside(u)))
        )

    @cached_property
    def rounding_level(self) -> float:
        """F' has the round-off of a u of this size, however small u itself is.

        That is the middle, from which a double well measures u. It is the size of the phases if a
        formula loses a tiny u in a sum, as log(1 + u) does.
        """
        size = max(map(abs, self.phases))
        beside = 1e-20 * size
        with np.errstate(all="ignore"):
            rise = (self.sampled(self.slope, beside) - self.sampled(self.slope, 0.0)) / beside
            gap = np.abs(rise - self.sampled(self.second_derivative, 0.0))
            is_lost = gap > 1e-9 * min(
                self.well_curvature, 1e3 * abs(self.least_curvature) or math.inf
            )
        return size if np.any(is_lost) else abs(self.middle)

    @cached_property
    def least_curvature(self) -> float:
        return min(self.curvature(u, np.min) for u in np.linspace(*self.phases, 33))

    @cached_property
    def well_curvature(self) -> float:
        """F'' at the stiffer well. Should F have no well there, the largest |F''| between them."""
        values = [self.curvature(u) for u in self.phases]
        densities = [np.sum(self.sampled(self.density, self.inside(u))) for u in self.phases]
        if not np.isfinite(values + densities).all():
            raise InputError(
                f"F or F'' is not finite at u = {self.phases[0]:g} and {self.phases[1]:g}. Set "
                f"{self._wells_key} to the two phases, which must lie where the formula is smooth."
            )
        return max(values) if max(values) > 0 else abs(self.least_curvature)

    def _find_ends(self, density: Expression) -> None:
        size = search.typical_size(self.bounds, self.phases)
        inside = search.finite_part(density, self.bounds, self.phases)
        low, high = (
            End(bound, last, search.is_pole(density, bound, sign * size))
            for bound, last, sign in zip(self.bounds, inside, (1, -1), strict=True)
        )
        self.ends = low, high
        for u in filter(math.isfinite, inside):
            if not search.is_smooth(density, np.array(u)):
                raise InputError(
                    f"potential.formula has no value at u = {u:.6g}, within potential.bounds = "
                    f"{list(self.bounds)}. Narrow the bounds to where the formula is defined."
                )

"""The terms of F that hold one field alone, with the bounds and the wells that they give it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parnch.expressions import Expression, evaluate, substitute
from parnch.expressions.quantities import COORDINATES, TIME, U
from parnch.grid.box import Grid
from parnch.physics import phases as search
from parnch.physics.phases import EVERYWHERE, Pair

_NEAR = 0.1  # Values within this share of the gap from the phases will do for them.
_PLACES = 16  # So many points along each axis stand for the box,
_PROBES = np.array([1e-6, 0.3, 0.7, 1e6])  # and F' at these values of u for the whole of it.


@dataclass(frozen=True, eq=False)
class OwnTerms:
    """Formulas in u, the place and the time."""

    density: Expression
    slope: Expression
    declared: Pair
    """The bounds that the case states. They may be infinite."""
    given_wells: Pair | None
    place: dict[Expression, float]
    """A point in the bulk and the start of the run, where the searches look at F."""

    @cached_property
    def in_bulk(self) -> Expression:
        return substitute(self.density, dict(self.place))

    @cached_property
    def bounds(self) -> Pair:
        """The declared ones, or else the poles of its logarithms."""
        if self.declared != EVERYWHERE or not search.has_logarithm(self.density):
            return self.declared
        near = (*self.given_wells, sum(self.given_wells) / 2) if self.given_wells else ()
        known = tuple(u for u in near if search.is_smooth(self.in_bulk, np.array(u)))
        return search.interval_between_poles(self.in_bulk, known)

    @cached_property
    def phases(self) -> Pair | None:
        """Those of the common tangent in the bulk. None, if F has no two phases there."""
        found = search.phases_within(self.in_bulk, self.bounds)
        if found and self._varies and self._admits_ones and found[0] < 0 < found[1]:
            # Elsewhere or later the wells may be deeper, so those that lie within ±1 get that room.
            is_within = min(map(abs, found)) > _NEAR and max(map(abs, found)) < 1
            return (-1.0, 1.0) if is_within else self._or_ones(found)
        return self._or_ones(found)

    @property
    def typical_values(self) -> Pair:
        """They stand in for the phases, if there are none."""
        if self._varies and self._admits_ones:
            return -1.0, 1.0
        values = search.typical_values(self.in_bulk, self.bounds)
        return self._or_ones(values) or values

    @property
    def _varies(self) -> bool:
        return self.density.names != self.in_bulk.names

    @cached_property
    def _admits_ones(self) -> bool:
        low, high = search.finite_part(self.in_bulk, self.bounds)
        return low <= -1 and high >= 1 and search.is_smooth(self.in_bulk, np.array([-1.0, 1.0]))

    def _or_ones(self, wells: Pair | None) -> Pair | None:
        """±1 will do for wells that are near them."""
        if not (wells and self._admits_ones):
            return wells
        low, high = wells
        return (-1.0, 1.0) if max(abs(low + 1), abs(high - 1)) <= _NEAR * (high - low) else wells


def bulk_place(slope: Expression, grid: Grid, start: float) -> dict[Expression, float]:
    """A point where F' is as in most of the box, and the time of the start.

    It is the middle of the box, unless more than half of the box agrees on another F'. So neither a
    layer at a wall nor a particle in the middle is taken for the bulk.
    """
    sizes = list(enumerate(grid.points))
    point = [grid.coordinates(axis, n // 2) for axis, n in sizes]
    if slope.names - {U.value, TIME.value}:
        mesh = np.meshgrid(*(grid.coordinates(a, range(0, n, 1 + n // _PLACES)) for a, n in sizes))
        places = {x.value: each.ravel() for x, each in zip(COORDINATES, mesh, strict=False)}
        found = evaluate(slope, places | {U.value: _PROBES[:, None], TIME.value: np.array(start)})
        found = np.broadcast_to(
            np.where(np.isfinite(found), found, 0), (len(_PROBES), mesh[0].size)
        )
        is_usual = np.isclose(found, np.median(found, axis=1)[:, None], 1e-3, 0).all(axis=0)
        if is_usual.mean() > 0.5:
            point = [each.ravel()[is_usual.argmax()] for each in mesh]
    return dict(zip(COORDINATES, map(float, point), strict=False)) | {TIME: start}

"""The terms of F that hold one field alone, with the bounds and the wells that they give it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parnch.expressions import Expression, substitute
from parnch.physics import phases as search
from parnch.physics.phases import EVERYWHERE, Pair

_NEAR = 0.1  # Values within this share of the gap from the phases will do for them.


@dataclass(frozen=True, eq=False)
class OwnTerms:
    """Formulas in u, the place and the time."""

    density: Expression
    slope: Expression
    declared: Pair
    """The bounds that the case states. They may be infinite."""
    given_wells: Pair | None
    centre: dict[Expression, float]
    """The middle of the box and the start of the run, where the searches look at F."""

    @cached_property
    def at_centre(self) -> Expression:
        return substitute(self.density, dict(self.centre))

    @cached_property
    def bounds(self) -> Pair:
        """The declared ones, or else the poles of its logarithms."""
        if self.declared != EVERYWHERE or not search.has_logarithm(self.density):
            return self.declared
        near = (*self.given_wells, sum(self.given_wells) / 2) if self.given_wells else ()
        known = tuple(u for u in near if search.is_smooth(self.at_centre, np.array(u)))
        return search.interval_between_poles(self.at_centre, known)

    @cached_property
    def phases(self) -> Pair | None:
        """Those of the common tangent. There are none if F varies, and has a value at ±1."""
        if self._varies and self._admits_ones:
            return None
        return self._or_ones(search.phases_within(self.at_centre, self.bounds))

    @property
    def typical_values(self) -> Pair:
        """They stand in for the phases, if there are none."""
        if self._varies and self._admits_ones:
            return -1.0, 1.0
        values = search.typical_values(self.at_centre, self.bounds)
        return self._or_ones(values) or values

    @property
    def _varies(self) -> bool:
        return self.density.names != self.at_centre.names

    @cached_property
    def _admits_ones(self) -> bool:
        low, high = search.finite_part(self.at_centre, self.bounds)
        return low <= -1 and high >= 1 and search.is_smooth(self.at_centre, np.array([-1.0, 1.0]))

    def _or_ones(self, wells: Pair | None) -> Pair | None:
        """±1 will do for wells that are near them."""
        if not (wells and self._admits_ones):
            return wells
        low, high = wells
        return (-1.0, 1.0) if max(abs(low + 1), abs(high - 1)) <= _NEAR * (high - low) else wells

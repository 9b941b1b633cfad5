"""One field with the scalar method, as each kind of scheme treats it."""

import math
from functools import cached_property

from parnch.expressions import derivative, substitute
from parnch.expressions.quantities import COORDINATES, HELD_FORCE, LINEAR_MOBILITY, U, numbered
from parnch.expressions.system import Restoring
from parnch.expressions.tree import ZERO, Expression, clipped
from parnch.physics.phases import EVERYWHERE
from parnch.problem import rates
from parnch.setup.field_terms import FieldTerms
from parnch.setup.scalar.bulk import BulkEnergy
from parnch.setup.scalar.degenerate import Degeneracy, degeneracy
from parnch.setup.scalar.mobility import OwnMobility


class ScalarBlock:
    """It has a `mobility` unless other fields have a part in that."""

    def __init__(
        self,
        exact: BulkEnergy,
        mobility: OwnMobility | None,
        *,
        is_conserved: bool,
        has_faces: bool,
    ) -> None:
        self.has_faces = has_faces and is_conserved
        self.exact, self.mobility, self.is_conserved = exact, mobility, is_conserved

    @cached_property
    def degeneracy(self) -> Degeneracy | None:
        if not self.mobility:
            return None
        return degeneracy(
            self.mobility, self.exact, is_conserved=self.is_conserved, has_faces=self.has_faces
        )

    @property
    def for_etd(self) -> Degeneracy | None:
        """ETD takes the degenerate form only if no bound needs a force to hold u."""
        ends = self.degeneracy.ends if self.degeneracy else ()
        needs_force = any(math.isfinite(end.bound) and not end.is_degenerate for end in ends)
        return None if needs_force else self.degeneracy

    @cached_property
    def barrier_curvature(self) -> float:
        """|F''| between the wells, which is all that the implicit scheme's iteration meets."""
        at_barrier = abs(self.exact.least_curvature)
        if self.degeneracy and self.mobility:
            return max(at_barrier, self.degeneracy.largest_diffusivity / self.mobility.largest)
        return at_barrier if 0 < at_barrier < math.inf else self.exact.well_curvature


class ScalarTreatment:
    """The field with this `number`, for an implicit scheme or for an exponential one."""

    def __init__(self, block: ScalarBlock, number: int, *, is_implicit: bool) -> None:
        self.block, self._number, self._is_implicit = block, number, is_implicit
        self.degeneracy = block.degeneracy if is_implicit else block.for_etd
        self.bulk = block.exact
        """F as the scheme sees it. For one that may pass the bounds, it goes on beyond them."""
        if block.exact.is_bounded and not is_implicit:
            self.bulk = block.exact.continued(is_degenerate=bool(self.degeneracy))

    @property
    def rounding_level(self) -> float:
        """See `BulkEnergy.rounding_level`."""
        if self.degeneracy and not self.degeneracy.is_polynomial:
            return max(map(abs, self.bulk.phases))
        return self.bulk.rounding_level

    @cached_property
    def stabilised_curvature(self) -> float:
        """What κ has to hold: F'' at the wells, or M·F'' there over the largest M."""
        bulk, degenerate, mobility = self.bulk, self.degeneracy, self.block.mobility
        if not (degenerate and mobility):
            return bulk.well_curvature
        stiffness = max(float(bulk.sampled(degenerate.stiffness, u).max()) for u in bulk.phases)
        stiffness = max(stiffness, degenerate.largest_diffusivity)
        return stiffness / mobility.largest or abs(bulk.least_curvature)

    def restoring(self, *, is_whole: bool) -> Restoring:
        """What the implicit scheme solves for."""
        ends = (self.degeneracy or self.bulk).ends
        return Restoring(
            self._solved_slope, ends, self.bulk.phases, is_whole, self._solves_only_bounds
        )

    def terms(self) -> FieldTerms:
        """As formulas in u."""
        bulk, degenerate = self.bulk, self.degeneracy
        slope = degenerate.regular_slope if degenerate else bulk.slope
        whole, curvature = bulk.slope, bulk.second_derivative
        if self._is_implicit:
            slope = slope if self._solves_only_bounds else ZERO
            whole = whole if degenerate else numbered(HELD_FORCE, self._number)
            curvature = -derivative(self._solved_slope, U.value)
            if self._solves_only_bounds and not all(map(math.isfinite, bulk.bounds)):
                curvature = abs(derivative(slope, U.value))  # No bound limits it.
        elif degenerate:
            curvature = degenerate.stiffness / numbered(LINEAR_MOBILITY, self._number)

        diffusion = ZERO
        if degenerate and self.block.is_conserved:
            largest = degenerate.largest_diffusivity
            diffusion = rates.diffusion([degenerate.diffusivity], [U], 0, largest)
        for strength, shape in degenerate.logarithms if degenerate else ():
            logarithm = substitute(shape, {U: clipped(U, *bulk.exact_within)})
            if not self.block.is_conserved:
                slope += strength * logarithm
            elif degenerate and any(axis.value in strength.names for axis in COORDINATES):
                diffusion += rates.drift(degenerate.mobility, logarithm, strength)
        ends = [end.last for end in bulk.ends] if self._is_implicit else EVERYWHERE
        at_points = substitute(bulk.slope, {U: clipped(U, *ends)})
        regular = degenerate.regular_slope if degenerate else at_points
        return FieldTerms(
            bulk.density, slope, whole, bulk.slope, diffusion, curvature, at_points, regular
        )

    @property
    def _solves_only_bounds(self) -> bool:
        """If the mobility vanishes at both ends, nothing stiff is left of F'.

        In finite volumes, the iteration is then quicker even if one end is infinite.
        """
        ends = self.degeneracy.ends if self.degeneracy else ()
        is_free = (
            end.is_degenerate or (self.block.has_faces and math.isinf(end.bound)) for end in ends
        )
        return bool(ends) and all(is_free)

    @property
    def _solved_slope(self) -> Expression:
        if self._solves_only_bounds:
            return ZERO
        return self.degeneracy.regular_slope if self.degeneracy else self.bulk.slope

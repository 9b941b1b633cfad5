"""The scheme that suits a case, for a user who names none."""

from typing import TYPE_CHECKING, Self

from parnch.physics.bulk import BulkEnergy
from parnch.physics.phases import EVERYWHERE, typical_size
from parnch.physics.potentials import FloryHuggins, Potential
from parnch.stepping.clock import Timing

if TYPE_CHECKING:
    from parnch.physics.coupled.model import CoupledModel

STIFF = 20
"""Where F'' at the wells is so many times that at the barrier, no one stabiliser serves both."""

NEAR_POLE = 1e-5  # of half the interval: a well this near to its pole is beyond a stabiliser


class DefaultScheme(str):
    """The name of a scheme that the user did not choose, with the reason for it."""

    reason: str

    def __new__(cls, name: str, reason: str = "") -> Self:
        scheme = super().__new__(cls, name)
        scheme.reason = reason
        return scheme


def suitable_scheme(
    potential: Potential, bulk: BulkEnergy, timing: Timing, *, is_noisy: bool
) -> DefaultScheme:
    """Fixed steps stay with ETD2 for a logarithm that ETD2 can take, unless the case has bounds."""
    if is_noisy:
        return DefaultScheme("etd1")
    has_bounds = potential.interval != EVERYWHERE
    is_mild = isinstance(potential, FloryHuggins) and not needs_implicit(bulk)
    if bulk.is_bounded and (timing.tolerance or (has_bounds and not is_mild)):
        low, high = bulk.bounds
        return DefaultScheme(
            "bdf", f"it keeps u between the potential's bounds, {low:g} and {high:g}"
        )
    if not timing.tolerance:
        return DefaultScheme("etd2")
    if bulk.well_curvature > STIFF * -bulk.least_curvature > 0:
        ratio = bulk.well_curvature / -bulk.least_curvature
        return DefaultScheme("bdf", f"F'' at the wells is {ratio:.3g} times that at the barrier")
    return DefaultScheme("etd2", "the potential is not stiff and sets no bounds")


def scheme_for_coupled(model: "CoupledModel", *, is_noisy: bool) -> DefaultScheme:
    """For coupled fields, BDF is worth its cost only where there are bounds to keep."""
    if is_noisy:
        return DefaultScheme("etd1")
    if model.simplices and not has_mixed_simplex(model):
        return DefaultScheme("bdf", "it keeps the fields within the potential's bounds")
    return DefaultScheme("etd2")


def has_mixed_simplex(model: "CoupledModel") -> bool:
    """Whether fields with different dynamics share a solvent."""
    return any(len({model.dynamics[i] for i in each.fields}) > 1 for each in model.simplices)


def needs_implicit(bulk: BulkEnergy, *, except_at: tuple[bool, ...] = (False, False)) -> bool:
    """Whether a phase lies on a bound, or so near to one that ETD would never get on."""
    near = NEAR_POLE * typical_size(bulk.bounds, bulk.phases) / 2
    return any(
        abs(phase - end.bound) < near and not (is_excepted and end.is_pole)
        for phase, end, is_excepted in zip(bulk.phases, bulk.ends, except_at, strict=True)
    )

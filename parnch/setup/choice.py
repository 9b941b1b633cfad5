"""The scheme that suits a case, for a user who names none. docs/accuracy.md has the table."""

from typing import NamedTuple

from parnch.physics.phases import EVERYWHERE, typical_size
from parnch.physics.potentials import FloryHuggins
from parnch.setup.blocks import STIFF, Blocks
from parnch.setup.scalar.block import ScalarBlock
from parnch.setup.scalar.bulk import BulkEnergy
from parnch.setup.scalar.degenerate import Degeneracy
from parnch.stepping.scheme import Scheme
from parnch.stepping.schemes import SCHEMES

NEAR_POLE = 1e-5  # A well within this share of half the interval from its pole is beyond any κ.


class Choice(NamedTuple):
    """A scheme, and the reason for it if that is worth telling."""

    scheme: Scheme
    reason: str = ""


def suitable_scheme(blocks: Blocks) -> Choice:
    case, etd2, bdf = blocks.problem.case, SCHEMES["etd2"], SCHEMES["bdf"]
    if case.key_of_mask:
        return Choice(bdf, f"no other scheme can take {case.key_of_mask}")
    if case.noise.temperature:
        return Choice(next(each for each in SCHEMES.values() if each.takes_noise))
    if has_mixed_simplex(blocks):
        return Choice(etd2)
    if len(case.names) > 1 and any(each != EVERYWHERE for each in blocks.bounds):
        return Choice(bdf, "it keeps the fields within the potential's bounds")
    for i, block in blocks.scalars.items():
        bulk = block.exact
        if block.has_faces and block.degeneracy:
            return Choice(bdf, f"it keeps {case.names[i]} from passing the zero of its mobility")
        if bulk.is_bounded and (case.time.tolerance or not _is_mild(blocks, block)):
            low, high = bulk.bounds
            bounds = f"the potential's bounds, {low:g} and {high:g}"
            return Choice(bdf, f"it keeps {case.names[i]} between {bounds}")
        if case.time.tolerance and bulk.well_curvature > STIFF * -bulk.least_curvature > 0:
            ratio = bulk.well_curvature / -bulk.least_curvature
            return Choice(bdf, f"F'' at the wells is {ratio:.3g} times that at the barrier")
    is_known = case.time.tolerance and len(blocks.scalars) == len(case.names)
    return Choice(etd2, "the potential is not stiff and sets no bounds" if is_known else "")


def has_mixed_simplex(blocks: Blocks) -> bool:
    """Whether fields with different dynamics share a solvent."""
    dynamics = blocks.problem.dynamics
    return any(len({dynamics[i] for i in each.fields}) > 1 for each in blocks.simplices)


def is_near_pole(bulk: BulkEnergy, degeneracy: Degeneracy | None) -> bool:
    """Whether a phase lies on a bound, or so near to one that ETD would never get on.

    A logarithm is not stiff if ETD can take it as a diffusion.
    """
    near = NEAR_POLE * typical_size(bulk.bounds, bulk.phases) / 2
    return any(
        abs(phase - end.bound) < near and not (end.is_degenerate and end.is_pole)
        for phase, end in zip(bulk.phases, (degeneracy or bulk).ends, strict=True)
    )


def _is_mild(blocks: Blocks, block: ScalarBlock) -> bool:
    """Whether fixed steps stay with ETD2 for this logarithm. They do not if the case has bounds."""
    potential = blocks.problem.case.potential
    if isinstance(potential, FloryHuggins):
        return not is_near_pole(block.exact, None)
    return potential.interval == EVERYWHERE and not is_near_pole(block.exact, block.for_etd)

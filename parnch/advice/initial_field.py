"""Whether the start of a field suits the potential."""

from typing import NamedTuple

from parnch.physics.initial import Random
from parnch.physics.phases import EVERYWHERE, Pair
from parnch.planning.splitting import LinearPart
from parnch.setup.blocks import FAR
from parnch.setup.setup import Setup

MOST_OVERSHOOT = 0.01  # A start that passes a bound by more than this share is refused, not mended.


class FieldStart(NamedTuple):
    """One field, by its number."""

    number: int
    lowest: float
    highest: float
    mean: float


def on_another_scale(setup: Setup, start: FieldStart) -> str | None:
    """A warning, if a field reaches so far beyond its phases that it must be in other units."""
    i, case = start.number, setup.case
    own = setup.blocks.own_terms.get(i)
    if not (phases := setup.blocks.known_wells[i] or (own and own.phases)) or _is_free(setup, i):
        return None
    low, high = phases
    if not max(low - start.lowest, start.highest - high) > FAR * (high - low):
        return None
    initial, mend = case.each_field[i].initial, "Rescale the field"
    if isinstance(initial, Random):
        mend = f"Set {case.key(i, 'initial.mean')} and {case.key(i, 'initial.amplitude')}"
    elif hasattr(initial, "rescale"):
        mend = f"Set {case.key(i, 'initial.rescale')} = true"
    return (
        f"{_field(setup, start)}, but {_phases(phases)}. {mend} to fit it between them, or change "
        "the potential."
    )


def inside_one_phase(setup: Setup, start: FieldStart) -> str | None:
    """A warning, if a field that looks meant to separate cannot."""
    (i, lowest, highest, mean), case = start, setup.case
    if i not in setup.blocks.alone or _is_free(setup, i):
        return None
    bulk, field = setup.treatments[i].bulk, case.each_field[i]
    is_driven = field.model.source or field.model.activity or case.noise.temperature
    is_driven = is_driven or bool(case.walls)
    if is_driven or field.model.dynamics == "non-conserved" or not bulk.is_uniform:
        return None  # Something else may take it out of a phase.
    if bulk.least_curvature >= 0:
        return None  # F is convex, so there is nothing that could separate.
    (low, high), is_random = bulk.phases, isinstance(field.initial, Random)
    margin = 1e-9 * (high - low)
    is_stable = all(bulk.curvature(u) > 0 for u in (lowest, highest))
    is_inside = is_stable and not lowest < bulk.middle < highest
    is_inside |= is_random and not low < mean < high
    is_suspect = not low + margin < mean < high - margin or (is_random and mean == 0)
    if not (is_inside and is_suspect and highest - lowest > margin):
        return None
    mend = case.key(i, "initial.mean") if is_random else "its mean"
    return (
        f"{_field(setup, start)} with the mean {mean:.4g}, and {_phases(bulk.phases)}. So it "
        f"starts inside one phase, and will not separate. Put {mend} between them, such as at "
        f"{bulk.middle:.4g}."
    )


def beyond_logarithm(setup: Setup, start: FieldStart) -> str | None:
    """A refusal, if a formula without stated bounds has no value for a part of the start."""
    block = setup.blocks.scalars.get(start.number)
    if not block or setup.case.potential.interval != EVERYWHERE:
        return None
    (low, high), phases = block.exact.bounds, block.exact.phases
    if max(low - start.lowest, start.highest - high) <= MOST_OVERSHOOT * (phases[1] - phases[0]):
        return None
    return (
        f"the free energy is nan beyond {low:g} to {high:g}, and {_field(setup, start)}. Start "
        "where the potential is finite."
    )


def is_too_stiff(setup: Setup, part: LinearPart, start: FieldStart) -> bool:
    """Whether F'' is, somewhere, far beyond what κ or the shortness of a fixed step can hold."""
    case, treatment = setup.case, setup.treatments.get(start.number)
    if not treatment or case.time.tolerance or setup.follows_field or setup.scheme.is_implicit:
        return False
    curvature = max(map(treatment.bulk.curvature, (start.lowest, start.highest)))
    weight = part.usual_weight(case.grid.largest_k2)
    return curvature > 10 * (part.usual.kappa + 1 / (case.time.step * weight))


def _is_free(setup: Setup, i: int) -> bool:
    """Whether the pointwise F does not decide where a field goes."""
    return i in setup.problem.immobile or i in setup.problem.with_operators_in_mu


def _field(setup: Setup, start: FieldStart) -> str:
    name = f" {setup.case.names[start.number]}" if len(setup.case.names) > 1 else ""
    return f"the initial field{name} lies in [{start.lowest:.4g}, {start.highest:.4g}]"


def _phases(phases: Pair) -> str:
    return f"the phases of the potential are at {phases[0]:.4g} and {phases[1]:.4g}"

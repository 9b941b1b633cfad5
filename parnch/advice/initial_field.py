"""Whether an initial field suits the potential."""

from parnch.case.schema import Case
from parnch.physics.initial import Random
from parnch.planning.splitting import SplitEquation

_FAR = 2  # A field that reaches so many gaps between the phases beyond them is on another scale.


def misfit(case: Case, lowest: float, highest: float, mean: float) -> str | None:
    """Why an initial field does not suit the potential, if it does not."""
    potential, (low, high) = case.bulk_energy, case.potential.phases
    field = f"the initial field lies in [{lowest:.4g}, {highest:.4g}]"
    phases = f"the phases of the potential are at {low:.4g} and {high:.4g}"
    random = isinstance(case.initial, Random)
    if is_far_off(case, lowest, highest):
        mend = "Rescale the field"
        if random or hasattr(case.initial, "rescale"):
            mend = (
                "Set initial.mean and initial.amplitude" if random else "Set initial.rescale = true"
            )
        return f"{field}, but {phases}. {mend} to fit it between them, or change the potential."
    if (
        case.model.dynamics == "non-conserved"
        or case.model.source
        or case.noise.temperature
        or not potential.is_uniform
    ):
        return None  # something else may take it out of a phase
    if potential.least_curvature >= 0:
        return None  # F is convex, so there is nothing that could separate.
    margin = 1e-9 * (high - low)
    inside_one = not lowest < potential.middle < highest and all(
        potential.curvature(u) > 0 for u in (lowest, highest)
    )
    suspect = not low + margin < mean < high - margin or (random and mean == 0)
    if (inside_one or (random and not low < mean < high)) and suspect and highest - lowest > margin:
        mend = "initial.mean" if random else "its mean"
        return (
            f"{field} with the mean {mean:.4g}, and {phases}. So it starts inside one phase, and "
            f"will not separate. Put {mend} between them, such as at {potential.middle:.4g}."
        )
    return None


def is_far_off(case: Case, lowest: float, highest: float) -> bool:
    """Whether a field reaches so far beyond the phases that it must be in other units."""
    low, high = case.potential.phases
    return max(low - lowest, highest - high) > _FAR * (high - low)


def is_too_stiff(case: Case, form: SplitEquation, lowest: float, highest: float) -> bool:
    """Whether F'' is, somewhere, far beyond what κ or the shortness of a fixed step can hold."""
    weight = form.parts[0].usual_weight(case.grid.largest_k2)
    curvature = max(map(case.bulk_energy.curvature, (lowest, highest)))
    return curvature > 10 * (case.kappa + 1 / (case.time.step * weight))

"""What a user should know about a case before trusting its results."""

import math

from parnch.case.schema import Case
from parnch.physics.initial import Random
from parnch.physics.kernels import Gaussian, Operator

FAR = 2  # gaps between the phases: a field that reaches so far beyond them is on another scale


def gamma0(case: Case, mass: float) -> float:
    """ε²(J∗1) + min F''. The equation is diffusive where this is positive."""
    return case.model.epsilon**2 * mass + case.landscape.least_curvature


def describe_operator(case: Case, operator: Operator) -> str:
    text = f"{case.kernel.type} kernel"
    if case.grid.has_walls:
        text += f" with {case.kernel.walls} walls"
    if operator.mass is not None:
        text += f", J*1 = {operator.mass:.6g}, gamma0 = {gamma0(case, operator.mass):.4g}"
        text += " where they are least" * (case.kernel.walls == "cut")
    return text


def doubts(case: Case, operator: Operator) -> list[str]:
    """Warnings, each with its numbers and its mend."""
    found, at_walls = [], " at the walls" * (case.kernel.walls == "cut")
    spacing, epsilon = max(case.grid.spacing), case.model.epsilon
    if operator.width is not None and operator.width < spacing:
        exact = ', or set kernel.quadrature = "exact"' if isinstance(case.kernel, Gaussian) else ""
        found.append(
            f"the grid does not resolve the kernel: its width is {operator.width:.3g} and the "
            f"spacing is {spacing:.3g}. Raise domain.points{exact}."
        )
    if operator.mass is not None and (
        (gamma := gamma0(case, operator.mass)) <= 1e-9 * abs(_mean_curvature(case))
    ):
        found.append(
            f"gamma0 = {gamma:.3g} is not positive (epsilon = {epsilon:g}, J*1 = "
            f"{operator.mass:.4g}{at_walls}), so the equation is not diffusive and interfaces "
            "sharpen to jumps on the grid. Raise model.epsilon or narrow the kernel."
        )
    if operator.stiffness is not None and operator.stiffness > 0 < _mean_curvature(case):
        width = 2 * epsilon * math.sqrt(operator.stiffness / _mean_curvature(case))
        if width < spacing:
            found.append(
                f"the grid does not resolve the interface: its half-width is about {width:.3g} and "
                f"the spacing is {spacing:.3g}. Raise domain.points or model.epsilon."
            )
    return found


def _mean_curvature(case: Case) -> float:
    """F'' at the wells of the quartic with the same curvature at the barrier."""
    return -2 * case.landscape.least_curvature


def misfit(case: Case, lowest: float, highest: float, mean: float) -> str | None:
    """Why an initial field does not suit the potential, if it does not."""
    potential, (low, high) = case.landscape, case.potential.phases
    field = f"the initial field lies in [{lowest:.4g}, {highest:.4g}]"
    phases = f"the phases of the potential are at {low:.4g} and {high:.4g}"
    random = isinstance(case.initial, Random)
    if overshoot(case, lowest, highest) > FAR:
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


def overshoot(case: Case, lowest: float, highest: float) -> float:
    """How far a field reaches beyond the phases, in units of the gap between them."""
    low, high = case.potential.phases
    return max(low - lowest, highest - high) / (high - low)

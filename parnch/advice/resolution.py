"""Whether the equation is diffusive, and whether the grid resolves its kernel and interfaces."""

import math

from parnch.case.schema import Case
from parnch.physics.kernels import Gaussian, Kernel, Operator


def gamma0(case: Case, mass: float) -> float:
    """ε²(J∗1) + min F''. The equation is diffusive where this is positive."""
    return case.model.epsilon**2 * mass + case.bulk_energy.least_curvature


def describe_operator(case: Case, operator: Operator) -> str:
    """For the first lines of a run's log."""
    text = f"{case.kernel.type} kernel"
    if case.grid.has_walls:
        text += f" with {case.kernel.walls} walls"
    if operator.mass is not None:
        text += f", J*1 = {operator.mass:.6g}, gamma0 = {gamma0(case, operator.mass):.4g}"
        text += " where they are least" * (case.kernel.walls == "cut")
    return text


def resolution_warnings(case: Case, operator: Operator) -> list[str]:
    """Warnings, each with its numbers and its mend."""
    spacing, epsilon = max(case.grid.spacing), case.model.epsilon
    found = kernel_warnings(case.kernel, operator, spacing)
    at_walls = " at the walls" * (case.kernel.walls == "cut")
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


def kernel_warnings(kernel: Kernel, operator: Operator, spacing: float) -> list[str]:
    """One, if a sampled kernel is narrower than the grid's spacing."""
    if operator.width is None or operator.width >= spacing:
        return []
    exact = ', or set kernel.quadrature = "exact"' if isinstance(kernel, Gaussian) else ""
    return [
        f"the grid does not resolve the kernel: its width is {operator.width:.3g} and the "
        f"spacing is {spacing:.3g}. Raise domain.points{exact}."
    ]


def _mean_curvature(case: Case) -> float:
    """F'' at the wells of the quartic with the same curvature at the barrier."""
    return -2 * case.bulk_energy.least_curvature

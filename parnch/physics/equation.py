"""The equation of docs/models.md, as mathematics.

Nothing here computes. It writes expressions, and `parnch.planning` finds how to work them out.
"""

from itertools import product

from parnch.expressions.equation import Equation, Restoring
from parnch.expressions.operators import convolve, div, explicit, grad, laplacian, mean
from parnch.expressions.quantities import COORDINATES, MU, SLOPE, M, U
from parnch.expressions.tree import Expression, Operand, as_tree, clipped, substitute
from parnch.grid.box import Grid
from parnch.physics.bulk import BulkEnergy
from parnch.physics.degenerate import Degeneracy
from parnch.physics.kernels import Kernel
from parnch.physics.model import Model


def equation(
    model: Model, bulk: BulkEnergy, kernel: Kernel, grid: Grid, degenerate: Degeneracy | None = None
) -> Equation:
    """μ = ε²𝓛u + F'(u), and u_t = ∇·(M∇μ) + s or one of its two relatives.

    With a `degenerate` mobility, the logarithms of F' are terms of their own.
    """
    cut = cut_correction(grid) if kernel.walls == "cut" else as_tree(0)
    mu = convolve(U) + SLOPE + cut

    s = model.source_term(grid)
    match model.dynamics:
        case "conserved":
            rate = div(M * grad(MU)) + s
        case "non-conserved":
            rate = -M * MU + s
        case "fixed-mean":
            rate = -M * (MU - mean(MU, weight=M)) + s

    energy = bulk.density, U * cut / 2
    if not degenerate:
        restoring = Restoring(bulk.slope, bulk.ends, bulk.phases)
        return Equation(rate, mu, model.mobility_term, energy, restoring)
    inside = {U: clipped(U, *bulk.exact_within)}
    logarithms = [
        each._replace(shape=substitute(each.shape, inside)) for each in degenerate.logarithms
    ]
    if model.dynamics == "conserved":
        rate += entropic_flow(degenerate._replace(logarithms=logarithms))
    else:
        mu += sum(strength * shape for strength, shape in logarithms)
    restoring = Restoring(degenerate.regular_slope, degenerate.ends, bulk.phases)
    return Equation(rate, mu, degenerate.mobility, energy, restoring)


def entropic_flow(degenerate: Degeneracy) -> Expression:
    """∇·(M∇(θ·ln p)) = ∇·(D∇u + M·ln p·∇θ), summed over the logarithms."""
    diffusivity, largest = degenerate.diffusivity, degenerate.largest_diffusivity
    flow = largest * laplacian(U)  # Unlike two first derivatives, this damps the Nyquist mode.
    # Δ∫D du would be cheaper, but the ripples of its dense phase would swamp a dilute one.
    if diffusivity.names:
        flow += div((diffusivity - largest) * grad(U))
    for strength, shape in degenerate.logarithms:
        if any(axis.value in strength.names for axis in COORDINATES):
            flow += div(degenerate.mobility * shape * grad(strength))
    return flow


def cut_correction(grid: Grid, u: Expression = U, kernel: int = 0) -> Expression:
    """ε²𝓛u with the integral taken over the box alone, less ε²𝓛u for the mirrored field.

    Let Af be ε²𝓛 of a field f that is zero outside the box. The integral over the box is then
    Au − u·A1.
    """
    return explicit(
        sum(
            zero_padded(u, grid, kernel),
            start=-convolve(u, kernel=kernel) - u * wall_deficit(grid, kernel),
        )
    )


def wall_deficit(grid: Grid, kernel: int = 0) -> Expression:
    """A1, which is the part of ε²(J∗1) that lies beyond the walls."""
    return sum(zero_padded(1, grid, kernel), start=as_tree(0))


def zero_padded(f: Operand, grid: Grid, kernel: int = 0) -> list[Expression]:
    """The terms of Af. A field continued by zero is the mean of its even and odd continuations."""
    walls = sets_of_walls(grid)
    return [convolve(f, axes, kernel) / len(walls) for axes in walls]


def sets_of_walls(grid: Grid) -> list[tuple[int, ...]]:
    """Every set of axes with walls, starting with none."""
    choices = [[(), (axis,)] for axis in range(grid.dimension) if grid.walls[axis]]
    return [sum(each, ()) for each in product(*choices)]

"""The equations of docs/models.md and docs/fields.md, as mathematics. A new term goes here.

For each field i, with a matrix G for each kernel:

    μᵢ = Σ Gᵢⱼ·𝓛uⱼ + δF/δuᵢ + activityᵢ
    ∂uᵢ/∂t = ∇·Σ Mᵢⱼ∇μⱼ + sᵢ,  or one of its two relatives

A flow adds −(v + imposed)·∇uᵢ, where −ηΔv + ζv + ∇p = Σ μᵢ∇uᵢ + force and ∇·v = 0.

Nothing here computes. It writes expressions, and `parnch.planning` finds how to work them out.
"""

from collections.abc import Mapping, Sequence

from parnch.expressions.operators import (
    Face,
    VectorField,
    across,
    balance,
    div,
    div_on_faces,
    dot,
    explicit,
    filtered,
    flux_of,
    grad,
    laplacian,
    mean,
    projected,
    vector_of,
)
from parnch.expressions.quantities import FILLING, INSIDE, K2, MU, MobilityEntry, each_of
from parnch.expressions.tree import ZERO, Expression, combination, symbol, where
from parnch.physics.kernels import Local
from parnch.problem.problem import Problem
from parnch.problem.walls import cut_correction, mask_deficit


def rate(problem: Problem, i: int) -> Expression:
    """∂uᵢ/∂t. The field itself is `problem.fields[i]`."""
    mu = each_of(MU, len(problem.fields))
    m = [
        ZERO if entry is ZERO and j != i else symbol(MobilityEntry(i, j))
        for j, entry in enumerate(problem.mobility.formula[i])
    ]
    match problem.dynamics[i]:
        case "conserved":
            dynamics = div(flux_of(m, mu))
        case "non-conserved":
            dynamics = -_sum_of_products(m, mu)
        case "fixed-mean":
            dynamics = -_sum_of_products(m, [each - mean(each, weight=m[i]) for each in mu])
    return dynamics + problem.sources[i]


def force(problem: Problem, i: int, slope: Expression) -> Expression:
    """μᵢ without the quadratics and the stiff forces. `slope` is the scheme's ∂F/∂uᵢ."""
    return slope + problem.activities[i] + _at_walls(problem, i)


def chemical_potential(problem: Problem, i: int, slope: Expression) -> Expression:
    """The whole of μᵢ."""
    terms = (
        filtered(each.symbol, combination(each.matrix[i], problem.fields))
        for each in problem.quadratics
        if each.matrix[i].any()
    )
    cut = explicit(cut_by_mask(problem, i)) if problem.case.key_of_mask else ZERO
    return sum(terms, ZERO) + force(problem, i, slope) + problem.stiff_forces[i] + cut


def advection(problem: Problem, i: int) -> Expression:
    """What a flow adds to ∂uᵢ/∂t. In this form, a uniform μ gives no current even on the grid."""
    v = velocity(problem, each_of(MU, len(problem.fields)))
    return balance(-dot(v, grad(problem.fields[i]))) if i in problem.carried else ZERO


def velocity(problem: Problem, mu: Sequence[Expression]) -> VectorField:
    """That which carries the fields."""
    return driven_velocity(problem, mu) + vector_of(problem.imposed_velocity)


def driven_velocity(problem: Problem, mu: Sequence[Expression]) -> VectorField:
    if fluidity(problem) is ZERO:
        return vector_of([])
    return projected(fluidity(problem), force_on_fluid(problem, mu))


def force_on_fluid(problem: Problem, mu: Sequence[Expression]) -> VectorField:
    """Whatever holds an immobile field also takes the force on it."""
    carried = [each if i in problem.carried else ZERO for i, each in enumerate(mu)]
    return flux_of(carried, problem.fields) + vector_of(problem.body_force)


def fluidity(problem: Problem) -> Expression:
    """1/(η|k|² + ζ). Without friction, the mean of v is zero."""
    if not ((flow := problem.case.flow) and flow.is_capillary):
        return ZERO
    resistance = flow.viscosity * K2 + flow.friction
    return where(resistance > 0, 1 / resistance, 0)


def energy_at_walls(problem: Problem) -> Expression:
    """The density that walls add to the energy: their own, and where they cut a kernel."""
    corrections = [_at_walls(problem, i) for i in range(len(problem.fields))]
    total = problem.walls.energy + _sum_of_products(problem.fields, corrections) / 2
    for i, excess in enumerate(_over_fillings(problem)) if problem.case.key_of_mask else ():
        total += excess * cut_by_mask(problem, i) / 2
    return total


def cut_by_mask(problem: Problem, i: int) -> Expression:
    """What μᵢ gains where a mask cuts the kernels; see `parnch.expressions.masking`."""
    total = ZERO
    for number, each in enumerate(problem.interactions):
        if isinstance(each.kernel, Local):  # Δψ then needs only one array.
            total += combination(each.matrix[i], _over_fillings(problem)) * laplacian(INSIDE)
        else:
            deficit = mask_deficit(
                problem.grid, number, is_cut=problem.case.cuts_at_sides(each.kernel)
            )
            total -= combination(each.relative[i], _over_fillings(problem)) * deficit
    return total


def diffusion(
    row: Sequence[Expression], fields: Sequence[Expression], i: int, largest: float
) -> Expression:
    """∇·Σ Dᵢⱼ∇uⱼ, which is what a logarithm gives if the mobility vanishes at its pole.

    Unlike two first derivatives, a Laplacian damps the Nyquist mode. So the `largest` Dᵢᵢ is
    written as one. Δ∫D du would be cheaper, but the ripples of its dense phase would swamp a dilute
    one.
    """
    rest = _without(row, i, largest)
    is_uniform = all(entry is ZERO for entry in rest)
    return largest * laplacian(fields[i]) + (ZERO if is_uniform else div(flux_of(rest, fields)))


def diffusion_on_faces(
    rows: Mapping[Face, Sequence[Expression]], fields: Sequence[Expression], i: int, largest: float
) -> Expression:
    """The same in finite volumes, with a row of D for each face."""
    gains = {
        face: _sum_of_products(_without(row, i, largest), [across(u, face) for u in fields])
        for face, row in rows.items()
    }
    return largest * laplacian(fields[i]) + div_on_faces(gains)


def drift(mobility: Expression, logarithm: Expression, strength: Expression) -> Expression:
    """What the flux of θ·ln p has beside that diffusion, if θ varies in space."""
    return div(flux_of([mobility * logarithm], [strength]))


def _at_walls(problem: Problem, i: int) -> Expression:
    terms = (
        cut_correction(problem.grid, combination(each.relative[i], problem.fields), number)
        for number, each in enumerate(problem.interactions)
        if problem.case.cuts_at_sides(each.kernel) and each.matrix[i].any()
    )
    return sum(terms, ZERO)


def _over_fillings(problem: Problem) -> list[Expression]:
    fields = problem.fields
    return [u - filling for u, filling in zip(fields, each_of(FILLING, len(fields)), strict=True)]


def _without(row: Sequence[Expression], i: int, largest: float) -> list[Expression]:
    return [entry - largest if j == i else entry for j, entry in enumerate(row)]


def _sum_of_products(first: Sequence[Expression], second: Sequence[Expression]) -> Expression:
    return sum((a * b for a, b in zip(first, second, strict=True)), ZERO)

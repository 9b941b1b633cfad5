"""What a mask adds to a case's equations, and what cannot go with it."""

from collections.abc import Iterator, Mapping, Sequence

from parnch.expressions import Expression, substitute
from parnch.expressions.operators import Face, Nonlocal, across, holds_operator
from parnch.expressions.quantities import MU, each_of
from parnch.expressions.system import MaskTerms, Reservoir
from parnch.expressions.tree import ZERO, Numbers, in_order, rebuilt
from parnch.problem import rates
from parnch.problem.faces import Transport
from parnch.problem.surfaces import Surface
from parnch.setup.blocks import Blocks
from parnch.setup.choice import has_mixed_simplex
from parnch.setup.field_terms import FieldTerms


def mask_terms(
    blocks: Blocks, terms: Sequence[FieldTerms], on_faces: Mapping[Face, Transport], linear: Numbers
) -> MaskTerms:
    """`linear` is M̄."""
    problem = blocks.problem
    numbers, (face, transport) = range(len(problem.fields)), next(iter(on_faces.items()))
    reservoirs = [Reservoir() for _ in numbers]
    for surface in problem.walls.reservoirs:
        (i,) = surface.fields
        gain = _gain(blocks, surface, terms[i], face, transport)
        factor = blocks.pacing.paces[i] * problem.walls.area(surface)
        own = reservoirs[i]
        reservoirs[i] = Reservoir(own.gain + factor * gain, own.grip + factor * float(linear[i, i]))
    return MaskTerms(tuple(rates.cut_by_mask(problem, i) for i in numbers), tuple(reservoirs))


def _gain(
    blocks: Blocks, surface: Surface, terms: FieldTerms, face: Face, transport: Transport
) -> Expression:
    """That through any face, if a uniform state lies behind it.

    That state has the values of the reservoirs with the same `where`, and is otherwise the cell's.
    """
    problem, (i,) = blocks.problem, surface.fields
    state = {
        problem.fields[min(each.fields)]: each.per_area
        for each in problem.walls.reservoirs
        if each.region is surface.region
    }
    force = (
        terms.regular_slope + problem.activities[i] + problem.at_rest(problem.operator_forces[i])
    )
    mu = each_of(MU, len(problem.fields))
    steps = {u: value - u for u, value in state.items()} | {mu[i]: substitute(force, state) - mu[i]}

    def beyond_face(node: Expression) -> Expression:
        if node.operation != Nonlocal.ACROSS:
            return node
        _, f, _, cells = node.operands
        return steps.get(f, ZERO) if cells.number * face.side > 0 else ZERO

    gain = transport.mobility[i][i] * across(mu[i], face)
    for entry, u in zip(transport.diffusivity[i], problem.fields, strict=True):
        gain += entry * across(u, face)
    return rebuilt(gain, beyond_face)


def refusals(blocks: Blocks) -> Iterator[str]:
    """Those that need the formulas."""
    problem, key = blocks.problem, blocks.problem.case.key_of_mask
    if has_mixed_simplex(blocks):
        yield f"with {key}, fields that share a solvent need the same dynamics. Give them that."
    for own, formula in problem.formulas.items():
        nodes = in_order([formula.tree]) if holds_operator(formula.tree) else ()
        if any(node.operation in (Nonlocal.PARTIAL, Nonlocal.DIVERGENCE) for node in nodes):
            yield (
                f"{own} has a first derivative, for which there is no condition at the walls of "
                f"{key}. Write it with laplacian, convolve and mean, or as a mobility."
            )
    for surface in problem.walls.reservoirs:
        (i,), value = surface.fields, surface.per_area
        if problem.dynamics[i] != "conserved" or i in problem.immobile:
            yield (
                f"{surface.key} needs a field that flows, and {problem.names[i]} does not. To hold "
                "it at the wall, give that an energy such as 100*(u - 1)^2."
            )
        low, high = blocks.bounds[i]
        if not (value.names or low <= value.number <= high):
            yield (
                f"{surface.key} = {value.number:g} lies beyond the bounds of {problem.names[i]}, "
                f"{low:g} and {high:g}. Choose a value between them."
            )

"""Splitting the equations of coupled fields. Each component has the form of `splitting`.

In the components of `parnch.planning.basis` the mobility is diagonal, and so are the gradient terms
if the fields share one kernel. What is left off the diagonal goes into the term. The stiffness then
has a bound on it added, and the term has that taken away again. So the linear part is never less
than the true one, and steps of any length stay stable however strong the coupling is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name, symbol, where
from parnch.expressions.matrices import off_diagonal_bound
from parnch.expressions.operators import explicit
from parnch.expressions.quantities import KAPPA, MU, STATE, KernelSymbol, Numbered, U, numbered
from parnch.expressions.system import System
from parnch.expressions.tree import Numbers, as_tree, combination, substitute_in_all
from parnch.planning.basis import Basis, normal_basis
from parnch.planning.plan import Output
from parnch.planning.scheduling import LARGEST_GROUP, schedule
from parnch.planning.splitting import (
    LinearPart,
    Split,
    SplitEquation,
    summary,
    with_source_in_mean,
)
from parnch.planning.transforms import ZERO, Transforms

Trees = Sequence[Expression]


class Factored(NamedTuple):
    """A component's equation, ŵ' = −weight·(stiffness·ŵ + term)."""

    weight: Expression
    stiffness: Expression
    term: Expression


def basis_of(system: System, *, is_implicit: bool) -> Basis:
    """The implicit scheme needs its penalty, which is a multiple of the metric, to be diagonal."""
    matrices = (system.metric, system.leading_gradients)[:: 1 if is_implicit else -1]
    flows = system.flow_symbols
    may_mix = np.array([[mine is theirs for theirs in flows] for mine in flows])
    if not is_implicit:
        may_mix[system.may_be_traces] = may_mix[:, system.may_be_traces] = False
    return normal_basis(system.mobility, matrices, system.metric, may_mix)


def typical_curvatures(system: System, basis: Basis) -> Numbers:
    """The size of each component in the metric."""
    return np.diagonal(system.metric)[[block[0] for block in basis.blocks]]


def split_system(
    system: System,
    basis: Basis,
    kappas: Sequence[float],
    walls: tuple[bool, ...],
    *,
    follows_field: bool,
    in_plane: bool,
) -> SplitEquation:
    """If κ `follows_field`, it stays a symbol, and the system's curvatures are watched."""
    transforms, count = Transforms(walls, in_plane=in_plane), len(kappas)
    w, state = each_of(U, count), each_of(STATE, count)
    fields = times(basis.matrix, w)
    stabilisers = each_of(KAPPA, count) if follows_field else list(map(as_tree, kappas))
    slopes, corrections = (
        times(basis.matrix.T, with_fields(system, each, fields))
        for each in (system.slopes, system.corrections)
    )
    # Even a multiple of u goes through the points, for the reason given in `split_equation`.
    forces = [
        transforms.modes(explicit(slope) + correction - kappa * component)
        for slope, correction, kappa, component in zip(
            slopes, corrections, stabilisers, w, strict=True
        )
    ]
    equations = factored(system, basis, transforms, fields, state, forces, stabilisers)

    at_modes: dict[Name, Expression] = {}
    for output, trees in zip(
        (Output.WEIGHT, Output.STIFFNESS, Output.TERM), zip(*equations, strict=True), strict=True
    ):
        at_modes |= outputs(output, trees)
    watched = outputs(Output.CURVATURE, with_fields(system, system.curvatures, fields))
    at_points = summary(
        ranged(system, fields),
        with_fields(system, system.energy_densities, fields),
        transforms,
        watched if follows_field else None,
    )
    parts = tuple(
        LinearPart(each.weight, each.stiffness, flow_symbol, Split(float(kappa), float(mobility)))
        for each, flow_symbol, kappa, mobility in zip(
            equations, system.flow_symbols, kappas, basis.mobilities, strict=True
        )
    )
    plan = schedule(transforms, at_points, at_modes, LARGEST_GROUP * count)
    return SplitEquation(plan, parts, basis=basis, quadratic_form=quadratic_form(system, basis))


def factored(
    system: System,
    basis: Basis,
    transforms: Transforms,
    fields: Trees,
    state: Trees,
    forces: Trees,
    kappas: Trees,
) -> list[Factored]:
    """`fields` are at the points. The components' `state` is over the modes, and so are their
    `forces`, which are all of μ but the kernels' terms and κ·w.
    """
    kernels, terms = kernel_parts(system, basis, state)
    stiffnesses = [kernel + kappa for kernel, kappa in zip(kernels, kappas, strict=True)]
    terms = [term + force for term, force in zip(terms, forces, strict=True)]
    mu = [each * w + term for each, w, term in zip(stiffnesses, state, terms, strict=True)]
    transforms.mu = dict(zip(each_of(MU, len(mu)), times(basis.inverse.T, mu), strict=True))
    sources, flows = (
        times(basis.inverse, list(map(transforms.modes, with_fields(system, each, fields))))
        for each in (system.sources, system.flows)
    )
    equations = []
    for a, flow_symbol in enumerate(system.flow_symbols):
        weight = float(basis.mobilities[a]) * flow_symbol
        inverse = where(flow_symbol > 0, 1 / weight, 0)
        term = terms[a] - (sources[a] + flows[a]) * inverse
        equations.append(
            Factored(*with_source_in_mean(weight, stiffnesses[a], term, flow_symbol, sources[a]))
        )
    return equations


def kernel_parts(
    system: System, basis: Basis, state: Trees
) -> tuple[list[Expression], list[Expression]]:
    """What the kernels add to each component's stiffness, and to its term."""
    scales = typical_curvatures(system, basis)
    stiffnesses, terms = [ZERO] * len(state), [ZERO] * len(state)
    for number, gradients in enumerate(system.gradients):
        kernel, matrix = symbol(KernelSymbol(number=number)), basis.congruent(gradients)
        others = times(matrix - np.diag(np.diagonal(matrix)), state)
        for a, size in enumerate(off_diagonal_bound(matrix, scales).tolist()):
            bound = size * abs(kernel)
            stiffnesses[a] += float(matrix[a, a]) * kernel + bound
            terms[a] += kernel * others[a] - bound * state[a]
    return stiffnesses, terms


def quadratic_form(system: System, basis: Basis) -> Expression:
    """ŵ·Kŵ, for the matrix K that all the kernels add up to at a mode."""
    form, state = ZERO, each_of(STATE, len(system.fields))
    for number, gradients in enumerate(system.gradients):
        matrix = basis.congruent(gradients)
        rows = times(np.triu(matrix) + np.triu(matrix, 1), state)
        products = (w * row for w, row in zip(state, rows, strict=True))
        form += symbol(KernelSymbol(number=number)) * sum(products, ZERO)
    return form


def ranged(system: System, fields: Trees) -> dict[Name, Expression]:
    """What the range is wanted of: the fields, and then each solvent that several of them share."""
    solvents = [each.solvent for each in system.simplices if each.solvent and each.is_shared]
    return outputs(Output.FIELD, [*fields, *(each.amount(fields) for each in solvents)])


def outputs(kind: Name, trees: Trees) -> dict[Name, Expression]:
    return {Numbered(kind, number): tree for number, tree in enumerate(trees)}


def each_of(kind: Expression, count: int) -> list[Expression]:
    return [numbered(kind, number) for number in range(count)]


def times(matrix: Numbers, vector: Trees) -> list[Expression]:
    return [combination(row, vector) for row in matrix.tolist()]


def with_fields(system: System, trees: Trees, fields: Trees) -> list[Expression]:
    """Some of a system's formulas, with other formulas in place of its fields' symbols."""
    return substitute_in_all(trees, dict(zip(system.fields, fields, strict=True)))

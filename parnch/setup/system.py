"""Putting the blocks' terms and the rates together, as one system for one kind of scheme."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name, substitute
from parnch.expressions.masking import confined, in_domain
from parnch.expressions.matrices import rounded
from parnch.expressions.operators import filtered
from parnch.expressions.quantities import WRITTEN_MU, U, each_of
from parnch.expressions.system import (
    Agitation,
    FlowTerms,
    Matrix,
    Quadratic,
    System,
    dynamics_of,
    joined_by,
)
from parnch.expressions.tree import ZERO, Numbers, substitute_in_all
from parnch.problem import rates
from parnch.problem.problem import Problem
from parnch.setup.blocks import Blocks
from parnch.setup.field_terms import FieldTerms
from parnch.setup.scalar.block import ScalarTreatment

_TOKEN = 1e-9  # With its M̄, an immobile field would relax by this share in the first step.


class Equations(NamedTuple):
    """A system, with what the planner does not need to know of it."""

    system: System
    terms: list[FieldTerms]
    """Those of all the blocks together."""
    sources: list[Expression]
    """What each rate has beside the gradient flow."""
    constant_curvatures: Numbers
    """The part of the force's Jacobian that the system's curvatures leave out."""


def equations_of(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], *, is_implicit: bool
) -> Equations:
    problem, joint, metric = blocks.problem, blocks.joint, _metric(blocks)
    count = len(problem.fields)
    terms, constant = _field_terms(blocks, treatments, metric, is_implicit=is_implicit)
    simplices = joint.simplices if joint else ()
    # Only its bounds are left of the force on an immobile field.
    inert = problem.immobile.difference(*(each.fields for each in simplices))
    for i in inert:
        terms[i] = terms[i]._replace(whole_slope=terms[i].slope_at_points, curvature=ZERO)
    written = [rates.rate(problem, i) for i in range(count)]
    quadratics = list(problem.quadratics)
    for i in sorted(problem.with_operators):
        from parnch.setup.operator_terms import missed_damping

        written[i], source = with_mu([written[i], problem.sources[i]], problem, terms)
        if (missed := missed_damping(blocks, i, -source)) is not ZERO:
            written[i] -= filtered(missed, problem.fields[i])
        if (missed := missed_damping(blocks, i, problem.operator_forces[i])) is not ZERO:
            quadratics.append(Quadratic(missed, np.diag(np.eye(count)[i])))
    solutes = (pair for each in simplices for pair in zip(each.fields, each.solutes, strict=True))
    traces = [i for i, solute in solutes if solute.is_degenerate]
    traces += [i for i, each in treatments.items() if each.degeneracy]
    mobility, linear_mobility = _mobilities(blocks, treatments, metric, is_implicit=is_implicit)
    faces, diffusions, mask = None, [each.diffusion for each in terms], None
    bulk, rest = sum((each.density for each in terms), ZERO), problem.free_energy.rest
    if problem.grid.has_faces:
        from parnch.setup.finite_volumes import on_faces

        transports, diffusions = on_faces(blocks, treatments, mobility)
        faces = {face: each.mobility for face, each in transports.items()}
    if problem.case.key_of_mask:
        from parnch.setup.masks import mask_terms

        mask = mask_terms(blocks, terms, transports, linear_mobility)
        bulk, rest = in_domain(bulk), in_domain(confined(rest, problem.fields))
    system = System(
        fields=problem.fields,
        quadratics=tuple(quadratics),
        forces=tuple(rates.force(problem, i, each.slope) for i, each in enumerate(terms)),
        stiff_forces=tuple(problem.stiff_forces),
        rates=tuple(written),
        diffusions=tuple(diffusions),
        paces=blocks.pacing.paces,
        mobility=mobility,
        linear_mobility=linear_mobility,
        energy_densities=(bulk, rates.energy_at_walls(problem), rest),
        curvatures=tuple(each.curvature for each in terms),
        metric=metric,
        restoring={
            i: each.restoring(is_whole=i in blocks.alone)
            for i, each in treatments.items()
            if is_implicit and (each.bulk.is_bounded or i not in inert)
        },
        simplices=simplices,
        may_be_traces=frozenset(traces),
        agitation=_agitation(problem),
        on_faces=faces,
        mask=mask,
        flow=_flow(blocks) if problem.case.flow else None,
    )
    return Equations(system, terms, [dynamics_of(each)[1] for each in written], constant)


def _field_terms(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], metric: Numbers, *, is_implicit: bool
) -> tuple[list[FieldTerms], Numbers]:
    """`Equations.terms`, and `Equations.constant_curvatures`."""
    parts = [
        [
            FieldTerms(
                ZERO if i else blocks.smooth_density, s, s, s, slope_at_points=s, regular_slope=s
            )
        ]
        for i, s in enumerate(blocks.smooth_slopes)
    ]
    constant = np.zeros(metric.shape)
    if blocks.joint:
        from parnch.setup.joint.terms import joint_terms

        shared, constant = joint_terms(blocks.joint, np.diagonal(metric), is_implicit=is_implicit)
        parts = [[*own, each] for own, each in zip(parts, shared, strict=True)]
    for i, treatment in treatments.items():
        parts[i].append(
            FieldTerms(*substitute_in_all(treatment.terms(), {U: blocks.problem.fields[i]}))
        )
    terms = [FieldTerms(*(sum(same, ZERO) for same in zip(*each, strict=True))) for each in parts]
    return terms, constant


def with_mu(
    trees: Sequence[Expression], problem: Problem, terms: Sequence[FieldTerms]
) -> list[Expression]:
    """Some of the user's formulas, with each μ in them written out."""
    names = set[Name]().union(*(each.names for each in trees))
    mu = {
        name: rates.chemical_potential(problem, i, terms[i].slope_at_points)
        for i, name in enumerate(each_of(WRITTEN_MU, len(terms)))
        if name.value in names
    }
    return substitute_in_all(trees, mu)


def _flow(blocks: Blocks) -> FlowTerms:
    problem, gaps = blocks.problem, np.ptp(blocks.wells, axis=1)
    gaps[list(problem.immobile)] = 0
    advections = (rates.advection(problem, i) for i in range(len(gaps)))
    return FlowTerms(tuple(advections), rates.fluidity(problem), gaps)


def _agitation(problem: Problem) -> Agitation | None:
    formula, noise, grid = problem.mobility.formula, problem.case.noise, problem.grid
    if not noise.temperature:
        return None
    blocks = joined_by(formula)
    varying = tuple(b for b in blocks if any(formula[i][j].names for i in b for j in b))
    return (
        Agitation(varying, noise.temperature / grid.cell_volume, noise.seed, grid.points)
        if varying
        else None
    )


def _metric(blocks: Blocks) -> Numbers:
    sizes = np.abs(blocks.wells).max(axis=1)
    metric = blocks.joint.metric() if blocks.joint else np.zeros((len(sizes), len(sizes)))
    for i, block in blocks.scalars.items():
        metric[i, i] = max(metric[i, i], block.barrier_curvature)
    # A field that has no curvature of its own takes that which gives it the energy of the others,
    # or else that of the longest wave.
    gradients = sum(np.abs(np.diagonal(each.matrix)) for each in blocks.problem.interactions)
    of_longest_wave = gradients * (2 * math.pi / max(blocks.problem.grid.size)) ** 2
    energy = (np.diagonal(metric) * sizes**2).max() or (of_longest_wave * sizes**2).max() or 1.0
    return metric + np.diag(np.where(np.diagonal(metric) == 0, rounded(energy / sizes**2), 0))


def _mobilities(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], metric: Numbers, *, is_implicit: bool
) -> tuple[Matrix, Numbers]:
    """M and M̄."""
    fields = blocks.problem.fields
    mobility, linear = [[ZERO] * len(fields) for _ in fields], np.zeros((len(fields), len(fields)))
    if blocks.joint:
        joint = blocks.joint.mobility
        mobility = [list(row) for row in joint.guarded]
        linear = (joint.for_iteration if is_implicit else joint.linear).copy()
    for i, each in treatments.items():
        if own := each.block.mobility:
            formula = each.degeneracy.mobility if each.degeneracy else own.formula
            mobility[i][i], linear[i, i] = substitute(formula, {U: fields[i]}), own.largest
    case = blocks.problem.case
    for i in blocks.problem.immobile:
        k2 = case.grid.largest_k2 if blocks.problem.dynamics[i] == "conserved" else 1
        linear[i, i] = rounded(_TOKEN / (case.time.step * metric[i, i] * k2), 1)
    return mobility, linear

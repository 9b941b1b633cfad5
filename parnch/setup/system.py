"""Putting the blocks' terms and the rates together, as one system for one kind of scheme."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, substitute
from parnch.expressions.matrices import rounded
from parnch.expressions.quantities import U
from parnch.expressions.system import Matrix, System, dynamics_of
from parnch.expressions.tree import ZERO, Numbers, substitute_in_all
from parnch.problem import rates
from parnch.setup.blocks import Blocks
from parnch.setup.field_terms import FieldTerms
from parnch.setup.scalar.block import ScalarTreatment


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
    parts = [
        [FieldTerms(ZERO if i else blocks.smooth_density, slope, slope, slope)]
        for i, slope in enumerate(blocks.smooth_slopes)
    ]
    constant = np.zeros((count, count))
    if joint:
        from parnch.setup.joint.terms import joint_terms

        shared, constant = joint_terms(joint, np.diagonal(metric), is_implicit=is_implicit)
        parts = [[*own, each] for own, each in zip(parts, shared, strict=True)]
    for i, treatment in treatments.items():
        parts[i].append(FieldTerms(*substitute_in_all(treatment.terms(), {U: problem.fields[i]})))
    terms = [FieldTerms(*(sum(same, ZERO) for same in zip(*each, strict=True))) for each in parts]

    written = [rates.rate(problem, i) for i in range(count)]
    simplices = joint.simplices if joint else ()
    solutes = (pair for each in simplices for pair in zip(each.fields, each.solutes, strict=True))
    traces = [i for i, solute in solutes if solute.is_degenerate]
    traces += [i for i, each in treatments.items() if each.degeneracy]
    mobility, linear_mobility = _mobilities(blocks, treatments, is_implicit=is_implicit)
    system = System(
        fields=problem.fields,
        gradients=tuple(each.relative for each in problem.interactions),
        forces=tuple(rates.force(problem, i, each.slope) for i, each in enumerate(terms)),
        rates=tuple(rate + each.diffusion for rate, each in zip(written, terms, strict=True)),
        mobility=mobility,
        linear_mobility=linear_mobility,
        energy_densities=(sum((t.density for t in terms), ZERO), rates.energy_at_walls(problem)),
        curvatures=tuple(each.curvature for each in terms),
        metric=metric,
        restoring={
            i: each.restoring(is_whole=i in blocks.alone)
            for i, each in treatments.items()
            if is_implicit
        },
        simplices=simplices,
        may_be_traces=frozenset(traces),
    )
    return Equations(system, terms, [dynamics_of(each)[1] for each in written], constant)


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
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], *, is_implicit: bool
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
    return mobility, linear

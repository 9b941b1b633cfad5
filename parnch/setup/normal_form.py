"""The fields as the components that a scheme steps, with a split and scales for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parnch.expressions.matrices import rounded
from parnch.expressions.quantities import LINEAR_MOBILITY, TIME, each_of
from parnch.expressions.system import System
from parnch.expressions.tree import ZERO, Numbers, substitute_in_all
from parnch.planning.basis import Basis, Split, normal_basis
from parnch.problem.gradients import leading
from parnch.setup.blocks import Blocks
from parnch.setup.scalar.block import ScalarTreatment
from parnch.setup.system import Equations, equations_of
from parnch.stepping.scheme import Scheme

_ALIKE = 100  # Fields whose energies differ by no more than this factor may share components.


@dataclass(frozen=True, eq=False)
class CurvatureBound:
    """Gives the F'' that each component meets, from the largest of the system's `curvatures`."""

    basis: Basis
    constant: Numbers
    """The part of the Jacobian that those leave out."""
    of_diffusion: Numbers
    """What each component needs for the diffusion that logarithms have become."""
    is_implicit: bool

    def __call__(self, largest: Sequence[float]) -> Sequence[float]:
        if self._changes_nothing:
            return largest
        if not np.isfinite(largest).all():
            return [np.inf] * len(largest)
        if self.is_implicit:  # The constant part is in its typical curvature.
            return self.basis.largest_in_block(self.basis.bound(np.diag(largest))).tolist()
        bounds = self.basis.bound(np.diag(largest) + self.constant)
        return (np.maximum(bounds, 0) + self.of_diffusion).tolist()

    @cached_property
    def _changes_nothing(self) -> bool:
        """It is called at every adaptive step, which counts on tiny grids."""
        are_fields = all(len(block) == 1 for block in self.basis.blocks)
        return are_fields and not (self.constant.any() or self.of_diffusion.any())


@dataclass(frozen=True, eq=False)
class NormalForm:
    """It is plain data. Some of it comes from LAPACK, so all ranks have to use that of one rank."""

    equations: Equations
    basis: Basis
    splits: tuple[Split, ...]
    """The usual one of each component."""
    curvatures_of: CurvatureBound
    curvatures: Numbers
    """A typical F'' that each component meets in this scheme,"""
    concavities: Numbers
    """and its largest −F'' between the phases, as far as the scalar method knows that."""
    cross_curvatures: Numbers
    """[a, b] is the largest size of that entry of the pointwise force's Jacobian."""
    sizes: Numbers
    """A typical |u| of each field,"""
    rounding_levels: Numbers
    """and the |u| whose round-off the force on it has."""
    mobility_contrast: float
    is_driven: bool
    """Whether something beside the energy and the noise moves the fields."""
    is_degenerate: bool
    """Whether a mobility vanishes at a bound."""

    @property
    def system(self) -> System:
        return self.equations.system


def normal_form(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], scheme: Scheme
) -> NormalForm:
    problem, joint, is_implicit = blocks.problem, blocks.joint, scheme.is_implicit
    equations = equations_of(blocks, treatments, is_implicit=is_implicit)
    system, count = equations.system, len(problem.fields)
    basis = _basis(blocks, system, is_implicit=is_implicit)
    of_diffusion, of_iteration, levels = np.zeros((3, count))
    if joint:
        of_diffusion = joint.curvature_of_diffusion(basis, system.linear_mobility)
        levels = joint.rounding_levels(np.diagonal(system.metric))
    if joint and is_implicit:
        of_iteration = np.maximum(joint.curvature_of_iteration(basis, blocks.groups), of_diffusion)
    bound = CurvatureBound(basis, equations.constant_curvatures, of_diffusion, is_implicit)

    own, concave = np.zeros((2, count))
    for i, each in treatments.items():
        own[i] = system.metric[i, i] if is_implicit else each.stabilised_curvature
        concave[i] = max(-each.block.exact.least_curvature, 0.0)
        levels[i] = max(each.rounding_level, 0 if i in blocks.alone else levels[i])
    curvatures = np.maximum(
        basis.bound(np.diag(own)), of_iteration if is_implicit else basis.curvatures
    )

    kappas = np.zeros(count) if is_implicit else _kappas(blocks, system, bound, own, scheme)
    contrasts = [each.mobility.contrast for each in blocks.scalars.values() if each.mobility]
    is_driven = TIME.value in problem.written_density.names | problem.walls.energy.names
    is_driven |= any(each is not ZERO for each in (*equations.sources, *problem.written_activities))
    is_driven |= bool(problem.walls.reservoirs)
    is_driven |= any(each is not ZERO for each in (*problem.body_force, *problem.imposed_velocity))
    return NormalForm(
        equations,
        basis,
        splits=tuple(map(Split, kappas.tolist(), basis.mobilities.tolist())),
        curvatures_of=bound,
        curvatures=basis.largest_in_block(curvatures),
        concavities=basis.largest_in_block(basis.bound(np.diag(concave))),
        cross_curvatures=joint.largest_entries(basis) if joint else np.zeros((count, count)),
        sizes=np.abs(blocks.wells).max(axis=1),
        rounding_levels=levels,
        mobility_contrast=max([*contrasts, joint.mobility.contrast if joint else 1.0]),
        is_driven=is_driven,
        is_degenerate=any(each.degeneracy for each in treatments.values())
        or any(each.is_degenerate for simplex in system.simplices for each in simplex.fractions),
    )


def _basis(blocks: Blocks, system: System, *, is_implicit: bool) -> Basis:
    """The implicit scheme needs its penalty, which is a multiple of the metric, to be diagonal."""
    gradients, dynamics = leading(blocks.problem.interactions), np.array(blocks.problem.dynamics)
    matrices = (system.metric, gradients) if is_implicit else (gradients, system.metric)
    kinds = [
        _kind_of_motion(blocks, system, i, is_implicit=is_implicit) for i in range(len(dynamics))
    ]
    may_mix = (dynamics[:, None] == dynamics) & [[a == b for a in kinds] for b in kinds]
    if not is_implicit:  # The errors of a field would swamp another that has far less energy.
        energies = np.diagonal(system.metric) * np.ptp(blocks.wells, axis=1) ** 2
        may_mix &= np.maximum.outer(energies, energies) <= _ALIKE * np.minimum.outer(
            energies, energies
        )
    for i in () if is_implicit else system.may_be_traces:
        may_mix[i] = may_mix[:, i] = False
    return normal_basis(system.linear_mobility, matrices, system.metric, may_mix)


def _kind_of_motion(blocks: Blocks, system: System, i: int, *, is_implicit: bool) -> object:
    """Only fields that have the same may share components. In z, those of a simplex have to."""
    agitated = system.agitation.blocks if system.agitation else ()
    is_bound_up = is_implicit and any(i in each.fields for each in system.simplices)
    if (system.is_immobile(i) or i in blocks.problem.with_operators) and not is_bound_up:
        return i
    return system.paces[i], next((each for each in agitated if i in each), None)


def _kappas(
    blocks: Blocks, system: System, bound: CurvatureBound, own: Numbers, scheme: Scheme
) -> Numbers:
    """A κ that the case gives is that of each field. The default holds the typical states.

    `own` are the curvatures that the scalar method finds.
    """
    given, alone = blocks.problem.case.time.kappa, sorted(blocks.alone)
    if given is not None:
        return bound.basis.bound(given * np.eye(len(own)))
    largest = own
    if blocks.joint:
        names, usual = each_of(LINEAR_MOBILITY, len(own)), np.diagonal(system.linear_mobility)
        trees = substitute_in_all(system.curvatures, dict(zip(names, usual.tolist(), strict=True)))
        largest = blocks.joint.largest(trees)
        largest[alone] = own[alone]
    kappas = scheme.kappa_factor * np.maximum(bound(largest.tolist()), 0)
    is_exact = [blocks.alone.issuperset(block) for block in bound.basis.blocks]
    return np.where(is_exact, kappas, rounded(kappas))

"""The plans of the implicit scheme. Their state is not u, but z = F'(u) + σu.

The shift σ makes z an increasing function of u, and every real z gives one v within the bounds: the
*resolvent*, which is found point by point. At an obstacle, z goes on while v stays. Either way,
z − σv is the force F'(v), and it is known without ever dividing by a tiny distance from a bound.
So the rate is a tame function of z, however large F'' is.

Only the stiff part of F' is in z, and each block of fields has the resolvent that suits it:
`scalar_resolvent` or `simplex_resolvent`. A field with no stiff part has z = σu. For several
fields, σu stands for σ·metric·u over the metric's own size, and the state is Rᵀz.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parnch.expressions import Expression, Name, apply, symbol
from parnch.expressions.masking import confined, filled
from parnch.expressions.matrices import product
from parnch.expressions.operators import explicit, pore_mean
from parnch.expressions.quantities import (
    FILLING,
    SHIFT,
    STATE,
    Correction,
    Numbered,
    U,
    each_of,
    kind_of,
    numbered,
    per_pore,
)
from parnch.expressions.system import Fraction, Restoring, Simplex, System
from parnch.expressions.terms import as_line
from parnch.expressions.tree import ZERO, Numbers, combination, largest_of, substitute_in_all, times
from parnch.planning import scalar_resolvent
from parnch.planning.basis import Basis, Split
from parnch.planning.damping import Damping
from parnch.planning.plan import Carried, Plan, Result
from parnch.planning.reactions import SourceJacobian, conserved_sums, source_jacobian
from parnch.planning.scheduling import LARGEST_GROUP, schedule
from parnch.planning.splitting import (
    LinearPart,
    SplitEquation,
    Splitter,
    Trees,
    as_stiffness,
    moves_mean,
    numbered_results,
    summary,
)
from parnch.planning.transforms import Transforms

if TYPE_CHECKING:
    from parnch.planning.masked import PoreBalance, Refills

SHORT_WINDOW, LONG_WINDOW = 2, 8
# Up to so many values in all the fields together, arrays are kept that only save time. The long
# window then takes 0.8 GB more.
MOST_VALUES = 2**23


class Held(IntEnum):
    """How much of the pointwise force z holds beside σu, from the least to the most."""

    NOTHING = auto()
    BOUNDS = auto()  # The mobility vanishes at every end, which leaves only obstacles.
    PART_OF_FORCE = auto()
    WHOLE_FORCE = auto()


@dataclass(frozen=True)
class ImplicitEquation(SplitEquation):
    """Its `plan` takes ẑ to v̂ and the rate of v. The weight and the stiffness have no κ."""

    start: Plan
    """It takes û to ẑ, and finds the range of u."""
    observation: Plan
    """It takes a state to the field that is reported, with that field's range and energy."""
    forces: tuple[Expression, ...]
    """The force that z holds for each of the `fields`."""
    held: tuple[Held, ...]
    """For each component."""
    is_transformed: tuple[bool, ...]
    """Whether each component's v̂ is found by a transform. If not, it is ẑ/σ."""
    restoring: Mapping[int, Restoring]
    simplices: tuple[Simplex, ...]
    intervals: tuple[int, ...]
    """The other fields that have bounds."""
    sources: SourceJacobian
    conserved: tuple[Numbers, ...]
    """The weights of the fields, in sums whose means stay as they are in spite of the sources."""
    window: int
    """Anderson's acceleration goes back over so many iterates."""
    coefficients_vary: bool
    """Whether the linear part has only the largest value of some derivative's coefficient."""
    balance: PoreBalance | None
    refills: Refills | None
    """These two are for a mask."""

    def fillings(self, means: ArrayLike) -> dict[Name, float]:
        """What the solid has of each field, given the means of the components."""
        of_fields = product(self.basis.matrix, np.reshape(means, (-1, 1))).ravel().tolist()
        return {Numbered(FILLING.value, i): each for i, each in enumerate(of_fields)}

    @property
    def is_bounded(self) -> bool:
        return bool(self.simplices or self.intervals)

    @property
    def is_degenerate(self) -> bool:
        """Whether z holds bounds, and no other force."""
        return max(self.held) is Held.BOUNDS

    @property
    def iteration_arrays(self) -> tuple[int, int]:
        """How many iterates and defects are kept."""
        return self.window + 1, max(self.window, 1)


class Resolvents:
    """Those of all the fields of a system. Each block of components has one shift."""

    def __init__(self, system: System, basis: Basis) -> None:
        self._system = system
        shifts = [numbered(SHIFT, block[0]) for block in basis.blocks]
        sizes = basis.curvatures.tolist()
        self._shifts = [
            shift * (float(system.metric[i, i]) / sizes[i]) for i, shift in enumerate(shifts)
        ]
        self._scales = [shift / size for shift, size in zip(shifts, sizes, strict=True)]
        self._simplices = []
        for simplex in system.simplices:
            from parnch.planning.simplex_resolvent import SimplexResolvent

            scale = self._scales[simplex.fields[0]]
            self._simplices.append(SimplexResolvent(simplex, system.metric, scale))
        self.intervals = tuple(
            i
            for i, each in system.restoring.items()
            if any(math.isfinite(end.bound) for end in each.ends)
        )

    def resolved(
        self, z: Trees, earlier: Mapping[int, Expression] = {}
    ) -> tuple[list[Expression], list[Expression]]:
        """For each field: v, and the force by which its degenerate ends hold that in.

        Some fields may have an `earlier` v to start from.
        """
        found = {i: (z[i] / shift, ZERO) for i, shift in enumerate(self._shifts)}
        for i, restoring in self._system.restoring.items():
            own = restoring, z[i], self._shifts[i]
            found[i] = (
                scalar_resolvent.resolvent(*own, earlier.get(i)),
                scalar_resolvent.reaction(*own),
            )
        for simplex in self._simplices:
            found |= simplex.resolved(z)
        return [v for v, _ in found.values()], [reaction for _, reaction in found.values()]

    def z_of(self, u: Trees) -> list[Expression]:
        found = {i: shift * u[i] for i, shift in enumerate(self._shifts)}
        for i, restoring in self._system.restoring.items():
            found[i] = scalar_resolvent.z_of(restoring, u[i], self._shifts[i])
        for simplex in self._simplices:
            found |= simplex.z_of(u)
        return list(found.values())

    def only_logarithms(self, z: Trees) -> Iterator[tuple[Fraction, Expression]]:
        """See `SimplexResolvent.only_logarithm`."""
        return filter(None, (each.only_logarithm(z) for each in self._simplices))

    def forces(self, z: Trees, v: Trees) -> list[Expression]:
        rows = zip(z, self._scales, self._system.metric, strict=True)
        return [each - scale * combination(row, v) for each, scale, row in rows]

    def with_means_corrected(self, v: Trees) -> list[Expression]:
        """The numbers of the solvents count on from the last field."""
        found = {i: each + symbol(Numbered(Correction.ADDED, i)) for i, each in enumerate(v)}
        for i in self.intervals:
            found[i] = scalar_resolvent.with_mean_corrected(v[i], self._system.restoring[i].ends, i)
        for number, simplex in enumerate(self._simplices, len(v)):
            found |= simplex.with_means_corrected(v, number)
        return list(found.values())


def implicit_equation(
    system: System, basis: Basis, walls: tuple[bool, ...], points: int, *, in_plane: bool = False
) -> ImplicitEquation:
    """On so many `points`. `in_plane` says whether the engine has that parity; see `plan`."""
    count, transforms = len(system.fields), Transforms(walls, in_plane=in_plane)
    resolvents, held = Resolvents(system, basis), _held(system, basis)
    unknowns = each_of(U, count)
    if system.mask:
        from parnch.planning import masked

        unknowns = [a + b for a, b in zip(unknowns, masked.offsets(count), strict=True)]
    z = times(basis.inverse.T, unknowns)
    has_room = points * count <= MOST_VALUES
    kept = {
        i: Carried(i)
        for i, each in system.restoring.items()
        if has_room and scalar_resolvent.has_logarithms(each)
    }
    roots, reactions = resolvents.resolved(z, {i: symbol(name) for i, name in kept.items()})
    v = filled(roots) if system.mask else roots
    # The coefficients of a real field have room for parts that no point shows. Reactions that are
    # worked out at the points do not damp those, as their Jacobian would say. So the fields that
    # react are always transformed, which drops those parts.
    sources = source_jacobian(system)
    reacting = {a for entry in sources.varying for i in entry for a in basis.blocks[i]}
    damping = Damping(system, basis, is_implicit=True)
    reacting |= set(range(count)) if damping.may_grow or system.mask else set()
    is_transformed = tuple(kind is not Held.NOTHING or a in reacting for a, kind in enumerate(held))
    state = [
        transforms.modes(explicit(each) if a in reacting else each)
        for a, each in enumerate(times(basis.inverse, v))
    ]
    own = zip(v, times(basis.matrix, state), is_transformed, strict=True)
    transforms.know({field: modes for field, modes, is_known in own if is_known})
    splitter = Splitter(system, basis, transforms, v, state)
    parts, balance = _linear_parts(system, basis, splitter, damping), None
    if system.mask:
        forces = [
            ZERO if kind in (Held.NOTHING, Held.BOUNDS) else force - reaction
            for kind, force, reaction in zip(
                held, resolvents.forces(z, roots), reactions, strict=True
            )
        ]
        at_points = masked.MaskedRates(system, splitter, v, forces, reactions)
        rates, balance = at_points.in_components(basis, transforms)
    else:
        smooth = _smooth_forces(system, basis, splitter, is_transformed, v)
        in_z = _InZ(held, reactions, list(resolvents.only_logarithms(z)))
        rates = _rates(basis, transforms, splitter, parts, state, smooth, in_z)
    at_modes = numbered_results(Result.COEFFICIENTS, state) | numbered_results(Result.RATE, rates)
    at_modes |= numbered_results(Result.WEIGHT, (part.weight for part in parts))
    at_modes |= numbered_results(Result.STIFFNESS, (part.stiffness for part in parts))
    watched = numbered_results(Result.CURVATURE, system.curvatures) | sources.watched()
    watched |= damping.watched()
    trees = [confined(each, system.fields) if system.mask else each for each in watched.values()]
    watched = dict(zip(watched, system.with_fields(trees, v), strict=True))
    watched |= {name: roots[i] for i, name in kept.items()}
    results = summary(system, v, [], transforms, watched)
    plan = schedule(transforms, results, at_modes, LARGEST_GROUP * count)

    # Other plans have no earlier v, and no offsets.
    z = times(basis.inverse.T, each_of(U, count))
    v = resolvents.resolved(z)[0]
    maps = _Maps(system, basis, resolvents, walls, plan.group_size)
    kept_by_dynamics = (
        i
        for i, each in enumerate(splitter.dynamics)
        if (not moves_mean(each) or system.is_immobile(i)) and not system.has_reservoir(i)
    )
    return ImplicitEquation(
        plan,
        parts,
        basis,
        system.quadratics,
        tuple(filled(v) if system.mask else v),
        splitter.filters,
        splitter.immobile,
        start=maps.start(),
        observation=maps.observation(v),
        forces=tuple(resolvents.forces(z, v)),
        held=held,
        is_transformed=is_transformed,
        restoring=system.restoring,
        simplices=system.simplices,
        intervals=resolvents.intervals,
        sources=sources,
        conserved=tuple(conserved_sums(system, kept_by_dynamics)),
        window=_window(system, basis, damping, held, len(resolvents.intervals), has_room=has_room),
        coefficients_vary=damping.varies,
        balance=balance,
        refills=masked.refills(count, walls) if system.mask else None,
    )


class _InZ(NamedTuple):
    """What is known of the forces that z holds."""

    held: tuple[Held, ...]
    reactions: Trees
    only_logarithms: list[tuple[Fraction, Expression]]


def _rates(
    basis: Basis,
    transforms: Transforms,
    splitter: Splitter,
    parts: Sequence[LinearPart],
    state: Trees,
    smooth: Trees,
    in_z: _InZ,
) -> list[Expression]:
    """The coefficients of those of the components, in a box without a mask."""
    forces, held, zeros = list(map(transforms.modes, smooth)), in_z.held, [ZERO] * len(state)
    # A degenerate mobility cannot carry the force that holds v at its end, so the largest one does.
    carried = list(map(transforms.modes, times(basis.matrix.T, in_z.reactions)))
    # One transform of a solvent's force then does for the reactions of all its solutes.
    of_solvent = {
        a: float(weight) * transforms.modes(force)
        for solvent, force in in_z.only_logarithms
        for a, weight in enumerate(product(np.array([solvent.gradient]), basis.matrix)[0])
        if all(solvent.gradient[i] for i in basis.blocks[a])
    }
    for a, block in enumerate(basis.blocks):
        whole = numbered(STATE, a) - numbered(SHIFT, block[0]) * state[a]
        if held[a] is Held.BOUNDS:
            carried[a] = whole
        elif a in of_solvent:
            forces[a], carried[a] = forces[a] + of_solvent[a], whole - of_solvent[a]
        elif held[a] is not Held.NOTHING:
            forces[a] += whole - carried[a]
    return [
        -weight * (stiffness * state[a] + term) - parts[a].weight * carried[a]
        for a, (weight, stiffness, term) in enumerate(splitter.factored(zeros, forces, zeros))
    ]


class _Maps(NamedTuple):
    """Makes the plans that go between u and z."""

    system: System
    basis: Basis
    resolvents: Resolvents
    walls: tuple[bool, ...]
    largest_group: int

    def start(self) -> Plan:
        u = times(self.basis.matrix, each_of(U, len(self.system.fields)))
        return self._plan(times(self.basis.matrix.T, self.resolvents.z_of(u)), u, [])

    def observation(self, v: Trees) -> Plan:
        """In a mask, one with bounds finds each field's `PoreMean`, and corrects each pore."""
        system, components = self.system, each_of(U, len(v))
        if not (system.simplices or self.resolvents.intervals):
            fields = times(self.basis.matrix, components)
            return self._plan(components, fields, system.energy_densities)
        fields, averaged = self.resolvents.with_means_corrected(v), []
        if system.mask:
            names = set[Name]().union(*(each.names for each in fields))
            own = [symbol(name) for name in names if isinstance(kind_of(name), Correction)]
            fields = averaged = filled(substitute_in_all(fields, {c: per_pore(c) for c in own}))
        components = times(self.basis.inverse, fields)
        return self._plan(components, fields, system.energy_densities, averaged)

    def _plan(
        self, results: Trees, fields: Trees, densities: Iterable[Expression], averaged: Trees = ()
    ) -> Plan:
        """For the coefficients of some results, and for the ranges and the energy of fields."""
        own = Transforms(self.walls)
        for each in averaged:
            own.points(pore_mean(each))
        coefficients = numbered_results(Result.COEFFICIENTS, map(own.modes, results))
        at_points = summary(self.system, fields, densities, own)
        return schedule(own, at_points, coefficients, self.largest_group)


def _window(
    system: System,
    basis: Basis,
    damping: Damping,
    held: tuple[Held, ...],
    intervals: int,
    *,
    has_room: bool,
) -> int:
    """Degenerate scalars gain from one only on faces or in a flow. A long one pays if it is hard.

    That is where the iteration's linear part misses a mobility or another coefficient that varies,
    a flow, a reservoir, or a force between blocks. But an iterate takes two arrays for each field.
    """
    if max(held) is Held.BOUNDS and intervals == len(held) and not (system.on_faces or system.flow):
        return 0
    mobility_varies = any(entry.names for row in system.mobility for entry in row)
    varies = mobility_varies or damping.varies or system.flow
    is_hard = (
        varies or any(map(system.has_reservoir, range(len(held)))) or len(set(basis.blocks)) > 1
    )
    return LONG_WINDOW if is_hard and has_room else SHORT_WINDOW


def _held(system: System, basis: Basis) -> tuple[Held, ...]:
    """The z of a component holds what that of any field in its block does."""
    of_field = [Held.NOTHING] * len(system.fields)
    for i, each in system.restoring.items():
        is_whole = each.is_whole and basis.blocks[i] == (i,)
        of_field[i] = Held.WHOLE_FORCE if is_whole else Held.PART_OF_FORCE
        if each.is_only_bounds:
            of_field[i] = Held.BOUNDS
    for simplex in system.simplices:
        is_degenerate = all(each.is_degenerate for each in simplex.fractions)
        for i in simplex.fields:
            of_field[i] = Held.BOUNDS if is_degenerate else Held.PART_OF_FORCE
    return tuple(max(of_field[i] for i in block) for block in basis.blocks)


def _smooth_forces(
    system: System, basis: Basis, splitter: Splitter, is_transformed: Sequence[bool], v: Trees
) -> list[Expression]:
    """Those on the components."""
    forces = [
        _smooth_force(system, i, is_transformed, splitter.dynamics[i]) + stiff
        for i, stiff in enumerate(system.stiff_forces)
    ]
    return times(basis.matrix.T, system.with_fields(forces, v))


def _smooth_force(
    system: System, i: int, is_transformed: Sequence[bool], dynamics: Expression
) -> Expression:
    """The force on a field that z does not hold.

    One that is linear, as a mixture's is, shares the transforms of v, if v has any. Its constant
    part would need a transform of its own, but it drives nothing if μ leaves the mean alone.
    """
    if line := as_line(system.forces[i], system.fields):
        gradient, offset = line
        are_transformed = all(is_transformed[j] for j in np.flatnonzero(gradient).tolist())
        if are_transformed and not (offset and moves_mean(dynamics)):
            return combination(gradient, system.fields)
    return explicit(system.forces[i])


def _linear_parts(
    system: System, basis: Basis, splitter: Splitter, damping: Damping
) -> tuple[LinearPart, ...]:
    """Those by which the iteration divides. One stiffness for a block leaves its traces unmixed."""
    parts, own = [], splitter.of_kernels
    for a, (block, mobility) in enumerate(
        zip(basis.blocks, basis.mobilities.tolist(), strict=True)
    ):
        alike = block if system.may_be_traces.intersection(block) else [a]
        flow, of_kernels = damping.of_flow[a], largest_of(own[b] for b in alike)
        weight = splitter.paces_taken[a] * mobility * splitter.dynamics[a] + flow.of_mu
        stiffness = of_kernels + damping.of_forces[a]
        stiffness += damping.of_mobility[a] * apply("maximum", stiffness, 0)
        rate = damping.of_sources[a] + flow.of_kernels * abs(of_kernels)
        stiffness += as_stiffness(rate, weight)
        parts.append(splitter.linear_part(a, weight, stiffness, Split(0.0, mobility), damping))
    return tuple(parts)

"""The plans of the implicit scheme for coupled fields. `parnch.planning.implicit` has the idea.

Here z = F'(u) + σCu holds only that part of F' which keeps the fields within their bounds: the
logarithms and the obstacles. C is the system's metric. The rest of F is smooth, and the iteration
takes it as it comes.

Each fraction p of a simplex has y = θ·ln p + s·p, which gives p through Wright's ω. A field's z is
its fraction's y less the solvent's. So the resolvent has just one unknown however many fields there
are: the solvent's y, which makes the fractions add up.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, apply, derivative, symbol
from parnch.expressions.operators import explicit
from parnch.expressions.quantities import STATE, Numbered, Transfer, U
from parnch.expressions.roots import UNKNOWN, omega, root
from parnch.expressions.system import Fraction, Simplex, System
from parnch.expressions.tree import Operand, as_tree, clipped, combination
from parnch.planning.basis import Basis
from parnch.planning.coupled import (
    Trees,
    each_of,
    factored,
    kernel_parts,
    outputs,
    quadratic_form,
    ranged,
    times,
    typical_curvatures,
    with_fields,
)
from parnch.planning.implicit import ROUND_OFF, SHIFT, ImplicitEquation, plan_to_modes
from parnch.planning.plan import Output
from parnch.planning.scheduling import LARGEST_GROUP, schedule
from parnch.planning.splitting import LinearPart, Split, summary
from parnch.planning.transforms import ZERO, Transforms

_HALLEY = 3e4


class _Resolved(NamedTuple):
    """For each field: v, and the force by which the degenerate ends hold it in."""

    fields: list[Expression]
    reactions: list[Expression]


def implicit_system(
    system: System, basis: Basis, walls: tuple[bool, ...], *, in_plane: bool
) -> ImplicitEquation:
    """The state is Rᵀz, and each block of components has one shift."""
    count, transforms = len(system.fields), Transforms(walls, in_plane=in_plane)
    shifts = [each_of(SHIFT, count)[block[0]] for block in basis.blocks]
    z = times(basis.inverse.T, each_of(U, count))
    # With these, each field has z = F' + scale·Σ metric·v.
    scales = [
        each / c for each, c in zip(shifts, typical_curvatures(system, basis).tolist(), strict=True)
    ]
    v, reactions = _resolvent(system, z, scales)

    state = list(map(transforms.modes, times(basis.inverse, v)))
    if system.simplices:
        transforms.known = dict(zip(v, times(basis.matrix, state), strict=True))
    held = [z - shift * w for z, shift, w in zip(each_of(STATE, count), shifts, state, strict=True)]
    fractions = [each for simplex in system.simplices for each in simplex.fractions]
    solves_for_slope = not fractions or not all(each.is_degenerate for each in fractions)
    # A degenerate mobility cannot carry the force that holds v at its end, so the largest one does.
    carried = held
    if solves_for_slope:
        carried = list(map(transforms.modes, times(basis.matrix.T, reactions)))
    forces = [
        smooth + (force - reaction if fractions and force is not reaction else ZERO)
        for smooth, force, reaction in zip(
            _smooth_forces(system, basis, transforms, v), held, carried, strict=True
        )
    ]
    equations = factored(system, basis, transforms, v, state, forces, [ZERO] * count)
    parts = tuple(
        LinearPart(mobility * flow_symbol, stiffness, flow_symbol, Split(0.0, mobility))
        for mobility, flow_symbol, stiffness in zip(
            basis.mobilities.tolist(),
            system.flow_symbols,
            _stiffnesses(system, basis, state),
            strict=True,
        )
    )
    rates = [
        -weight * (stiffness * w + term) - part.weight * reaction
        for (weight, stiffness, term), w, part, reaction in zip(
            equations, state, parts, carried, strict=True
        )
    ]
    at_modes = outputs(Output.COEFFICIENTS, state) | outputs(Output.RATE, rates)
    at_modes |= outputs(Output.WEIGHT, [part.weight for part in parts])
    at_modes |= outputs(Output.STIFFNESS, [part.stiffness for part in parts])
    watched = outputs(Output.CURVATURE, with_fields(system, system.curvatures, v))
    at_points = summary(ranged(system, v), [], transforms, watched)
    plan = schedule(transforms, at_points, at_modes, LARGEST_GROUP * count)

    u = times(basis.matrix, each_of(U, count))
    observed = _with_means_mended(system, v) if fractions else u
    densities = with_fields(system, system.energy_densities, observed)
    first_z = times(basis.matrix.T, _z_of(system, u, scales))
    shown = times(basis.inverse, observed) if fractions else each_of(U, count)
    bounded = {i for simplex in system.simplices for i in simplex.fields}
    return ImplicitEquation(
        plan,
        parts,
        start=plan_to_modes(
            outputs(Output.COEFFICIENTS, first_z), ranged(system, u), [], walls, plan.group_size
        ),
        observation=plan_to_modes(
            outputs(Output.COEFFICIENTS, shown),
            ranged(system, observed),
            densities,
            walls,
            plan.group_size,
        ),
        fields=tuple(v),
        forces=tuple(
            each - scale * combination(row, v)
            for each, scale, row in zip(z, scales, system.metric.tolist(), strict=True)
        ),
        is_bounded=bool(fractions),
        solves_for_slope=solves_for_slope,
        simplices=system.simplices,
        free=frozenset(a for a, block in enumerate(basis.blocks) if bounded.isdisjoint(block)),
        basis=basis,
        quadratic_form=quadratic_form(system, basis),
    )


def _stiffnesses(system: System, basis: Basis, state: Trees) -> list[Expression]:
    """Those by which the iteration divides. One for a whole block leaves its fields unmixed."""
    own = kernel_parts(system, basis, state)[0]
    return [
        reduce(partial(apply, "maximum"), dict.fromkeys(own[b] for b in block))
        if set(block) & set(system.may_be_traces)
        else own[a]
        for a, block in enumerate(basis.blocks)
    ]


def _smooth_forces(
    system: System, basis: Basis, transforms: Transforms, v: Trees
) -> list[Expression]:
    """The coefficients of the slopes and the corrections, for each component.

    Slopes that are linear, as a mixture's are, share the transforms of v. Their constant part would
    need one of its own, but it drives nothing if the flow leaves the mean alone.
    """
    keeps_means = all(flow.names for flow in system.flow_symbols)
    slopes = list(map(explicit, system.slopes))
    if system.simplices and keeps_means and not any(each.names for each in system.curvatures):
        rows = [[derivative(slope, u.value) for u in system.fields] for slope in system.slopes]
        names = {u.value for u in system.fields}
        if all(each.names <= names for each in system.slopes) and not any(
            e.names for row in rows for e in row
        ):
            slopes = times(np.array([[each.number for each in row] for row in rows]), system.fields)
    whole = [slope + each for slope, each in zip(slopes, system.corrections, strict=True)]
    return list(map(transforms.modes, times(basis.matrix.T, with_fields(system, whole, v))))


def _resolvent(system: System, z: Trees, scales: Trees) -> _Resolved:
    """The v that belongs to z."""
    sizes = np.diagonal(system.metric).tolist()
    fields = [each / (scale * size) for each, scale, size in zip(z, scales, sizes, strict=True)]
    reactions = [ZERO] * len(z)
    for simplex in system.simplices:
        s, solvent = _shift_of(system, simplex, scales), simplex.solvent
        slopes = [p.gradient[i] for i, p in zip(simplex.fields, simplex.solutes, strict=True)]
        differences = [
            z[i] / slope + s * (p.offset - (solvent.offset if solvent else 0))
            for i, p, slope in zip(simplex.fields, simplex.solutes, slopes, strict=True)
        ]
        y = _solvent_y(simplex, differences, s) if solvent else ZERO
        for i, p, slope, difference in zip(
            simplex.fields, simplex.solutes, slopes, differences, strict=True
        ):
            found = clipped(
                _fraction(p, difference + y, s), -math.inf, simplex.total if solvent else math.inf
            )
            fields[i] = (found - p.offset) / slope
            reactions[i] = slope * (_reaction(p, difference + y) - _reaction(solvent, y))
    return _Resolved(fields, reactions)


def _shift_of(system: System, simplex: Simplex, scales: Trees) -> Expression:
    """s. Within a simplex, the metric is a multiple of the sum of ∇p·∇pᵀ over its fractions."""
    i = simplex.fields[0]
    return scales[i] * (
        float(system.metric[i, i]) / sum(p.gradient[i] ** 2 for p in simplex.fractions)
    )


def _strength(fraction: Fraction) -> float:
    """The logarithm of a degenerate end is a diffusion, which leaves only an obstacle here."""
    return 0.0 if fraction.is_degenerate else fraction.strength


def _y_of(fraction: Fraction, p: Operand, s: Expression) -> Expression:
    return _strength(fraction) * apply("log", p) + s * p


def _fraction(fraction: Fraction, y: Expression, s: Expression) -> Expression:
    """The inverse of `_y_of`."""
    if not (theta := _strength(fraction)):
        return apply("maximum", y / s, 0)
    return theta / s * omega(y / theta + apply("log", s / theta))


def _reaction(fraction: Fraction | None, y: Expression) -> Expression:
    return apply("minimum", y, 0) if fraction and fraction.is_degenerate else ZERO


def _solvent_y(simplex: Simplex, differences: Trees, s: Expression) -> Expression:
    """The sum of the fractions is convex in it, so Halley's method comes down to it from above."""
    pairs = list(zip(simplex.fractions, [*differences, ZERO], strict=True))
    excess, steepness, bend = as_tree(-simplex.total), ZERO, ZERO
    for fraction, difference in pairs:
        p, theta = _fraction(fraction, difference + UNKNOWN, s), _strength(fraction)
        excess += p
        softness = 1 / (theta + s * p)
        steepness += p * softness if theta else (p > 0) / s
        bend += theta * (p * softness) * softness * softness

    def where_each_is(p: float) -> list[Expression]:
        return [_y_of(fraction, p, s) - difference for fraction, difference in pairs]

    least = partial(reduce, partial(apply, "minimum"))
    low, high = (least(where_each_is(simplex.total / each)) for each in (len(pairs) + 1, 1))
    # The first bound is close in a phase that is nearly pure, and this one in a mixed state.
    start = least([high, sum(where_each_is(simplex.total / len(pairs)), ZERO) / len(pairs)])
    # A third-order method may stop after a much longer move, unless an obstacle makes a kink.
    size = _HALLEY * min(map(_strength, simplex.fractions)) or s * simplex.total
    return root(excess, steepness - excess * bend / (2 * steepness), start, (low, high), size)


def _z_of(system: System, u: Trees, scales: Trees) -> list[Expression]:
    """A fraction that is lost in a Fourier series' round-off counts as that round-off."""
    z = [
        scale * combination(row, u)
        for scale, row in zip(scales, system.metric.tolist(), strict=True)
    ]
    for simplex in system.simplices:
        for fraction in simplex.fractions:
            # Without a solvent, the fraction's size is that at which its curvature is typical.
            size = (
                simplex.total
                if simplex.solvent
                else fraction.strength / _shift_of(system, simplex, [as_tree(1)] * len(u)).number
            )
            p = apply("maximum", fraction.amount(u), ROUND_OFF * size)
            for i in simplex.fields:
                z[i] += fraction.gradient[i] * _strength(fraction) * apply("log", p)
    return z


def _with_means_mended(system: System, v: Trees) -> list[Expression]:
    """v, moved within its bounds by the numbers of `Transfer`, on which its means depend linearly.

    A field's fraction has that field's number, and the solvents count on from the last field.
    """

    def setting(kind: Transfer, number: int) -> Expression:
        return symbol(Numbered(kind, number))

    mended = [each + setting(Transfer.ADDED, i) for i, each in enumerate(v)]
    for number, simplex in enumerate(system.simplices):
        numbers = [*simplex.fields, len(v) + number]
        amounts = [apply("maximum", each.amount(v), 0) for each in simplex.fractions]
        taken = [setting(Transfer.TAKEN, i) * p for i, p in zip(numbers, amounts, strict=False)]
        for i, fraction, p, lost in zip(
            simplex.fields, simplex.solutes, amounts, taken, strict=False
        ):
            p = p - lost + setting(Transfer.ADDED, i)
            if simplex.solvent:
                p = apply(
                    "minimum", p + setting(Transfer.GIVEN, i) * sum(taken, ZERO), simplex.total
                )
            mended[i] = (p - fraction.offset) / fraction.gradient[i]
    return mended

"""The plans of the implicit scheme. Their state is not u, but z = F'(u) + σu.

The shift σ makes z an increasing function of u, and every real z gives one v within the bounds: the
*resolvent*, which is found point by point. At an obstacle, z goes on while v stays. Either way,
z − σv is the force F'(v), and it is known without ever dividing by a tiny distance from a bound.
So the rate is a tame function of z, however large F'' is.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from parnch.expressions import Expression, Name, apply, derivative, substitute, symbol, where
from parnch.expressions.equation import End, Equation, Restoring
from parnch.expressions.operators import by_modes
from parnch.expressions.quantities import SLOPE, STATE, KernelSymbol, Setting, U
from parnch.expressions.roots import UNKNOWN, root
from parnch.expressions.system import Simplex
from parnch.expressions.tree import as_tree, clipped
from parnch.planning.plan import Output, Plan
from parnch.planning.scheduling import schedule
from parnch.planning.splitting import LinearPart, Split, SplitEquation, factored, summary
from parnch.planning.transforms import ZERO, Transforms

SHIFT, BULGE, PULL, PULL_TOWARDS = map(symbol, Setting)
_Z = U  # This is the state at the points.
ROUND_OFF = 2.0**-52


@dataclass(frozen=True)
class ImplicitEquation(SplitEquation):
    """Its `plan` takes ẑ to v̂ and the rate of v. The weight and the stiffness have no κ."""

    start: Plan
    """It takes û to ẑ, and finds the range of u."""
    observation: Plan
    """It takes a state to the field that is reported, with that field's range and energy."""
    fields: tuple[Expression, ...]
    """Each v, as a formula in the state,"""
    forces: tuple[Expression, ...]
    """and the force that z holds for it."""
    is_bounded: bool
    solves_for_slope: bool
    """Whether z holds F'. If the mobility vanishes at every end, it only holds the obstacles."""
    iteration_arrays: tuple[int, int] = (3, 2)
    """How many iterates and defects are kept."""
    simplices: tuple[Simplex, ...] = ()
    """Those of coupled fields."""
    free: frozenset[int] = frozenset()
    """Those of their components whose z is just σv, since no field of their block has a bound."""


def implicit_equation(
    equation: Equation, mobility: float, walls: tuple[bool, ...], *, in_plane: bool = False
) -> ImplicitEquation:
    """`mobility` is the largest one, which goes into the linear part."""
    restoring = equation.restoring
    assert restoring
    solves_for_slope = not all(end.is_degenerate for end in restoring.ends)
    solved = restoring if solves_for_slope else restoring._replace(slope=ZERO)
    v = _resolvent(solved)
    force = _Z - SHIFT * by_modes(v)

    # A degenerate mobility cannot carry the force that holds v at its end, so the largest one does.
    # A slope that is a multiple of v shares its transform.
    is_multiple = restoring.slope is derivative(restoring.slope, U.value) * U
    reaction, slope = force, substitute(restoring.slope, {U: by_modes(v) if is_multiple else v})
    if solves_for_slope:
        reaction = _reaction(solved)
        slope = force - reaction
    in_z = replace(
        equation,
        rate=substitute(equation.rate, {U: v}),
        mu=substitute(equation.mu, {U: v, SLOPE: slope}),
        mobility=substitute(equation.mobility, {U: v}),
    )
    transforms = Transforms(walls, in_plane=in_plane)
    *linear, term, flow_symbol = factored(in_z, transforms, ZERO, as_tree(mobility), mobility)
    weight = mobility * flow_symbol
    rate = -linear[0] * (linear[1] * STATE + term) - weight * transforms.modes(reaction)
    concavity = -substitute(derivative(solved.slope, U.value), {U: v})
    plan = schedule(
        transforms,
        at_points=summary({Output.FIELD: v}, [], transforms, {Output.CURVATURE: concavity}),
        at_modes={
            Output.WEIGHT: weight,
            Output.STIFFNESS: symbol(KernelSymbol()),
            Output.RATE: rate,
            Output.COEFFICIENTS: transforms.modes(v),
        },
    )

    is_bounded = any(math.isfinite(end.bound) for end in restoring.ends)
    observed = _with_mean_mended(v, restoring.ends) if is_bounded else U
    densities = [substitute(each, {U: observed}) for each in equation.energy_densities]
    inside = clipped(U, *_resolved_in_a_series(restoring))
    z = substitute(solved.slope, {U: inside}) + SHIFT * inside
    return ImplicitEquation(
        plan,
        (LinearPart(weight, symbol(KernelSymbol()), flow_symbol, Split(0.0, mobility)),),
        start=plan_to_modes(
            {Output.COEFFICIENTS: z}, {Output.FIELD: U}, [], walls, plan.group_size
        ),
        observation=plan_to_modes(
            {Output.COEFFICIENTS: observed},
            {Output.FIELD: observed},
            densities,
            walls,
            plan.group_size,
        ),
        fields=(v,),
        forces=(_Z - SHIFT * v,),
        is_bounded=is_bounded,
        solves_for_slope=solves_for_slope,
        # Earlier iterates are no help if M is degenerate.
        iteration_arrays=(3, 2) if solves_for_slope else (1, 1),
    )


def _resolvent(restoring: Restoring) -> Expression:
    """The v for which F'(v) + σv = z, or the end that is nearest to it."""
    slope, (low, high), phases = restoring
    between = low.last, high.last
    if slope is ZERO:
        return clipped(_Z / SHIFT, *between)

    # The search starts on the chord between the phases. Its form keeps the digits of a tiny z.
    a, b = (min(max(each, low.last), high.last) for each in phases)
    at_a, at_b = _z_of(slope, a), _z_of(slope, b)
    chord = (a + b) / 2 + (_Z - (at_a + at_b) / 2) * ((b - a) / (at_b - at_a))
    start = clipped(chord, a, b)
    if math.isfinite(low.last):
        start = where(_z_of(slope, low.last) >= _Z, low.last, start)
    if math.isfinite(high.last):
        start = where(_z_of(slope, high.last) <= _Z, high.last, start)

    left, right = (
        end.bound if end.is_pole and not end.is_degenerate else sign * math.inf
        for end, sign in zip((low, high), (-1, 1), strict=True)
    )
    poles = (left, right) if math.isfinite(left) or math.isfinite(right) else None
    function = substitute(slope, {U: UNKNOWN}) + SHIFT * UNKNOWN - _Z
    steepness = substitute(derivative(slope, U.value), {U: UNKNOWN}) + SHIFT
    return root(function, steepness, start, between, b - a, poles)


def _z_of(slope: Expression, u: float) -> Expression:
    return substitute(slope, {U: u}) + SHIFT * u


def _reaction(restoring: Restoring) -> Expression:
    """The force by which the degenerate ends hold v in."""
    parts = (
        apply(beyond, _Z - _z_of(restoring.slope, end.last), 0)
        for end, beyond in zip(restoring.ends, ("minimum", "maximum"), strict=True)
        if end.is_degenerate
    )
    return sum(parts, ZERO)


def _resolved_in_a_series(restoring: Restoring) -> tuple[float, float]:
    """The interval without the slivers next to its poles that are a Fourier series' round-off."""
    low, high = restoring.ends
    sliver = ROUND_OFF * max(map(abs, restoring.phases))
    return (
        max(low.last, low.bound + sliver * low.is_pole),
        min(high.last, high.bound - sliver * high.is_pole),
    )


def _with_mean_mended(v: Expression, ends: tuple[End, End]) -> Expression:
    """v, moved within its bounds by two settings, on both of which its mean depends linearly.

    The bulge vanishes at the bounds, so it leaves the digits of a dilute phase alone. It may lie
    within ±1. The pull, between 0 and 1, is for a field that has all its points on the bounds.
    """
    low, high = (end.bound for end in ends)
    if math.isfinite(high - low):
        bulge = (v - low) * (high - v) / (high - low)
    else:
        bulge = v - low if math.isfinite(low) else high - v
    v = v + BULGE * bulge
    return clipped(v + PULL * (PULL_TOWARDS - v), ends[0].last, ends[1].last)


def plan_to_modes(
    results: Mapping[Name, Expression],
    fields: Mapping[Name, Expression],
    densities: Iterable[Expression],
    walls: tuple[bool, ...],
    largest_group: int,
) -> Plan:
    """A plan for the coefficients of some results, and for the ranges and the energy of fields."""
    transforms = Transforms(walls)
    at_modes = {name: transforms.modes(tree) for name, tree in results.items()}
    return schedule(transforms, summary(fields, densities, transforms), at_modes, largest_group)

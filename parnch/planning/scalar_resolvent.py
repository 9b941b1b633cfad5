"""The implicit scheme's variable z = F'(u) + σu, for a field whose stiff force holds only itself.

F' may be any formula, with poles of any form. Newton's method finds u from z at each point.
"""

import math

import numpy as np

from parnch.expressions import Expression, apply, evaluate, substitute, symbol, where
from parnch.expressions.quantities import ROOT_ERROR, Correction, Numbered, U
from parnch.expressions.roots import UNKNOWN, root
from parnch.expressions.system import End, Restoring
from parnch.expressions.tree import ZERO, Operand, clipped

ROUND_OFF = 2.0**-52
_CLEAR = 64 * ROUND_OFF  # An earlier root is moved away from an end by this share of that.


def last_move(order: int) -> Expression:
    """A search of this order is within the `ROOT_ERROR`, or round-off, after such a move."""
    return apply("maximum", ROOT_ERROR, ROUND_OFF / 2) ** (1 / order)


def has_logarithms(restoring: Restoring) -> bool:
    """Whether the search has to work out a pole, which makes it worth keeping the last root."""
    return any(end.is_pole and not end.is_degenerate for end in restoring.ends)


def resolvent(
    restoring: Restoring, z: Expression, shift: Expression, earlier: Expression | None = None
) -> Expression:
    """The v for which F'(v) + σv = z, or the end that is nearest to it.

    An `earlier` root is where the search starts, unless the `ROOT_ERROR` is zero.
    """
    slope, (low, high) = restoring.slope, restoring.ends
    between = low.last, high.last
    if slope is ZERO:
        return clipped(z / shift, *between)

    # The search starts on the chord between the phases. Its form keeps the digits of a tiny z.
    a, b = (min(max(each, low.last), high.last) for each in restoring.phases)
    at_a, at_b = _z_at(slope, a, shift), _z_at(slope, b, shift)
    chord = (a + b) / 2 + (z - (at_a + at_b) / 2) * ((b - a) / (at_b - at_a))
    start = clipped(chord, a, b)
    if earlier is not None:
        # Right beside a simple pole, the first move would be so short that it ended the search.
        inner = (
            x * (1 + math.copysign(_CLEAR, x * side))
            for x, side in ((low.last, 1), (high.last, -1))
        )
        start = where(ROOT_ERROR, clipped(earlier, *inner), start)
    if math.isfinite(low.last):
        start = where(_z_at(slope, low.last, shift) >= z, low.last, start)
    if math.isfinite(high.last):
        start = where(_z_at(slope, high.last, shift) <= z, high.last, start)

    left, right = (
        end.bound if end.is_pole and not end.is_degenerate else sign * math.inf
        for end, sign in zip((low, high), (-1, 1), strict=True)
    )
    poles = (left, right) if has_logarithms(restoring) else None
    steepness = substitute(restoring.curvature, {U: UNKNOWN}) + shift
    excess = _z_at(slope, UNKNOWN, shift) - z
    return root(excess, steepness, start, between, b - a, last_move(2), poles)


def reaction(restoring: Restoring, z: Expression, shift: Expression) -> Expression:
    """The force by which the degenerate ends hold v in."""
    parts = (
        apply(beyond, z - _z_at(restoring.slope, end.last, shift), 0)
        for end, beyond in zip(restoring.ends, ("minimum", "maximum"), strict=True)
        if end.is_degenerate
    )
    return sum(parts, ZERO)


def z_of(restoring: Restoring, u: Expression, shift: Expression) -> Expression:
    """A distance from a pole that a Fourier series loses in round-off counts as that much."""
    low, high = restoring.ends
    sliver = ROUND_OFF * max(map(abs, restoring.phases))
    least = max(low.last, low.bound + sliver) if low.is_pole else low.last
    most = min(high.last, high.bound - sliver) if high.is_pole else high.last
    return _z_at(restoring.slope, clipped(u, least, most), shift)


def stiffest(restoring: Restoring, lowest: float, highest: float) -> float:
    """F'' at the ends of a field's range. It is infinite on a bound, or if it varies in space."""
    low, high = restoring.ends
    if lowest <= low.last or highest >= high.last or restoring.curvature.names - {U.value}:
        return math.inf
    values = evaluate(restoring.curvature, {U.value: [lowest, highest]})
    return float(np.nan_to_num(values, nan=math.inf).max())


def with_mean_corrected(v: Expression, ends: tuple[End, End], field: int) -> Expression:
    """v, moved within its bounds by the field's numbers of `Correction`.

    The logistic one vanishes at the bounds, so it leaves the digits of a dilute phase alone. It may
    lie within ±1. The pull, between 0 and 1, is for a field that has all its points on the bounds.
    """
    logistic, pull, towards = (
        symbol(Numbered(kind, field))
        for kind in (Correction.LOGISTIC, Correction.PULL, Correction.PULL_TOWARDS)
    )
    low, high = (end.bound for end in ends)
    if math.isfinite(high - low):
        shape = (v - low) * (high - v) / (high - low)
    else:
        shape = v - low if math.isfinite(low) else high - v
    v = v + logistic * shape
    return clipped(v + pull * (towards - v), ends[0].last, ends[1].last)


def _z_at(slope: Expression, u: Operand, shift: Expression) -> Expression:
    return substitute(slope, {U: u}) + shift * u

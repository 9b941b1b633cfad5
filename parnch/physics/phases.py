"""Where a free-energy density F(u) is defined, and which two phases it lets coexist.

Nothing here knows the units of u. Searches start from samples over a hundred decades, and go on
through the floating-point numbers in their order, so a phase at 10⁻⁴⁰ is found to all its digits.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from parnch.expressions import Expression, derivative, evaluate
from parnch.expressions.quantities import U
from parnch.expressions.tree import Numbers, in_order

Pair = tuple[float, float]
EVERYWHERE: Pair = (-math.inf, math.inf)

_DECADES = np.logspace(-50, 50, 2001)
_LOGARITHMS = ("log", "log1p", "log2", "log10")
_NEAREST = 1e-60  # of the interval: no value nearer to a pole is told from it
_SAFE = 1e-7  # At this share of the interval from an end, any formula keeps enough of its digits.
_LEAST_SIZE = 1e-30
_MOST_TANGENTS = 80
_FAR, _ENDLESS = 1e40, 10  # With so many barriers beyond this u, there is no end to them.


def values(tree: Expression, u: Numbers | float) -> Numbers:
    """Of a tree in u alone."""
    return np.broadcast_to(evaluate(tree, {"u": u}), np.shape(u))


def is_smooth(density: Expression, u: Numbers) -> bool:
    """Whether F, F' and F'' are finite at all of some values."""
    return bool(_are_finite(density, u).all())


def has_logarithm(density: Expression) -> bool:
    """Whether F takes logarithms of u, whose poles are the same at all places and times."""
    logarithms = [n for n in in_order([density]) if n.operation in _LOGARITHMS and "u" in n.names]
    return bool(logarithms) and all(each.names == {"u"} for each in logarithms)


@lru_cache(maxsize=64)
def interval_between_poles(density: Expression, known: tuple[float, ...]) -> Pair:
    """The interval in which a logarithm holds u, around some `known` values if there are any.

    An end at which F merely stops being finite, as by overflow, holds nothing in. It is infinite.
    """
    samples = np.unique([*-_DECADES, 0.0, *_DECADES, *known])
    is_finite = np.isfinite(values(density, samples))
    if not is_finite.any():
        return EVERYWHERE
    inside = float(np.mean(known) if known else np.median(samples[is_finite][:3]))
    ends = []
    for sign in (-1, 1):
        beyond = samples[~is_finite & (sign * samples > sign * inside)][::sign]
        if not len(beyond):
            ends.append(sign * math.inf)
            continue
        end = first_where(lambda u: ~np.isfinite(values(density, u)), inside, beyond[0])
        ends.append(end if abs(end) > _DECADES[0] ** 2 else 0.0)
    size = typical_size((ends[0], ends[1]), known)
    low, high = (
        end if is_pole(density, end, -sign * size) else sign * math.inf
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    return low, high


def typical_size(bounds: Pair, known: tuple[float, ...]) -> float:
    """The width of an interval. If that is infinite, a size that the finite values suggest."""
    sizes = [abs(u) for u in (*bounds, *known) if math.isfinite(u)]
    return min(bounds[1] - bounds[0], 2 * max([*sizes, _LEAST_SIZE]))


def is_pole(density: Expression, end: float, inwards: float) -> bool:
    """Whether F' diverges at an end, and pushes u back. `inwards` is a typical distance from it."""
    far, near = (pole_strength(density, end, inwards * 2.0**-n) for n in (26, 36))
    return bool(math.isfinite(end) and 0 < far < 2 * near < math.inf)


def pole_strength(density: Expression, end: float, offset: float) -> float:
    """F'' times the distance from an end. Near the pole of θ·p·ln p, it is θ."""
    u = end + offset
    return float(values(_derivatives(density)[1], u)) * abs(u - end)


def finite_part(density: Expression, bounds: Pair, known: tuple[float, ...] = ()) -> Pair:
    """An interval, less the values at and next to its ends that have no F, F' or F''."""
    size = typical_size(bounds, known)
    return _last_finite(density, bounds[0], size), _last_finite(density, bounds[1], -size)


def _last_finite(density: Expression, end: float, inwards: float) -> float:
    if math.isinf(end):
        return end
    samples = end + inwards * np.array([0, *np.geomspace(_NEAREST, 2.0**-10, 200)])
    is_bad = ~_are_finite(density, samples)
    if _is_lost_at(density, end, inwards):
        is_bad |= np.abs(samples - end) < _SAFE * abs(inwards)
    return float(samples[min(np.flatnonzero(is_bad).max(initial=-1) + 1, len(samples) - 1)])


def _is_lost_at(density: Expression, end: float, inwards: float) -> bool:
    """Whether F' nears a limit like a root, but its formula gets there only as ∞ − ∞."""
    slope, curvature = _derivatives(density)
    near, far = np.abs(values(curvature, end + inwards * np.array([_SAFE, 2.0**-10])))
    is_steep = near > 10 * far and not np.isfinite(values(slope, end))
    return bool(is_steep and not is_pole(density, end, inwards))


@lru_cache(maxsize=64)
def common_tangent(density: Expression, between: Pair) -> Pair | None:
    """The two values at which one line touches F from below; None if F has no such pair.

    F must be finite at any finite end of `between`, where the line may touch too. If there are
    several pairs, it is the one around the place where F is most concave. If they never end, as
    those of cos(u), it is the one nearest to zero.
    """
    slope, curvature = _derivatives(density)
    searched = _first_of_endless_wells(curvature, between)
    barrier = _where_least(curvature, _samples(searched, 0.0))
    if not values(curvature, barrier) < 0:
        return None
    samples = _samples(searched, barrier)
    sides = samples[samples <= barrier], samples[samples >= barrier]
    mu = good_mu = float(values(slope, barrier))
    found = None
    for _ in range(_MOST_TANGENTS):
        low, high = (_touch(density, mu, side, between) for side in sides)
        if not low < high:
            if not found:
                break
            mu = (mu + good_mu) / 2
            continue
        before, found = found, (low, high)
        if before and np.allclose(found, before, rtol=1e-13, atol=0):
            break
        # Taking the chord's slope for the next μ is Newton's method for Maxwell's equal areas.
        good_mu, mu = mu, float(np.diff(values(density, np.array(found)))[0]) / (high - low)
    return found


def _first_of_endless_wells(curvature: Expression, between: Pair) -> Pair:
    """If F'' still changes sign at the farthest samples, the part around the barrier nearest to 0.

    That part reaches to the next barrier on either side. Any other F keeps its whole interval.
    """
    samples = _samples(between, 0.0)
    is_concave = values(curvature, samples) < 0
    turns = np.flatnonzero(np.diff([False, *is_concave, False]))
    firsts, lasts = samples[turns[::2]], samples[turns[1::2] - 1]
    if np.count_nonzero(np.abs(firsts) > _FAR) < _ENDLESS:
        return between
    distances = np.abs(np.clip(0, firsts, lasts))  # Of two that are as near, the upper is taken.
    nearest = int(np.flatnonzero(distances == distances.min())[-1])
    return float([between[0], *lasts][nearest]), float([*firsts, between[1]][nearest + 1])


def phases_within(density: Expression, bounds: Pair) -> Pair | None:
    """Those of the common tangent, if F has one within some bounds."""
    return common_tangent(density, finite_part(density, bounds))


def typical_values(density: Expression, bounds: Pair) -> Pair:
    """Two values that stand in for the phases of an F that has none."""
    low, high = bounds
    if math.isfinite(high - low):
        return low + (high - low) / 4, high - (high - low) / 4
    return (-1.0, 1.0) if low < -1 and high > 1 else _around_minimum(density, bounds)


def _around_minimum(density: Expression, bounds: Pair) -> Pair:
    """Two values, at a half and at three halves of the way from the one finite end to F's minimum.

    If F has no minimum, that way counts as 1.
    """
    end, sign = (bounds[0], 1) if math.isfinite(bounds[0]) else (bounds[1], -1)
    slopes = sign * values(_derivatives(density)[0], end + sign * _DECADES)
    turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    reach = sign * (float(_DECADES[turns[0]]) if len(turns) else 1.0)
    low, high = sorted([end + reach / 2, end + 3 * reach / 2])
    return low, high


def first_where(holds: Callable[[Numbers], np.ndarray], start: float, end: float) -> float:
    """The number from which on a condition holds, between a `start` without it and an `end`."""
    low, high = (
        int(np.float64(abs(u)).view(np.int64)) * (1 if u > 0 else -1) for u in (start, end)
    )
    while abs(high - low) > 1:
        places = [low + (high - low) * i // 256 for i in range(257)]
        numbers = np.sign(places) * np.abs(places).view(float)
        first = 1 + int(np.argmax([*holds(numbers[1:-1]), True]))
        low, high, end = places[first - 1], places[first], float(numbers[first])
    return end


def _are_finite(density: Expression, u: Numbers) -> np.ndarray:
    found = [values(tree, u) for tree in (density, *_derivatives(density))]
    return np.asarray(np.isfinite(found).all(axis=0))


def _derivatives(density: Expression) -> tuple[Expression, Expression]:
    slope = derivative(density, U.value)
    return slope, derivative(slope, U.value)


def _samples(between: Pair, centre: float) -> Numbers:
    """Values that crowd towards a centre and towards each finite end."""
    anchors = [u for u in (*between, centre) if math.isfinite(u)]
    samples = np.add.outer(anchors, [*-_DECADES, 0.0, *_DECADES]).ravel()
    return np.unique(samples[(between[0] <= samples) & (samples <= between[1])])


def _where_least(tree: Expression, samples: Numbers) -> float:
    """Among equal values, the place that is nearest to the middle of them."""
    for _ in range(8):
        found = np.nan_to_num(values(tree, samples), nan=math.inf, neginf=math.inf)
        least = np.flatnonzero(found == found.min())
        i = least[len(least) // 2]
        best = float(samples[i])
        samples = np.linspace(samples[max(i - 1, 0)], samples[min(i + 1, len(samples) - 1)], 33)
    return best


def _touch(density: Expression, mu: float, samples: Numbers, between: Pair) -> float:
    """Where F − μu has its lowest minimum within the range of some samples; NaN if it has none."""
    slope = _derivatives(density)[0]
    excess = values(slope, samples) - mu
    turns = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))
    brackets = [samples[i : i + 2] for i in turns]
    if samples[0] == between[0] and excess[0] >= 0:
        brackets.append(samples[[0, 0]])
    if samples[-1] == between[1] and excess[-1] < 0:
        brackets.append(samples[[-1, -1]])
    if not brackets:
        return math.nan
    start, end = min(brackets, key=lambda each: (values(density, each) - mu * each).min())
    return first_where(lambda u: values(slope, u) >= mu, float(start), float(end))

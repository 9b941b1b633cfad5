"""Newton's method on all lanes at once. A lane's result never depends on its neighbours."""

import math
from collections.abc import Callable

from parnch.vector.elementary import decay, exponent_and_mantissa
from parnch.vector.memory import Variable
from parnch.vector.values import Real

_MOST_ITERATIONS = 120
_LAST_PLACES = 4e-16  # A move of this share of the value itself is round-off.
_LONGEST = 24.0  # This bounds a move in the logarithm of the distance from a pole.
_LEAST_ARGUMENT = -300.0  # Below this ω stays as it is, so that its square does not underflow.
# These are the coefficients of polynomials with the least largest error. They give ln m for m from
# √½ to √2, ω(x) for x from −5 to 1, and ln x − ln ω(x) as a function of ln x from 0 to 7.
_LOGARITHM_NEAR_ONE = -1.8393, 2.9877, -1.4582, 0.31025
_OMEGA_UP_TO_ONE = 0.56537, 0.35549, 0.077248, 0.0052899, -8.7323e-05
_SHORTFALL = -0.0060866, 0.58065, -0.35419, 0.081774, -0.0083412, 0.0003139


def find_root(
    function: Callable[[Real], tuple[Real, Real]],
    start: Real,
    low: Real,
    high: Real,
    size: Real,
    last_move: Real,
    *poles: Real,
) -> Real:
    """`parnch.expressions.roots.root`, for a function that gives its value and its slope.

    Each value narrows a bracket, which is halved whenever Newton's step would leave it. The result
    is NaN where the search does not end.
    """
    x, below, above = (Variable(each.spread(start.lanes)) for each in (start, low, high))
    is_searching = Variable(start.compare("==", start))
    count = start.lane(0).bits().constant(_MOST_ITERATIONS)
    over_span = size.constant(1) / (poles[1] - poles[0]) if poles else size.constant(0)
    for _ in count.range(as_long_as=lambda: is_searching.get().anywhere()):
        here = x.get()
        value, slope = function(here)
        below.set(value.compare("<=", 0).choose(here, below.get()))
        above.set(value.compare(">=", 0).choose(here, above.get()))
        if poles:
            left, right = here - poles[0], poles[1] - here
            move = _between_poles(value, abs(slope), left, right, over_span)
            reach = left.at_most(right).at_most(size)
        else:
            move, reach = -value / abs(slope), size
        least = (abs(here) * _LAST_PLACES + reach * last_move).rounded()
        newton = here + move
        is_inside = newton.compare(">", below.get()) & newton.compare("<", above.get())
        there = is_inside.choose(newton, (below.get() + above.get()) * 0.5)
        there = abs(move).compare("<=", least).choose(newton.at_least(low).at_most(high), there)
        x.set(is_searching.get().choose(there, here))
        is_searching.set(is_searching.get() & abs(there - here).compare(">", least))
    return is_searching.get().choose(start.constant(math.nan), x.get())


def _between_poles(value: Real, slope: Real, left: Real, right: Real, over_span: Real) -> Real:
    """Newton's move, taken in s = ln(left/right), in which a logarithm's slope is nearly straight.

    `left` and `right` are the distances to the poles, and no such move can reach either. For a
    change δ of s, eᵟ is taken as ((32 + δ)/(32 − δ))¹⁶, which is as good for Newton's method. The
    gap between those two powers is carried along, so that a small δ keeps its digits.
    """
    nearest, is_left = left.at_most(right), left.compare("<", right)
    small = (nearest * over_span).rounded()
    left_share, right_share = is_left.choose(small, 1 - small), is_left.choose(1 - small, small)
    dx_ds = (nearest * (1 - small)).rounded()
    change = (-value / (slope * dx_ds)).at_least(-_LONGEST).at_most(_LONGEST)
    upper, lower, gap = change + 32, 32 - change, change + change
    for _ in range(4):
        gap = (gap * (upper + lower)).rounded()
        upper, lower = (upper * upper).rounded(), (lower * lower).rounded()
    return dx_ds * (gap / (upper * left_share + lower * right_share))


def wright_omega(x: Real) -> Real:
    """The root of ω + ln ω = x, in double precision, with only one division.

    For a guess w, the root is w·(1 + g), where g = τ + q·(g − ln(1 + g)) with q = 1/(1 + w) and
    τ = q·(x − w − ln w). A series in τ gives g to ten digits, and one Newton step gives the rest.
    """
    x = x.at_least(_LEAST_ARGUMENT)
    log_w = _rough_logarithm_of_omega(x)
    w = decay(-log_w).rounded()
    q = w.constant(1) / (w + 1)
    tau = (q * (x - log_w - w)).rounded()
    g = tau + (q * tau) * tau * ((q * 0.5 - 1 / 3) * tau + 0.5)
    qg = (q * g).rounded()
    residual = (tau - g) + qg * g * g.polynomial([(-1) ** j / (j + 2) for j in range(6)])
    return w + w * (g + residual * (qg * (qg - g + 1) + 1))


def _rough_logarithm_of_omega(x: Real) -> Real:
    """It is right to 0.007. Below 1 it is x − ω, and above that it is just short of ln x."""
    exponent, mantissa = exponent_and_mantissa(x)
    log_x = mantissa.polynomial(_LOGARITHM_NEAR_ONE) + exponent * math.log(2)
    below = x - x.at_least(-5).polynomial(_OMEGA_UP_TO_ONE)
    return x.compare("<", 1).choose(below, log_x - log_x.at_most(7).polynomial(_SHORTFALL))

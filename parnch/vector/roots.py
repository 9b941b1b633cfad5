"""Newton's method on all lanes at once. A lane's result never depends on its neighbours."""

import math
from collections.abc import Callable

from parnch.vector.elementary import decay, logarithm
from parnch.vector.memory import Variable
from parnch.vector.values import Real

_MOST_ITERATIONS = 120
_CONVERGED = 1e-10  # After a move of this share of the size, the error is below round-off.
_LAST_PLACES = 4e-16  # A move of this share of the value itself is round-off.
_LONGEST = 24.0  # This bounds a move in the logarithm of the distance from a pole.
_LEAST_ARGUMENT = -300.0  # Below this ω stays as it is, so that its square does not underflow.


def find_root(
    function: Callable[[Real], tuple[Real, Real]],
    start: Real,
    low: Real,
    high: Real,
    size: Real,
    *poles: Real,
) -> Real:
    """`parnch.expressions.roots.root`, for a function that gives its value and its slope.

    Each value narrows a bracket, which is halved whenever Newton's step would leave it. The result
    is NaN where the search does not end.
    """
    x, below, above = (Variable(each.spread(start.lanes)) for each in (start, low, high))
    is_searching = Variable(start.compare("==", start))
    count = start.lane(0).bits().constant(_MOST_ITERATIONS)
    for _ in count.range(as_long_as=lambda: is_searching.get().anywhere()):
        here = x.get()
        value, slope = function(here)
        below.set(value.compare("<=", 0).choose(here, below.get()))
        above.set(value.compare(">=", 0).choose(here, above.get()))
        move, reach = -value / abs(slope), size
        if poles:
            left, right = here - poles[0], poles[1] - here
            move, reach = _between_poles(move, left, right), left.at_most(right).at_most(size)
        least = (abs(here) * _LAST_PLACES + reach * _CONVERGED).rounded()
        newton = here + move
        is_inside = newton.compare(">", below.get()) & newton.compare("<", above.get())
        there = is_inside.choose(newton, (below.get() + above.get()) * 0.5)
        there = abs(move).compare("<=", least).choose(newton.at_least(low).at_most(high), there)
        x.set(is_searching.get().choose(there, here))
        is_searching.set(is_searching.get() & abs(there - here).compare(">", least))
    return is_searching.get().choose(start.constant(math.nan), x.get())


def _between_poles(move: Real, left: Real, right: Real) -> Real:
    """Newton's move, taken in s = ln(left/right), in which a logarithm's slope is nearly straight.

    `left` and `right` are the distances to the poles, and no such move can reach either. For a
    change δ of s, eᵟ is taken as ((32 + δ)/(32 − δ))¹⁶, which is as good for Newton's method.
    """
    one = move.constant(1)
    over_right = one / right
    steepness = one / left + over_right
    change = (move * steepness).at_least(-_LONGEST).at_most(_LONGEST)
    growth = (change + change) / (32 - change)
    for _ in range(4):
        growth = (growth * (growth + 2)).rounded()  # This is eᵟ − 1, with the digits of a small δ.
    return growth / (growth * over_right + steepness)


def wright_omega(x: Real) -> Real:
    """The root of ω + ln ω = x, in double precision.

    A rough guess is followed by two steps of Fritsch, Shafer and Crowley's fourth-order iteration
    (Comm. ACM 16, 1973).
    """
    x = x.at_least(_LEAST_ARGUMENT)
    e = decay(-x.at_most(1), 4).rounded()
    w = x.compare("<", 1).choose(e * (e * 0.75 + 1) / e.polynomial([1, 1.75, 0.33]), x * 0.8 + 0.2)
    for _ in range(2):
        residual, one_more = x - w - logarithm(w), w + 1
        share = residual / one_more
        q = (one_more + residual * (2 / 3)) * 2
        w = w + w * (share * ((q - share) / (q - share - share)))
    return w

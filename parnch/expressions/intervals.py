"""Interval arithmetic: bounds on every part of a formula, given bounds on its symbols.

The bounds always hold, up to rounding, but may be too wide where a symbol appears more than once.
They may be arrays, which stand for many intervals at once.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parnch.expressions.tree import OPERATIONS, Expression, Name, Tabulated, apply, in_order

Ends = NDArray[np.float64] | float


class Interval(NamedTuple):
    """The numbers from `low` to `high`, both included."""

    low: Ends
    high: Ends

    @property
    def magnitude(self) -> Ends:
        """The largest absolute value in it."""
        return np.maximum(-self.low, self.high)

    @property
    def distance(self) -> Ends:
        """The least absolute value in it."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)


def enclose(
    nodes: Sequence[Expression],
    symbols: Mapping[Name, Interval],
    narrow: Callable[[Expression, Interval], Interval] = lambda node, bounds: bounds,
) -> dict[Expression, Interval]:
    """Bounds for each of some nodes, which come with their operands first.

    A caller that knows more about a node may `narrow` its bounds before they are used.
    """
    found: dict[Expression, Interval] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            operands = [found[each] for each in node.operands]
            if not operands:
                number = np.float64(0 if node.names else node.number)
                found[node] = symbols[node.value] if node.names else Interval(number, number)
            elif node.operation == "multiply" and node.operands[0] is node.operands[1]:
                found[node] = _even(np.square, operands[0])
            elif isinstance(node.operation, Tabulated):
                found[node] = Interval(*node.operation.extremes(*np.broadcast_arrays(*operands[0])))
            else:
                found[node] = narrow(node, _RULES[node.operation](*operands))
    return found


def _hull(a: Ends, b: Ends) -> Interval:
    """Of two values. One that is not a number is left out."""
    return Interval(np.fmin(a, b), np.fmax(a, b))


def _unless(condition: NDArray[np.bool_] | bool, wide: Interval, usual: Interval) -> Interval:
    return Interval(
        np.where(condition, wide.low, usual.low), np.where(condition, wide.high, usual.high)
    )


def _monotone(
    name: str, lowest: float = -math.inf, highest: float = math.inf
) -> Callable[[Interval], Interval]:
    """The rule for a function that only rises or only falls, on the part where it is defined."""
    function = OPERATIONS[name]
    return lambda a: _hull(
        function(np.maximum(a.low, lowest)), function(np.minimum(a.high, highest))
    )


def _even(function: Callable[[Ends], Ends], a: Interval) -> Interval:
    return _hull(function(a.distance), function(a.magnitude))


def _corners(function: Callable[[Ends, Ends], Ends], a: Interval, b: Interval) -> Interval:
    """For a function that is monotone in each argument while the other is held."""
    first, second = (_hull(function(end, b.low), function(end, b.high)) for end in a)
    return Interval(np.fmin(first.low, second.low), np.fmax(first.high, second.high))


def _holds(a: Interval, offset: float, period: float) -> NDArray[np.bool_]:
    """Whether it holds any of the points offset + j·period."""
    return np.floor((a.high - offset) / period) >= np.ceil((a.low - offset) / period)


def _wave(name: str, crest: float, a: Interval) -> Interval:
    ends = _hull(*map(OPERATIONS[name], a))
    return Interval(
        np.where(_holds(a, crest + math.pi, math.tau), -1.0, ends.low),
        np.where(_holds(a, crest, math.tau), 1.0, ends.high),
    )


def _divide(a: Interval, b: Interval) -> Interval:
    return _unless((b.low < 0) & (b.high > 0), _EVERYTHING, _corners(np.divide, a, b))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) or b.low != b.high or b.low % 1:
        return _corners(np.power, Interval(np.maximum(a.low, 0.0), a.high), b)
    if b.low < 0:
        return _divide(Interval(1.0, 1.0), _power(a, Interval(-b.low, -b.low)))
    if b.low % 2:
        return Interval(a.low**b.low, a.high**b.low)
    return _even(lambda base: base**b.low, a)


def _remainder(a: Interval, b: Interval) -> Interval:
    turns = _corners(np.floor_divide, a, b)
    wrapped = Interval(np.minimum(b.low, 0.0), np.maximum(b.high, 0.0))
    return _unless(turns.low != turns.high, wrapped, _corners(np.remainder, a, b))


def _where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    either = Interval(np.fmin(yes.low, no.low), np.fmax(yes.high, no.high))
    return _unless(condition.distance > 0, yes, _unless(condition.magnitude == 0, no, either))


def _angle(y: Interval, x: Interval) -> Interval:
    meets_cut = (y.low < 0) & (y.high >= 0) & (x.low <= 0)
    return _unless(meets_cut, Interval(-math.pi, math.pi), _corners(np.arctan2, y, x))


def _less(name: str) -> Callable[[Interval, Interval], Interval]:
    test = OPERATIONS[name]
    return lambda a, b: Interval(1.0 * test(a.high, b.low), 1.0 * test(a.low, b.high))


_EVERYTHING = Interval(-math.inf, math.inf)
_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "negative": lambda a: Interval(-a.high, -a.low),
    "multiply": partial(_corners, np.multiply),
    "vanishing_product": partial(_corners, OPERATIONS["vanishing_product"]),
    "divide": _divide,
    "remainder": _remainder,
    "power": _power,
    "less": _less("less"),
    "less_equal": _less("less_equal"),
    "greater": lambda a, b: _RULES["less"](b, a),
    "greater_equal": lambda a, b: _RULES["less_equal"](b, a),
    "minimum": lambda a, b: Interval(*map(np.minimum, a, b)),
    "maximum": lambda a, b: Interval(*map(np.maximum, a, b)),
    "where": _where,
    "absolute": partial(_even, np.absolute),
    "cosh": partial(_even, np.cosh),
    "hypot": lambda a, b: Interval(
        np.hypot(a.distance, b.distance), np.hypot(a.magnitude, b.magnitude)
    ),
    "sin": partial(_wave, "sin", math.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": lambda a: _unless(_holds(a, math.pi / 2, math.pi), _EVERYTHING, _hull(*map(np.tan, a))),
    "arctan2": _angle,
    "log1p": _monotone("log1p", -1),
    **{name: _monotone(name, 0) for name in ("sqrt", "log", "log2", "log10")},
    **{name: _monotone(name, -1, 1) for name in ("arcsin", "arccos")},
    **{
        name: _monotone(name)
        for name in ("sign", "floor", "ceil", "exp", "expm1", "sinh", "tanh", "arctan", "erf")
    },
}


def denominators(trees: Sequence[Expression], variables: Collection[Name]) -> list[Expression]:
    """The parts of some formulas that hold any of the variables, and give a pole where they vanish.

    Those that cannot vanish at all are left out.
    """
    found: dict[Expression, None] = {}
    for node in in_order(trees):
        match node.operation, node.operands:
            case "divide", (_, denominator):
                found[denominator] = None
            case "power", (base, exponent) if not exponent.names and exponent.number < 0:
                found[base] = None
            case "tan", (angle,):
                found[apply("cos", angle)] = None
    wanted = [each for each in found if not each.names.isdisjoint(variables)]
    anything = dict.fromkeys((name for each in wanted for name in each.names), _EVERYTHING)
    bounds = enclose(in_order(wanted), anything)
    return [each for each in wanted if not bounds[each].distance > 0]

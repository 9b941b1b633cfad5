"""Finding what the equation's formulas do in time, so that no adaptive step passes over it.

A scheme sees a formula only at the ends of a step. So a step must end where a formula jumps, and
may not hold a pulse that both its ends miss. Interval arithmetic says where in a step either could
be, and the search then looks closer. Nothing here depends on the rank, or on an earlier call.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from parnch.expressions import derivative
from parnch.expressions.intervals import Ends, Interval, enclose
from parnch.expressions.quantities import TIME
from parnch.expressions.tree import Expression, Name, apply, evaluate, in_order
from parnch.parameters import Reals, tidy

PIECES = 32  # into which each look cuts a span of time
UNSEEN = 0.25  # a part of a formula may pass its values at a step's ends by this share of them
_MOST_LOOKS = 60  # for one jump. Narrowing a span down to neighbouring floats takes about a dozen
_DEEPEST = 8  # looks for one pulse, which finds it down to 10⁻¹² of the step
_STEPPED = {"less", "less_equal", "greater", "greater_equal", "sign", "floor", "ceil"}
_LINEAR = {"add", "subtract", "negative", "absolute", "minimum", "maximum"}
_SMOOTH = {"add", "subtract", "negative", "multiply", "sin", "cos", "exp", "tanh"}
_SHARES = np.linspace(0, 1, PIECES + 1)

Bounds = dict[Expression, Interval]
"""For each node: its bounds at the PIECES + 1 cuts of a span, and then over the pieces."""


class Forcing:
    """Some formulas that hold the time. Each comes with a bound on how much it adds to u_t."""

    def __init__(self, formulas: Sequence[tuple[Expression, float]]) -> None:
        self._gains = dict(formulas)
        self._nodes = in_order(self._gains)
        self._timed = [node for node in self._nodes if node.operands and TIME.value in node.names]
        self._switches = {
            node: switch for node in self._timed if (switch := _switch(node)) is not None
        }

    def jumps_between(self, before: float, after: float) -> bool:
        """Whether a formula is on different branches at two times that are very close."""
        times = {TIME.value: np.array([before, after])}
        return any(np.ptp(evaluate(each, times)) > 0 for each in self._switches.values())

    def first_stop(
        self, start: float, end: float, others: Mapping[Name, Interval], negligible: float
    ) -> float | None:
        """Where a step from `start` has to end, if that is before `end`.

        `others` bounds u and the coordinates. A part of a formula that cannot change u by more
        than `negligible` is passed over, such as an oscillation that has been switched off.
        """
        stop = None
        with np.errstate(all="ignore"):
            while start < end:
                bounds = enclose(self._nodes, {**others, TIME.value: _times(start, end)})
                nodes = list(self._influential(bounds, negligible / (end - start)))
                if stop is None and (jump := self._first_jump(nodes, start, end)):
                    stop, end = tidy(jump), math.nextafter(jump, start)
                    continue
                peaks = (_unseen_peak(node, bounds[node], start, end, others) for node in nodes)
                if (peak := min(peaks, default=math.inf)) >= end:
                    break
                stop = end = peak
        return stop

    def _influential(self, bounds: Bounds, negligible: float) -> Iterator[Expression]:
        """The nodes whose variation may change u_t by more than is negligible, from the top."""
        gains = dict(self._gains)
        for node in reversed(self._timed):
            if not gains.get(node):
                continue
            variation = np.max(bounds[node].high) - np.min(bounds[node].low)
            if variation == 0 or gains[node] * variation <= negligible:
                continue
            yield node
            for i, operand in enumerate(node.operands):
                factor = _sensitivity(node.operation, i, [bounds[each] for each in node.operands])
                gains[operand] = gains.get(operand, 0) + (factor and gains[node] * factor)

    def _first_jump(self, nodes: list[Expression], start: float, end: float) -> float | None:
        jumps = [
            _first_change(self._switches[node], start, end)
            for node in nodes
            if node in self._switches
        ]
        return min(filter(None, jumps), default=None)


def jumps_with(trees: Sequence[Expression], names: Sequence[Name]) -> bool:
    """Whether any of these formulas jumps at some value of those symbols."""
    stepped = (node for node in in_order(trees) if node.operation in {*_STEPPED, "remainder"})
    return any(node.names.intersection(names) for node in stepped)


def _switch(node: Expression) -> Expression | None:
    """A function of the time alone that is constant between the jumps of a node, if it has any."""
    if node.operation == "remainder":
        node = apply("floor", node.operands[0] / node.operands[1])
    return node if node.operation in _STEPPED and node.names == {TIME.value} else None


def _sensitivity(operation: str, i: int, operands: list[Interval]) -> float:
    """A bound on an operation's change for each unit of change in operand i. It may be infinite."""
    if operation in _LINEAR:
        return 1.0
    if operation in ("multiply", "vanishing_product"):
        return float(np.max(operands[1 - i].magnitude))
    if operation == "divide" and i == 0:
        return float(1 / np.min(operands[1].distance))
    if operation == "where" and i > 0:
        is_taken = operands[0].magnitude > 0 if i == 1 else operands[0].distance == 0
        return float(np.any(is_taken))
    return math.inf


def _cuts(start: float, end: float) -> Reals:
    cuts = start + (end - start) * _SHARES
    cuts[-1] = end
    return cuts


def _look_closely(
    tree: Expression, start: float, end: float, others: Mapping[Name, Interval]
) -> Interval:
    """Bounds that are exact on a piece where a smooth function of t only rises, or only falls.

    Plain bounds on such a function as t² − 2t are far too wide, since t appears in it twice.
    """
    nodes, slope_nodes, slopes = _with_slopes(tree)
    symbols = {**others, TIME.value: _times(start, end)}
    slope_bounds = enclose(slope_nodes, symbols)

    def narrow(node: Expression, bounds: Interval) -> Interval:
        if node not in slopes:
            return bounds
        slope, at_cuts = slope_bounds[slopes[node]], np.asarray(bounds.low)[: PIECES + 1]
        first, last = (np.concatenate([at_cuts, each]) for each in (at_cuts[:-1], at_cuts[1:]))
        is_monotone = (slope.low >= 0) | (slope.high <= 0)
        return Interval(
            np.where(is_monotone, np.minimum(first, last), bounds.low),
            np.where(is_monotone, np.maximum(first, last), bounds.high),
        )

    return enclose(nodes, symbols, narrow)[tree]


@lru_cache(maxsize=256)
def _with_slopes(
    tree: Expression,
) -> tuple[list[Expression], list[Expression], dict[Expression, Expression]]:
    """A tree's nodes; those of some derivatives; and the derivative of each node that needs one."""
    nodes, smooth = in_order([tree]), set[Expression]()
    for node in nodes:
        is_whole_power = node.operation == "power" and node.operands[1].value in range(1, 99)
        is_scaled = node.operation == "divide" and not node.operands[1].names
        is_smooth = node.operation in _SMOOTH or is_whole_power or is_scaled or not node.operands
        if is_smooth and node.names <= {TIME.value} and smooth.issuperset(node.operands):
            smooth.add(node)
    repeating = (node for node in smooth if sum(bool(each.names) for each in node.operands) > 1)
    slopes = {node: derivative(node, TIME.value) for node in repeating}
    return nodes, in_order(slopes.values()), slopes


def _times(start: float, end: float) -> Interval:
    """Each cut alone, and then each piece."""
    cuts = _cuts(start, end)
    return Interval(np.concatenate([cuts, cuts[:-1]]), np.concatenate([cuts, cuts[1:]]))


def _first_change(switch: Expression, start: float, end: float) -> float | None:
    """The first float after `start` at which a switch has another value."""
    spans = [(start, end)]
    for _ in range(_MOST_LOOKS):
        if not spans:
            return None
        start, end = spans.pop()
        low, high = map(np.asarray, _look_closely(switch, start, end, {}))
        if np.nextafter(start, end) >= end:
            if low[0] != low[PIECES]:
                return end
            continue
        cuts, undecided = _cuts(start, end).tolist(), np.flatnonzero((low < high)[PIECES + 1 :])
        spans += [(cuts[j], cuts[j + 1]) for j in undecided[::-1]]
    return None  # the bounds stay undecided, as for t > t. A pulse is still found by its peak


def _unseen_peak(
    node: Expression, bounds: Interval, start: float, end: float, others: Mapping[Name, Interval]
) -> float:
    """A time at which a node lies well beyond its values at both ends; infinite if none is found.

    Bounds over a piece may be too wide, so they only say where to look. Values at cuts decide.
    """
    low, high = map(np.asarray, bounds)
    least, greatest = min(low[0], low[PIECES]), max(high[0], high[PIECES])
    slack = UNSEEN * max(-least, greatest)

    def excess(low: Ends, high: Ends) -> Reals:
        return np.fmax(np.fmax(least - slack - low, high - greatest - slack), 0.0)

    for _ in range(_DEEPEST if excess(low, high).any() else 0):
        if not (beyond := excess(*_look_closely(node, start, end, others))).any():
            break
        cuts, at_cuts, in_pieces = _cuts(start, end), beyond[: PIECES + 1], beyond[PIECES + 1 :]
        if at_cuts.any():  # of several peaks, the first
            is_peak = (at_cuts > 0) & (at_cuts >= np.append(at_cuts[1:], 0))
            return float(cuts[is_peak.argmax()])
        first, last = np.flatnonzero(in_pieces >= in_pieces.max() / 2)[[0, -1]]
        if last - first >= PIECES // 2:
            first = last = in_pieces.argmax()
        start, end = cuts[first], cuts[last + 1]
    return math.inf

"""Real powers, such as u^2.5, of an amount that round-off may take just below zero."""

import math
from collections.abc import Sequence

import numpy as np

from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.tree import ZERO, Expression, apply, in_order, substitute, with_operands

_SLACK = 1e-6  # A base such as 1 − u may be below zero by this share of its constant part.


def with_safe_powers(
    tree: Expression, fields: Sequence[Expression], least_exponent: float
) -> tuple[Expression, list[Expression]]:
    """The formula, in which such a power of a slightly negative base is zero.

    A base that vanishes with the fields has no size of its own that could say what is slight. So it
    counts as zero however negative it is, and is listed in the result, for the run to watch it.
    """
    names, new, watched = {u.value for u in fields}, dict[Expression, Expression](), []
    for node in in_order([tree]):
        operands = [new[each] for each in node.operands]
        if _exponent(node) > least_exponent and node.names and node.names <= names:
            base = operands[0]
            constant = substitute(base, dict.fromkeys(fields, ZERO)).number
            if math.isfinite(constant) and _may_be_negative(base):
                floor = apply("minimum", 0, base + _SLACK * abs(constant)) if constant else ZERO
                operands[0] = apply("maximum", base, floor)
                watched += [] if constant else [base]
        new[node] = with_operands(node, operands) if operands else node
    return new[tree], watched


def _exponent(node: Expression) -> float:
    """That of a power which is not whole, and zero for any other node."""
    if node.operation == "power" and not node.operands[1].names:
        exponent = node.operands[1].number
        return 0.0 if exponent.is_integer() else exponent
    return 0.5 if node.operation == "sqrt" else 0.0


def _may_be_negative(base: Expression) -> bool:
    anywhere = dict.fromkeys(base.names, Interval(np.float64(-np.inf), np.float64(np.inf)))
    return not enclose(in_order([base]), anywhere)[base].low >= 0

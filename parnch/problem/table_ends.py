"""Where a formula goes beyond the ends of a table."""

import sys
from collections.abc import Iterator

from parnch.case.schema import Case
from parnch.expressions import Expression, apply
from parnch.expressions.splines import Spline
from parnch.expressions.tree import clipped, rebuilt

_SLACK = 1e-6  # Round-off may take an argument this share of the table beyond an end.


def beyond_ends(case: Case, key: str, tree: Expression) -> Iterator[tuple[str, Expression]]:
    """For each table in a formula: a warning, and a formula that is 1 where that applies.

    That is where the formula has another value than it would have if the table ended flat. So a
    branch that is not taken does not count.
    """
    for name, table in case.tables.items():
        low, high = table.spline.ends
        slack = _SLACK * (high - low)
        if (held := _held_within(tree, table.spline, low - slack, high + slack)) is not tree:
            # In the same form, the two have the same round-off.
            free = _held_within(tree, table.spline, -sys.float_info.max, sys.float_info.max)
            warning = (
                f"{key} uses tables.{name} beyond its ends, {low:.6g} and {high:.6g}. It goes on "
                "there as a parabola, which may be far from the truth. Extend the table."
            )
            yield warning, (free < held) + (free > held)


def _held_within(tree: Expression, spline: Spline, low: float, high: float) -> Expression:
    def rule(node: Expression) -> Expression:
        if node.operation != spline:
            return node
        return apply(spline, clipped(node.operands[0], low, high))

    return rebuilt(tree, rule)

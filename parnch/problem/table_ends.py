"""Where a formula goes beyond the ends of a table."""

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
        if (held := _held_within(tree, table.spline)) is not tree:
            low, high = table.spline.ends
            warning = (
                f"{key} uses tables.{name} beyond its ends, {low:.6g} and {high:.6g}. It goes on "
                "there as a parabola, which may be far from the truth. Extend the table."
            )
            yield warning, (tree < held) + (tree > held)


def _held_within(tree: Expression, spline: Spline) -> Expression:
    low, high = spline.ends
    slack = _SLACK * (high - low)

    def rule(node: Expression) -> Expression:
        if node.operation != spline:
            return node
        return apply(spline, clipped(node.operands[0], low - slack, high + slack))

    return rebuilt(tree, rule)

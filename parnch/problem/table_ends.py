"""Where a formula goes beyond the ends of a table."""

import sys
from collections.abc import Iterator

from parnch.case.schema import Case
from parnch.expressions import Expression, apply
from parnch.expressions.splines import Spline
from parnch.expressions.tree import clipped, in_order, rebuilt

_SLACK = 1e-6  # Round-off may take an argument this share of the table beyond an end.


def beyond_ends(case: Case, key: str, tree: Expression) -> Iterator[tuple[str, Expression]]:
    """For each table in a formula: a warning, and a formula that is 1 where that applies.

    That is where the formula has another value than it would have if the table ended flat. So a
    branch that is not taken does not count.
    """
    names = {each.spline.name: f"tables.{name}" for name, each in case.tables.items()}
    operations = dict.fromkeys(node.operation for node in in_order([tree]))
    for spline in (each for each in operations if isinstance(each, Spline)):
        low, high = spline.ends
        warning = (
            f"{key} uses {names.get(spline.name, 'a spline')} beyond its ends, {low:.6g} and "
            f"{high:.6g}. There it goes on as a parabola, which may be far off. Extend it."
        )
        # In the same form, the two have the same round-off.
        slack, far = _SLACK * (high - low), sys.float_info.max
        held, free = (
            _held_within(tree, spline, *ends) for ends in ((low - slack, high + slack), (-far, far))
        )
        yield warning, (free < held) + (free > held)


def _held_within(tree: Expression, spline: Spline, low: float, high: float) -> Expression:
    def rule(node: Expression) -> Expression:
        return (
            apply(spline, clipped(node.operands[0], low, high))
            if node.operation == spline
            else node
        )

    return rebuilt(tree, rule)

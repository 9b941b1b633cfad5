"""Judging the grid within a mask, whose walls would put a jump into any spectrum.

Instead, the mean of |k|² over the gradient is found from sums over the cells. The tail is that of a
front tanh(x/w) that has the same mean, which is 4/(5w²).
"""

import math

from parnch.expressions.operators import laplacian
from parnch.expressions.quantities import INSIDE
from parnch.expressions.tree import Expression
from parnch.grid.box import Grid
from parnch.grid.tails import EDGES, Tail


def sums_for_tail(u: Expression, grid: Grid) -> list[Expression]:
    """(Δu)² away from the walls, and |∇u|², as densities for the means over the domain."""
    is_clear = abs(laplacian(INSIDE)) < 0.5 / max(grid.spacing) ** 2
    curvature = laplacian(u)
    return [is_clear * curvature**2, -u * curvature]


def tail_of(curvature: float, gradient: float, grid: Grid) -> Tail:
    """From those means. Fronts are taken to face every way."""
    width = math.sqrt(0.8 * gradient / curvature) if min(curvature, gradient) > 0 else math.inf

    def beyond(k: float) -> float:
        a = min(math.pi * k * width / 2, 100)
        return math.sqrt(min((2 * a**2 + 2 * a + 1) * math.exp(-2 * a) * 6 / math.pi**2, 1))

    by_axis = [
        (beyond(EDGES[0] * math.pi / h), beyond(EDGES[1] * math.pi / h)) for h in grid.spacing
    ]
    return Tail(max(upper for _, upper in by_axis), by_axis)

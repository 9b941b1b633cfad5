"""The root of an increasing function, as a node of a tree. `parnch.vector.roots` finds it."""

from parnch.expressions.tree import Expression, Operand, as_tree, symbol

ROOT = "root"

UNKNOWN = symbol("the unknown")
"""The variable of the function. It has a value only within the search for a root."""


def root(
    function: Expression,
    slope: Expression,
    start: Operand,
    between: tuple[float, float],
    size: float,
    poles: tuple[float, float] | None = None,
) -> Expression:
    """Where a function of `UNKNOWN` passes through zero `between` two values.

    The search begins at `start`. If that is an end beyond which the root lies, it stays there.
    `size` is the distance over which the slope changes. `poles` are the places, at or beyond the
    ends, where the function diverges like a logarithm. Ends and poles may be infinite.
    """
    operands = function, slope, start, *between, size, *(poles or ())
    return Expression(ROOT, tuple(map(as_tree, operands)))

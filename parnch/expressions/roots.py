"""Roots of increasing functions, as nodes of a tree. `parnch.vector.roots` finds them."""

from parnch.expressions.tree import Expression, Operand, as_tree, symbol

ROOT, OMEGA = "root", "omega"

UNKNOWN = symbol("the unknown")
"""The variable of the function. It has a value only within the search for a root."""


def root(
    function: Expression,
    slope: Expression,
    start: Operand,
    between: tuple[Operand, Operand],
    size: Operand,
    last_move: Operand,
    poles: tuple[float, float] | None = None,
) -> Expression:
    """Where a function of `UNKNOWN` passes through zero `between` two values.

    The search begins at `start`. If that is an end beyond which the root lies, it stays there.
    `size` is the distance over which the slope changes, and the search ends after a move of less
    than the share `last_move` of that. `poles` are the places, at or beyond the ends, where the
    function diverges like a logarithm. Ends and poles may be infinite.
    """
    operands = function, slope, start, *between, size, last_move, *(poles or ())
    return Expression(ROOT, tuple(map(as_tree, operands)))


def omega(x: Expression) -> Expression:
    """Wright's ω, which is the root of ω + ln ω = x."""
    return Expression(OMEGA, (x,))

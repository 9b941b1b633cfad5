"""Taking a formula apart into the terms of a sum."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from parnch.expressions.tree import ZERO, Expression, Numbers, as_tree, in_order

_Test = Callable[[Expression], bool]


def terms_of(
    tree: Expression, is_factor: _Test, is_opened: _Test = lambda node: True
) -> dict[Expression, Expression]:
    """The factor of each term, such that the tree is Σ factor·term.

    A product or a quotient is multiplied out if its other side `is_factor`. A node stays whole
    unless it `is_opened`.
    """

    @cache
    def parts(node: Expression) -> list[tuple[Expression | float, Expression]]:
        match node.operation if is_opened(node) else None, node.operands:
            case "add", (a, b):
                return [(1, a), (1, b)]
            case "subtract", (a, b):
                return [(1, a), (-1, b)]
            case "negative", (a,):
                return [(-1, a)]
            case "multiply", (a, b) if is_factor(a) or is_factor(b):
                return [(a, b) if is_factor(a) else (b, a)]
            case "divide", (a, b) if is_factor(b):
                return [(1 / b, a)]
        return []

    factors = {tree: as_tree(1)}
    for node in reversed(in_order([tree], lambda each: bool(parts(each)))):
        if node in factors and parts(node):
            outer = factors.pop(node)
            for inner, term in parts(node):
                factors[term] = factors.get(term, ZERO) + outer * inner
    return factors


def as_line(tree: Expression, variables: Sequence[Expression]) -> tuple[Numbers, float] | None:
    """The gradient and the offset of a formula that is linear in some symbols; or else None."""
    terms = terms_of(tree, is_factor=lambda node: not node.names)
    gradient = np.array([terms.pop(each, ZERO).number for each in variables])
    if any(term.names for term in terms):
        return None
    return gradient, sum(factor.number * term.number for term, factor in terms.items())

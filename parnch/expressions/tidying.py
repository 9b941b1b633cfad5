"""A tree in the form that a reader expects, with like terms and like factors gathered.

It has the same value only up to round-off, and where it has one at all, so it is for showing.
"""

from math import prod

from parnch.expressions.operators import Nonlocal, scaled
from parnch.expressions.quantities import Numbered
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import ONE, ZERO, Expression, as_tree, rebuilt

_PRODUCTS = "multiply", "vanishing_product", "divide"


def tidied(tree: Expression) -> Expression:
    return rebuilt(tree, _tidy)


def _tidy(node: Expression) -> Expression:
    if not any(isinstance(name, str | Numbered) for name in node.names):
        return node  # It is the symbol of an operator, by which that is known.
    if node.operation in (Nonlocal.DIAGONAL, Nonlocal.PARTIAL):
        factor, f = scaled(node.operands[1]) or (ONE, node.operands[1])
        return factor * Expression(node.operation, (node.operands[0], f))
    if node.operation in _PRODUCTS:
        node = _product(*_factors_of(node))
    if node.operation not in ("add", "subtract", "negative"):
        return node
    total, constant = ZERO, 0.0
    for term, factor in terms_of(node, lambda each: not each.names).items():
        if term.names:
            total += factor * term
        else:
            constant += factor.number * term.number
    return constant + total if constant > 0 else total + constant


def _factors_of(tree: Expression) -> tuple[float, dict[Expression, float]]:
    """The number in a product, and the power of each of its other factors."""
    number, powers, waiting = 1.0, dict[Expression, float](), [(tree, 1.0)]
    while waiting:
        node, power = waiting.pop()
        if not node.names and node is not ZERO:
            number = number * node.number if power > 0 else number / node.number
        elif node.operation in _PRODUCTS:
            waiting += [
                (node.operands[1], -power if node.operation == "divide" else power),
                (node.operands[0], power),
            ]
        elif node.operation == "negative":
            number, waiting = -number, [*waiting, (node.operands[0], power)]
        elif node.operation == "power" and not node.operands[1].names:
            base, exponent = node.operands
            powers[base] = powers.get(base, 0) + power * exponent.number
        else:
            powers[node] = powers.get(node, 0) + power
    return number, powers


def _product(number: float, powers: dict[Expression, float]) -> Expression:
    above, below = (
        prod((base ** (sign * n) for base, n in powers.items() if sign * n > 0), start=ONE)
        for sign in (1, -1)
    )
    return as_tree(number) / below if above is ONE else number * (above / below)

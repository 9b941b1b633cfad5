"""Symbolic derivatives."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

from parnch.expressions.tree import (
    ZERO,
    Expression,
    Name,
    Operand,
    Tabulated,
    apply,
    as_tree,
    in_order,
    where,
)

# The derivative of y = f(a).
_SLOPES: dict[str, Callable[[Expression, Expression], Operand]] = {
    "negative": lambda a, y: -1,
    "absolute": lambda a, y: apply("sign", a),
    "sqrt": lambda a, y: 0.5 / y,
    "exp": lambda a, y: y,
    "expm1": lambda a, y: y + 1,
    "log": lambda a, y: 1 / a,
    "log1p": lambda a, y: 1 / (1 + a),
    "log2": lambda a, y: 1 / math.log(2) / a,
    "log10": lambda a, y: 1 / math.log(10) / a,
    "sin": lambda a, y: apply("cos", a),
    "cos": lambda a, y: -apply("sin", a),
    "tan": lambda a, y: 1 + y * y,
    "sinh": lambda a, y: apply("cosh", a),
    "cosh": lambda a, y: apply("sinh", a),
    "tanh": lambda a, y: 1 - y * y,
    "arcsin": lambda a, y: 1 / apply("sqrt", 1 - a * a),
    "arccos": lambda a, y: -1 / apply("sqrt", 1 - a * a),
    "arctan": lambda a, y: 1 / (1 + a * a),
    "erf": lambda a, y: 2 / math.sqrt(math.pi) * apply("exp", -a * a),
}
# The derivative of y = f(a, b), given those of a and b.
_RULES: dict[str, Callable[..., Expression]] = {
    "add": lambda a, b, y, da, db: da + db,
    "subtract": lambda a, b, y, da, db: da - db,
    "multiply": lambda a, b, y, da, db: _times(da, b) + _times(a, db),
    "vanishing_product": lambda a, b, y, da, db: _times(da, b) + _times(a, db),
    "divide": lambda a, b, y, da, db: _times(da - _times(y, db), 1 / b),
    "remainder": lambda a, b, y, da, db: da - apply("floor", a / b) * db,
    "power": lambda a, b, y, da, db: (
        _times(b * a ** (b - 1), da) + _times(db, _times(y, apply("log", a)))
    ),
    "minimum": lambda a, b, y, da, db: where(a < b, da, db),
    "maximum": lambda a, b, y, da, db: where(a > b, da, db),
    "arctan2": lambda a, b, y, da, db: (b * da - a * db) / (a * a + b * b),
    "hypot": lambda a, b, y, da, db: _times(a * da + b * db, 1 / y),
}
# These have poles, or overflow at an argument of ordinary size. So may a power or a quotient.
_UNBOUNDED = {"log", "log1p", "log2", "log10", "tan", "exp", "expm1", "sinh", "cosh"}
_holds_unbounded: WeakKeyDictionary[Expression, bool] = WeakKeyDictionary()


def derivative(tree: Expression, name: Name) -> Expression:
    """With respect to a symbol. That of a step, such as `floor` or a comparison, is zero."""
    found: dict[Expression, Expression] = {}
    for node in in_order([tree], lambda each: name in each.names):
        operation, operands = node.operation, node.operands
        if name not in node.names or not operands:
            found[node] = as_tree(1) if name in node.names else ZERO
        elif operation == "add" and name not in operands[1].names:  # A long sum is mostly these.
            found[node] = found[operands[0]]
        elif operation in _SLOPES:
            found[node] = _times(as_tree(_SLOPES[operation](operands[0], node)), found[operands[0]])
        elif operation in _RULES:
            found[node] = _RULES[operation](*operands, node, *map(found.get, operands))
        elif isinstance(operation, Tabulated):
            found[node] = _times(apply(operation.slope(), operands[0]), found[operands[0]])
        elif operation == "where":
            found[node] = where(operands[0], found[operands[1]], found[operands[2]])
        else:
            found[node] = as_tree(0)
    return found[tree]


def _times(a: Expression, b: Expression) -> Expression:
    """A product of the chain rule, in which a factor that is zero wins over an infinite one.

    The rule gives 0·∞ at points where a formula has a derivative all the same: √(u⁴) at zero, or
    1/(1 + eᵘ) where eᵘ overflows. Polynomials cannot meet that, and keep their plain products.
    """
    is_at_risk = a.names and b.names and (_may_diverge(a) or _may_diverge(b))
    return apply("vanishing_product", a, b) if is_at_risk else a * b


def _may_diverge(tree: Expression) -> bool:
    """The answers are remembered, or a long formula would be searched again for each product."""
    for node in in_order([tree], lambda each: each not in _holds_unbounded):
        if node not in _holds_unbounded:
            inherited = any(_holds_unbounded[each] for each in node.operands)
            _holds_unbounded[node] = inherited or _is_unbounded(node)
    return _holds_unbounded[tree]


def _is_unbounded(node: Expression) -> bool:
    if node.operation == "power":
        exponent = node.operands[1]
        return bool(exponent.names) or exponent.number < 0
    if node.operation == "divide":
        return bool(node.operands[1].names)
    return node.operation in _UNBOUNDED

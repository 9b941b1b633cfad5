"""Expression trees. Arithmetic and NumPy's functions on one give another."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partialmethod
from numbers import Real
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

UNDERFLOW = 1e-150
"""A number this small may stand for zero: its square is at the end of double precision's range."""


def _vanishing_product(a: Any, b: Any) -> Any:
    """a·b, except that zero times a factor which is not finite is zero."""
    product = np.multiply(a, b)
    vanishes = (np.abs(a) <= UNDERFLOW) | (np.abs(b) <= UNDERFLOW)
    return np.where(vanishes & ~np.isfinite(product), 0.0, product)


_UFUNCS = """add subtract multiply divide remainder power negative less less_equal greater
greater_equal minimum maximum absolute sign floor ceil sqrt exp expm1 log log1p log2 log10 sin cos
tan sinh cosh tanh arcsin arccos arctan arctan2 hypot"""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    "erf": np.vectorize(math.erf, otypes=[float]),
    "where": np.where,
    "vanishing_product": _vanishing_product,
}
"""All that a tree can hold, beside numbers and symbols. Comparisons give 1 or 0."""

_SPELT_OTHERWISE: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "logical_and": lambda a, b: where(a, where(b, 1, 0), 0),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
}
_made: WeakValueDictionary[tuple, Expression] = WeakValueDictionary()


class Expression:
    """A number, a symbol, or an operation on other trees. Equal trees are the same object."""

    operation: str
    operands: tuple[Expression, ...]
    value: Any  # of a number, or the name of a symbol
    names: frozenset[str]  # of the symbols that it holds

    def __new__(cls, operation: str, operands: tuple = (), value: Any = None) -> Expression:
        if (tree := _made.get(key := (operation, operands, value))) is None:
            tree = _made[key] = super().__new__(cls)
            tree.operation, tree.operands, tree.value = key
            own = [value] * (operation == "symbol")
            tree.names = frozenset(own).union(*(each.names for each in operands))
        return tree

    def _left(self, operation: str, *other: Expression | float) -> Expression:
        return apply(operation, self, *other)

    def _right(self, operation: str, other: Expression | float) -> Expression:
        return apply(operation, other, self)

    __add__, __radd__ = partialmethod(_left, "add"), partialmethod(_right, "add")
    __sub__, __rsub__ = partialmethod(_left, "subtract"), partialmethod(_right, "subtract")
    __mul__, __rmul__ = partialmethod(_left, "multiply"), partialmethod(_right, "multiply")
    __truediv__, __rtruediv__ = partialmethod(_left, "divide"), partialmethod(_right, "divide")
    __pow__, __rpow__ = partialmethod(_left, "power"), partialmethod(_right, "power")
    __neg__, __abs__ = partialmethod(_left, "negative"), partialmethod(_left, "absolute")
    __mod__, __and__ = partialmethod(_left, "remainder"), partialmethod(_left, "logical_and")
    __lt__ = partialmethod(_left, "less")
    __le__ = partialmethod(_left, "less_equal")
    __gt__ = partialmethod(_left, "greater")
    __ge__ = partialmethod(_left, "greater_equal")

    def __bool__(self) -> NoReturn:
        raise TypeError("a value that is not known yet cannot decide an `if`; use numpy.where")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Expression:
        return apply(ufunc.__name__, *operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> Expression:
        return apply(function.__name__, *operands)


def symbol(name: str) -> Expression:
    return Expression("symbol", (), name)


def where(condition: Any, yes: Any, no: Any) -> Expression:
    return apply("where", condition, yes, no)


def as_tree(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(np.asarray(value)[()], Real | np.bool_):
        raise TypeError(f"a formula cannot hold a value of type {type(value).__name__}")
    return Expression("number", (), float(value))


def apply(operation: str, *values: Any) -> Expression:
    """An operation on trees or numbers, with constants folded and trivial terms dropped."""
    if operation in _SPELT_OTHERWISE:
        return as_tree(_SPELT_OTHERWISE[operation](*values))
    if operation not in OPERATIONS:
        raise TypeError(f"a formula cannot hold {operation}")
    operands = tuple(map(as_tree, values))
    if not any(each.names for each in operands):
        with np.errstate(all="ignore"):
            return as_tree(OPERATIONS[operation](*(np.float64(each.value) for each in operands)))
    match operation, [each if each.names else each.value for each in operands]:
        case ("add", [0, same] | [same, 0]) | ("subtract", [same, 0]):
            return as_tree(same)
        case ("multiply" | "vanishing_product", [1, same] | [same, 1]) | (
            "divide" | "power",
            [same, 1],
        ):
            return as_tree(same)
        case ("multiply" | "vanishing_product", [0, _] | [_, 0]) | ("divide", [0, _]):
            return as_tree(0)
        case "where", [_, yes, no] if yes is no:
            return as_tree(yes)
    return Expression(operation, operands)


def in_order(trees: Iterable[Expression], within: Callable[[Expression], bool]) -> list[Expression]:
    """Every distinct node, operands first. Only nodes for which `within` holds are opened."""
    done: dict[Expression, None] = {}
    stack = list(trees)[::-1]
    while stack:
        tree = stack[-1]
        waiting = [each for each in tree.operands if each not in done] if within(tree) else []
        stack += reversed(waiting)
        if not waiting:
            done[stack.pop()] = None
    return list(done)


def evaluate(tree: Expression, variables: Mapping[str, Any]) -> Any:
    """The value for some numbers or arrays. If any of them is a tree, so is the result."""
    symbolic = any(isinstance(variables[name], Expression) for name in tree.names)
    nodes = in_order([tree], lambda _: True)
    last_use = {operand: node for node in nodes for operand in node.operands}
    values: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            operands = [values[each] for each in node.operands]
            if not operands:
                values[node] = variables[node.value] if node.names else node.value
            elif symbolic:
                values[node] = apply(node.operation, *operands)
            else:
                values[node] = np.asarray(OPERATIONS[node.operation](*operands), dtype=float)
            for each in {each for each in node.operands if last_use[each] is node}:
                del values[each]  # arrays may be large
    return values[tree]

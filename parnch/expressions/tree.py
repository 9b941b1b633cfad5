"""Expression trees. Arithmetic and NumPy's functions on one give another."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from numbers import Real
from typing import NoReturn, TypeAlias, cast
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

Name: TypeAlias = Hashable
"""What a symbol stands for: a variable that users write, such as "u", or an object from
`parnch.expressions.quantities` or `parnch.planning.plan`."""

Numbers: TypeAlias = NDArray[np.float64]

UNDERFLOW = 1e-150
"""A number this small may stand for zero: its square is at the end of double precision's range."""


def _vanishing_product(a: Numbers, b: Numbers) -> Numbers:
    """a·b, except that zero times a factor which is not finite is zero."""
    product = np.multiply(a, b)
    vanishes = (np.abs(a) <= UNDERFLOW) | (np.abs(b) <= UNDERFLOW)
    return np.where(vanishes & ~np.isfinite(product), 0.0, product)


_UFUNCS = """add subtract multiply divide remainder power negative less less_equal greater
greater_equal minimum maximum absolute sign floor ceil sqrt exp expm1 log log1p log2 log10 sin cos
tan sinh cosh tanh arcsin arccos arctan arctan2 hypot"""
OPERATIONS: dict[str, Callable[..., Numbers]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    "erf": np.vectorize(math.erf, otypes=[float]),
    "where": np.where,
    "vanishing_product": _vanishing_product,
}
"""The pointwise operations that a tree can hold, by NumPy's names. Comparisons give 1 or 0."""


class Tabulated(str):
    """An operation that is given by data. Its text tells it from any other, on any rank."""

    def __call__(self, *operands: Numbers) -> Numbers:
        raise NotImplementedError

    def slope(self) -> Tabulated:
        """Its derivative, if it has one operand."""
        raise NotImplementedError

    def extremes(self, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
        """Its least and its largest value, while its first operand lies between two ends."""
        raise NotImplementedError


def _function(operation: str) -> Callable[..., Numbers]:
    return operation if isinstance(operation, Tabulated) else OPERATIONS[operation]


_SPELT_OTHERWISE: dict[str, Callable[..., Operand]] = {
    "positive": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "logical_and": lambda a, b: where(a, where(b, 1, 0), 0),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
}
_NEVER_WARN = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
"""Python does these as NumPy does, but far sooner."""
_made: WeakValueDictionary[tuple, Expression] = WeakValueDictionary()


def _method(
    operation: str, *, swapped: bool = False
) -> Callable[[Expression, Operand], Expression]:
    """The method behind a binary operator such as +."""

    def method(self: Expression, other: Operand) -> Expression:
        if getattr(other, "__array_ufunc__", True) is None:  # It asks to do the arithmetic itself.
            return NotImplemented
        return apply(operation, other, self) if swapped else apply(operation, self, other)

    return method


class Expression:
    """A number, a symbol, or an operation on other trees. Equal trees are the same object.

    So a part that occurs twice in a formula is worked out once, and trees can be keys.
    """

    operation: str
    operands: tuple[Expression, ...]
    value: Name
    """The number, or the name of the symbol. An operation has None."""
    names: frozenset[Name]
    """Those of all the symbols in the tree."""

    def __new__(
        cls, operation: str, operands: tuple[Expression, ...] = (), value: Name = None
    ) -> Expression:
        if (tree := _made.get(key := (operation, operands, value))) is None:
            tree = _made[key] = super().__new__(cls)
            tree.operation, tree.operands, tree.value = key
            names = frozenset([value] if operation == "symbol" else [])
            for each in operands:  # Most nodes of a long formula can share the set of an operand.
                if not names >= each.names:
                    names = each.names if each.names >= names else names | each.names
            tree.names = names
        return tree

    def __reduce__(self) -> tuple[Callable, tuple]:
        """As a flat list of nodes, since a tree may be deeper than pickle can follow."""
        nodes = in_order([self])
        number = {node: i for i, node in enumerate(nodes)}
        lines = [(n.operation, [number[each] for each in n.operands], n.value) for n in nodes]
        return _from_lines, (lines,)

    @property
    def number(self) -> float:
        """The value of a tree that holds no symbol."""
        assert isinstance(self.value, float)
        return self.value

    __add__, __radd__ = _method("add"), _method("add", swapped=True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", swapped=True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", swapped=True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", swapped=True)
    __pow__, __rpow__ = _method("power"), _method("power", swapped=True)
    __mod__, __and__ = _method("remainder"), _method("logical_and")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __abs__(self) -> Expression:
        return apply("absolute", self)

    def __bool__(self) -> NoReturn:
        raise TypeError("a value that is not known yet cannot decide an `if`; use numpy.where")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand) -> Expression:
        return apply(ufunc.__name__, *operands)

    def __array_function__(
        self, function: Callable, types: object, operands: Iterable[Operand], keywords: object
    ) -> Expression:
        return apply(function.__name__, *operands)


Operand: TypeAlias = Expression | float


def _from_lines(lines: list[tuple[str, list[int], Name]]) -> Expression:
    nodes: list[Expression] = []
    for operation, operands, value in lines:
        nodes.append(Expression(operation, tuple(nodes[i] for i in operands), value))
    return nodes[-1]


def symbol(name: Name) -> Expression:
    """The tree that stands for a variable."""
    return Expression("symbol", (), name)


def where(condition: Operand, yes: Operand, no: Operand) -> Expression:
    """`yes` where the condition is not zero, and `no` elsewhere, as numpy.where gives."""
    return apply("where", condition, yes, no)


def clipped(u: Expression, low: float, high: float) -> Expression:
    """u held within two values, either of which may be infinite."""
    u = apply("maximum", u, low) if math.isfinite(low) else u
    return apply("minimum", u, high) if math.isfinite(high) else u


def largest_of(trees: Iterable[Expression]) -> Expression:
    """Their maximum at each point."""
    return reduce(partial(apply, "maximum"), dict.fromkeys(trees))


def as_tree(value: object) -> Expression:
    """A tree as it is, or a real number as a tree."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float | int):
        return Expression("number", (), float(value))
    if not isinstance(number := np.asarray(value)[()], Real | np.bool_):
        raise TypeError(f"a formula cannot hold a value of type {type(value).__name__}")
    return Expression("number", (), float(number))


ZERO, ONE = as_tree(0), as_tree(1)


def apply(operation: str, *values: Operand) -> Expression:
    """An operation on trees or numbers, with constants folded and trivial terms dropped.

    Checkpoints know a user's Python function by its tree, so these rules must stay as they are.
    """
    if operation in _NEVER_WARN and _are_never_simplified(
        *values
    ):  # This is by far the most usual.
        return Expression(operation, cast(tuple[Expression, ...], values))
    if operation in _SPELT_OTHERWISE:
        return as_tree(_SPELT_OTHERWISE[operation](*values))
    if not (operation in OPERATIONS or isinstance(operation, Tabulated)):
        raise TypeError(f"a formula cannot hold {operation}")
    operands = tuple(map(as_tree, values))
    names = [each.names for each in operands]
    if all(names) and operation != "where":
        return Expression(operation, operands)
    if not any(names):
        if operation in _NEVER_WARN:
            return as_tree(_NEVER_WARN[operation](*(each.number for each in operands)))
        with np.errstate(all="ignore"):
            return as_tree(_function(operation)(*(np.float64(each.number) for each in operands)))
    match operation, [each if each.names else each.number for each in operands]:
        case ("add", [0, same] | [same, 0]) | ("subtract", [same, 0]):
            return as_tree(same)
        case ("multiply" | "vanishing_product", [1, same] | [same, 1]):
            return as_tree(same)
        case ("divide" | "power", [same, 1]):
            return as_tree(same)
        case ("multiply" | "vanishing_product", [0, _] | [_, 0]) | ("divide", [0, _]):
            return as_tree(0)
        case "where", [_, yes, no] if yes is no:
            return as_tree(yes)
    return Expression(operation, operands)


def _are_never_simplified(a: Operand, b: Operand) -> bool:
    """Whether they are trees, neither is 0 or 1, and not both are numbers."""
    if not (isinstance(a, Expression) and isinstance(b, Expression)):
        return False
    return (
        bool(b.names or b.value not in (0, 1))
        if a.names
        else bool(b.names) and a.value not in (0, 1)
    )


def in_order(
    trees: Iterable[Expression], within: Callable[[Expression], bool] = lambda node: True
) -> list[Expression]:
    """Every distinct node, operands first. Only nodes for which `within` holds are opened."""
    done: dict[Expression, None] = {}
    # Each node that is open is on the stack, with those of its operands that are still to come.
    stack: list[tuple[Expression | None, Iterator[Expression]]] = [(None, iter(trees))]
    while stack:
        for node in stack[-1][1]:
            if node not in done:
                if node.operands and within(node):
                    stack.append((node, iter(node.operands)))
                    break
                done[node] = None
        else:
            if (finished := stack.pop()[0]) is not None:
                done[finished] = None
    return list(done)


def listing_of(tree: Expression) -> str:
    """A text that tells it from any other tree, and is the same in every process."""
    return repr(tree.__reduce__()[1])


def rebuilt(tree: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """The tree after a rule has been applied to each node, from the leaves up."""
    new: dict[Expression, Expression] = {}
    for node in in_order([tree]):
        operands = tuple(map(new.__getitem__, node.operands))
        new[node] = rule(node if operands == node.operands else with_operands(node, operands))
    return new[tree]


def substitute(tree: Expression, replacements: Mapping[Expression, Operand]) -> Expression:
    """The tree with some of its parts replaced, all at once. A larger part goes before its own."""
    return substitute_in_all([tree], replacements)[0]


def substitute_in_all(
    trees: Sequence[Expression], replacements: Mapping[Expression, Operand]
) -> list[Expression]:
    """The same for several trees, whose common parts are then gone through only once."""
    new: dict[Expression, Expression] = {}
    for node in in_order(trees, lambda each: each not in replacements):
        if node in replacements:
            new[node] = as_tree(replacements[node])
        elif (operands := tuple(map(new.__getitem__, node.operands))) == node.operands:
            new[node] = node
        else:
            new[node] = with_operands(node, operands)
    return [new[tree] for tree in trees]


def combination(weights: Iterable[float], terms: Iterable[Expression]) -> Expression:
    """Σ weight·term. A term whose weight is zero is left out."""
    pairs = zip(weights, terms, strict=True)
    return sum((as_tree(weight) * term for weight, term in pairs if weight), ZERO)


def times(matrix: Numbers, vector: Sequence[Expression]) -> list[Expression]:
    """A matrix of numbers times a vector of formulas."""
    return [combination(row, vector) for row in matrix.tolist()]


def with_operands(node: Expression, operands: Iterable[Expression]) -> Expression:
    """A node's operation on other operands."""
    if node.operation in OPERATIONS or isinstance(node.operation, Tabulated):
        return apply(node.operation, *operands)
    return Expression(node.operation, tuple(operands))


def evaluate(
    tree: Expression, variables: Mapping[str, ArrayLike] | Mapping[Name, ArrayLike]
) -> Numbers:
    """The value of a pointwise tree, for numbers or for arrays that broadcast together."""
    return evaluate_all([tree], variables)[0]


def evaluate_all(
    trees: Sequence[Expression], variables: Mapping[str, ArrayLike] | Mapping[Name, ArrayLike]
) -> list[Numbers]:
    """The same for several trees, whose common parts are then worked out only once."""
    nodes, given = in_order(trees), dict[Name, ArrayLike](variables.items())
    last_use: dict[Expression, Expression | None] = {
        operand: node for node in nodes for operand in node.operands
    }
    last_use |= dict.fromkeys(trees)
    values: dict[Expression, Numbers] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.operands:
                value: ArrayLike = _function(node.operation)(*map(values.get, node.operands))
            else:
                value = given[node.value] if node.names else node.number
            values[node] = np.asarray(value, dtype=float)
            for each in {each for each in node.operands if last_use[each] is node}:
                del values[each]  # The arrays may be large.
    return [values[tree] for tree in trees]

"""Expression trees as vector code.

Only a tree's shape is compiled. Its numbers, and all parts that are the same for every lane, are
worked out in Python in double precision. So another value of a parameter needs no compiling.
"""

import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parnch.expressions import Expression, apply, evaluate
from parnch.expressions.tree import UNDERFLOW, as_tree, in_order
from parnch.vector import elementary
from parnch.vector.values import Real

_HIGHEST_POWER = 16  # whole powers up to this one are multiplied out


def _test(relation: str, a: Real, b: Real) -> Real:
    return a.compare(relation, b).choose(a.constant(1), 0)


def _vanishing_product(a: Real, b: Real) -> Real:
    product = (a * b).rounded()
    fallback = product
    for factor in (a, b):
        fallback = abs(factor).compare("<=", UNDERFLOW).choose(factor.constant(0), fallback)
    return abs(product).compare("<", math.inf).choose(product, fallback)


_OPERATIONS: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "vanishing_product": _vanishing_product,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "minimum": Real.at_most,
    "maximum": Real.at_least,
    "less": partial(_test, "<"),
    "less_equal": partial(_test, "<="),
    "greater": partial(_test, ">"),
    "greater_equal": partial(_test, ">="),
    "where": lambda condition, yes, no: condition.compare("==", 0).choose(no, yes),
    "sign": lambda a: _test(">", a, a.constant(0)) - _test("<", a, a.constant(0)),
    "remainder": lambda a, b: a - (a / b).function("floor") * b,
    "sqrt": lambda a: a.function("sqrt"),
    "floor": lambda a: a.function("floor"),
    "ceil": lambda a: a.function("ceil"),
    "log": elementary.logarithm,
    "log1p": elementary.logarithm_of_one_plus,
}


@dataclass(frozen=True)
class _Listing:
    """Lines of (operation, numbers of earlier lines…), and the line of each result."""

    lines: tuple[tuple[Any, ...], ...]
    results: tuple[tuple[str, int], ...]


class Code(NamedTuple):
    """A program as the argument of a routine."""

    listing: _Listing
    constants: Any

    def load(self) -> Callable[..., Real]:
        """In vector code, before the loops. Gives `result(name, lookup, size, values=None)`.

        `lookup` gives the value of a symbol, and `size` is the bytes of the precision to work in.
        Results for one place share their common parts if each is given the same dict as `values`.
        """
        lines, results = self.listing.lines, dict(self.listing.results)
        constants = {
            line[1]: self.constants.single(line[1]) for line in lines if line[0] == "constant"
        }

        def result(
            name: str,
            lookup: Callable[[str], Real],
            size: int,
            values: dict[int, Real] | None = None,
        ) -> Real:
            needed, values = {results[name]}, {} if values is None else values
            for i in reversed(range(len(lines))):
                if i in needed and lines[i][0] not in ("constant", "symbol"):
                    needed.update(lines[i][1:])
            for i in sorted(needed - values.keys()):
                operation, *operands = lines[i]
                if operation in ("constant", "symbol"):
                    source = lookup if operation == "symbol" else constants.__getitem__
                    values[i] = source(operands[0]).to(size)
                else:
                    values[i] = _carry_out(operation, *(values[j] for j in operands))
            return values[results[name]].rounded()

        return result


class Program:
    """Named trees. `uniform` are the symbols that have one value everywhere, such as the time."""

    def __init__(self, results: Mapping[str, Any], uniform: Collection[str] = ()) -> None:
        def varies(tree: Expression) -> bool:
            return bool(tree.names.difference(uniform))

        trees = {name: _cheaper(as_tree(tree), varies) for name, tree in results.items()}
        nodes = in_order(trees.values(), varies)
        number = {node: i for i, node in enumerate(nodes)}
        self._constants = [node for node in nodes if not varies(node)]
        lines = [
            ("constant", self._constants.index(node))
            if not varies(node)
            else (node.operation, *([number[each] for each in node.operands] or [node.value]))
            for node in nodes
        ]
        listing = _Listing(tuple(lines), tuple((name, number[trees[name]]) for name in trees))
        values = [0.0 if each.names else each.value for each in self._constants]
        self.code = Code(listing, np.array(values, dtype=float))
        self.names = frozenset().union(*(tree.names for tree in trees.values()))
        self._uniform = dict.fromkeys(self.names.intersection(uniform), math.nan)
        self.needs_range = any(
            node.operation == "sqrt" or (node.operands and node.operation not in _OPERATIONS)
            for node in nodes
            if varies(node)
        )
        """Whether it has an exponential, a root or the like. Their arguments may rightly lie
        beyond the range of single precision, although the result is of ordinary size."""

    def refresh(self, uniform: Mapping[str, float]) -> None:
        """Give the uniform symbols new values."""
        changed = {name for name, old in self._uniform.items() if uniform[name] != old}
        if changed:
            self._uniform.update((name, uniform[name]) for name in changed)
            for i, tree in enumerate(self._constants):
                if not changed.isdisjoint(tree.names):
                    self.code.constants[i] = evaluate(tree, uniform)


def is_slow(tree: Expression) -> bool:
    """Whether it calls C's library, which takes the lanes one at a time."""
    nodes = in_order([_cheaper(tree, lambda each: bool(each.names))], lambda _: True)
    return any(node.operands and node.operation not in _OPERATIONS for node in nodes)


def _carry_out(operation: str, *operands: Real) -> Real:
    if operation in _OPERATIONS:
        return _OPERATIONS[operation](*operands)
    name = operation.replace("arc", "a").replace("power", "pow")
    return operands[0].from_library(name, *operands[1:])


def _cheaper(tree: Expression, varies: Callable[[Expression], bool]) -> Expression:
    """With products in place of whole powers, and of divisions by what is the same everywhere."""
    new: dict[Expression, Expression] = {}
    for node in in_order([tree], varies):
        operands = [new[each] for each in node.operands] if varies(node) else []
        if node.operation == "divide" and operands and not varies(operands[1]):
            new[node] = operands[0] * (1 / operands[1])
        elif node.operation == "power" and operands and _is_small_whole(operands[1]):
            new[node] = _power(operands[0], int(operands[1].value))
        else:
            new[node] = apply(node.operation, *operands) if operands else node
    return new[tree]


def _is_small_whole(tree: Expression) -> bool:
    return not tree.names and abs(tree.value) <= _HIGHEST_POWER and tree.value % 1 == 0


def _power(base: Expression, n: int) -> Expression:
    if n <= 0:
        return 1 / _power(base, -n) if n else as_tree(1)
    half = _power(base, n // 2)
    return half * half * (base if n % 2 else 1)

"""Expression trees as vector code.

Only a tree's shape is compiled. Its numbers, and all parts that are the same for every lane, are
worked out in Python in double precision. So another value of a parameter needs no compiling.
"""

import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name
from parnch.expressions.roots import OMEGA, ROOT, UNKNOWN
from parnch.expressions.splines import Spline
from parnch.expressions.tree import UNDERFLOW, as_tree, evaluate_all, in_order, with_operands
from parnch.vector import elementary
from parnch.vector.functions import FUNCTIONS
from parnch.vector.memory import Memory
from parnch.vector.random import NORMALS, normal_of
from parnch.vector.roots import find_root, wright_omega
from parnch.vector.splines import FETCH, StoredSpline
from parnch.vector.values import Real

_LONG = 1000  # lines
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
    OMEGA: wright_omega,
}


_SERIES = {*FUNCTIONS, "log", "log1p", OMEGA, *NORMALS}


class _Line(NamedTuple):
    """One operation on the values of earlier lines, or else a symbol or a constant."""

    operation: str
    operands: tuple[int, ...]
    name: Name = None  # This is that of a symbol.


@dataclass(frozen=True)
class _Listing:
    """A program's lines, and the line of each result. This is all that gets compiled."""

    lines: tuple[_Line, ...]
    results: tuple[tuple[Name, int], ...]

    @cached_property
    def of_unknown(self) -> list[int]:
        """The lines that have a value only in the search for a root. The first is its variable."""
        found: set[int] = set()
        for i, (operation, operands, name) in enumerate(self.lines):
            if name == UNKNOWN.value or (operation != ROOT and found.intersection(operands)):
                found.add(i)
        return sorted(found)


class Code(NamedTuple):
    """A program as the argument of a routine."""

    listing: _Listing
    constants: Memory
    data: Memory | None  # These are the numbers of its splines.

    @property
    def results(self) -> list[Name]:
        return [name for name, _ in self.listing.results]

    @property
    def is_long(self) -> bool:
        """Whether it pays to keep its code short, since the time to compile that grows fast."""
        return len(self.listing.lines) > _LONG

    def load(self, size: int) -> "Evaluator":
        """In vector code, before the loops. `size` is the bytes of the precision to work in."""
        places = [i for i, line in enumerate(self.listing.lines) if line.operation == "constant"]
        lazy = {i: partial(self._constant, n, size) for n, i in enumerate(places)}
        if self.is_long:  # Its constants would never fit into registers.
            return Evaluator(self, size, {}, lazy)
        return Evaluator(self, size, {i: load() for i, load in lazy.items()}, {})

    def _constant(self, number: int, size: int) -> Real:
        return self.constants.single(number).to(size)


class Evaluator:
    """Writes the vector code of a program's results. A line that is known is not written again."""

    def __init__(
        self,
        code: Code,
        size: int,
        known: Mapping[int, Real],
        lazy: Mapping[int, Callable[[], Real]],
    ) -> None:
        """`lazy` are the lines of constants that are loaded wherever they are used."""
        self._code, self._listing, self._size = code, code.listing, size
        self._known, self._lazy = dict(known), lazy

    def result(self, name: Name, lookup: Callable[[Name], Real]) -> Real:
        """`lookup` gives the value of a symbol."""
        return self._line(dict(self._listing.results)[name], lookup, self._listing.of_unknown)

    def _line(self, last: int, lookup: Callable[[Name], Real], left_out: Collection[int]) -> Real:
        lines, needed = self._listing.lines, {last}
        for i in reversed(range(last + 1)):
            if i in needed and i not in self._known:
                needed.update(lines[i].operands)
        for i in sorted(needed.difference(self._known, self._lazy, left_out)):
            operation, operands, symbol = lines[i]
            if operation == ROOT:
                function = partial(self._at_unknown, operands[:2], lookup)
                self._known[i] = find_root(function, *map(self._value, operands[2:]))
            elif operation == FETCH:
                assert self._code.data
                index, start = (self._value(each).truncated() for each in operands)
                self._known[i] = (self._code.data + start).gathered(index).to(self._size)
            elif operands:
                self._known[i] = _carry_out(operation, *map(self._value, operands))
            else:
                self._known[i] = lookup(symbol).to(self._size)
        return self._value(last).rounded()

    def _value(self, line: int) -> Real:
        return self._lazy[line]() if line in self._lazy else self._known[line]

    def _at_unknown(
        self, lines: tuple[int, ...], lookup: Callable[[Name], Real], x: Real
    ) -> tuple[Real, Real]:
        """A function and its slope, within the search for its root."""
        known = self._known | {self._listing.of_unknown[0]: x}
        within = Evaluator(self._code, self._size, known, self._lazy)
        value, slope = (within._line(i, lookup, ()) for i in lines)
        return value, slope

    def elsewhere(self, changes: Callable[[Name], bool] = lambda name: True) -> "Evaluator":
        """For another place, where it still knows all that holds no symbol which `changes`."""
        changed: set[int] = set()
        for i, (operation, operands, name) in enumerate(self._listing.lines):
            if changed.intersection(operands) or (operation == "symbol" and changes(name)):
                changed.add(i)
        known = {i: value for i, value in self._known.items() if i not in changed}
        return Evaluator(self._code, self._size, known, self._lazy)


class Program:
    """Named trees. `uniform` are the symbols that have one value everywhere, such as the time."""

    def __init__(self, results: Mapping[Name, Expression], uniform: Collection[Name] = ()) -> None:
        def varies(tree: Expression) -> bool:
            return bool(tree.names.difference(uniform))

        splines: dict[str, StoredSpline] = {}
        trees = dict(zip(results, _cheaper(list(results.values()), varies, splines), strict=True))
        nodes = in_order(trees.values(), varies)
        number = {node: i for i, node in enumerate(nodes)}
        lines = tuple(
            _Line(node.operation, tuple(number[each] for each in node.operands), node.value)
            if varies(node)
            else _Line("constant", ())
            for node in nodes
        )
        self._listing = _Listing(lines, tuple((name, number[trees[name]]) for name in trees))
        self._constants = [node for node in nodes if not varies(node)]
        self._values = np.array([0.0 if each.names else each.number for each in self._constants])
        data = (
            Memory.given(np.concatenate([each.data for each in splines.values()]))
            if splines
            else None
        )
        self.code = Code(self._listing, Memory.given(self._values), data)
        self.names = frozenset().union(*(tree.names for tree in trees.values()))
        self.uniform = dict.fromkeys(self.names.intersection(uniform), math.nan)
        """The uniform symbols that it holds, with their present values."""
        self.series = sum(node.operation in _SERIES for node in nodes if varies(node))
        """How many of its operations sum a series, in which each term waits for the one before."""
        self.searches = any(node.operation == ROOT for node in nodes)
        """Whether it looks for a root, which makes each turn of a loop wait for the one before."""
        self.needs_range = any(
            node.operation == "sqrt" or (node.operands and node.operation not in _OPERATIONS)
            for node in nodes
            if varies(node)
        )
        """Whether it has an exponential, a root or the like. Their arguments may rightly lie
        beyond the range of single precision, although the result is of ordinary size."""

    def refresh(self, uniform: Mapping[Name, float]) -> None:
        """Give the uniform symbols new values."""
        changed = {name for name, old in self.uniform.items() if uniform[name] != old}
        if changed:
            self.uniform.update((name, uniform[name]) for name in changed)
            places = [i for i, tree in enumerate(self._constants) if changed & tree.names]
            self._values[places] = evaluate_all([self._constants[i] for i in places], self.uniform)

    def frozen(self) -> Code:
        """The code with its present constants, which a later `refresh` leaves alone."""
        return self.code._replace(constants=Memory.given(self._values.copy()))


def is_slow(tree: Expression) -> bool:
    """Whether it has a function that takes longer to work out than to fetch from memory."""
    nodes = in_order(_cheaper([tree], lambda each: bool(each.names), {}))
    return any(node.operands and node.operation not in _OPERATIONS for node in nodes)


def _carry_out(operation: str, *operands: Real) -> Real:
    if operation in _OPERATIONS:
        return _OPERATIONS[operation](*operands)
    if operation in NORMALS:
        return normal_of(operation, *operands)
    lanes, size = max(each.lanes for each in operands), operands[0].size
    if operation in FUNCTIONS and lanes:
        in_double = (each.rounded().to(8).spread(lanes) for each in operands)
        return FUNCTIONS[operation](*in_double).to(size)
    name = operation.replace("arc", "a").replace("power", "pow")
    return operands[0].from_library(name, *operands[1:])


def _cheaper(
    trees: list[Expression], varies: Callable[[Expression], bool], splines: dict[str, StoredSpline]
) -> list[Expression]:
    """With products in place of whole powers, and of divisions by what is the same everywhere.

    Splines become arithmetic, and are entered among the `splines`.
    """
    new: dict[Expression, Expression] = {}
    for node in in_order(trees, varies):
        operands = [new[each] for each in node.operands] if varies(node) else []
        if node.operation == "divide" and operands and not varies(operands[1]):
            new[node] = operands[0] * (1 / operands[1])
        elif node.operation == "power" and operands and _is_small(operands[1]):
            new[node] = _split_power(operands[0], operands[1].number)
        elif isinstance(spline := node.operation, Spline) and operands:
            if spline.name not in splines:
                offset = sum(len(each.data) for each in splines.values())
                splines[spline.name] = StoredSpline(spline, offset)
            new[node] = splines[spline.name].at(operands[0], spline.order)
        else:
            new[node] = with_operands(node, operands) if operands else node
    return [new[tree] for tree in trees]


def _is_small(tree: Expression) -> bool:
    return not tree.names and abs(tree.number) <= _HIGHEST_POWER


def _split_power(base: Expression, exponent: float) -> Expression:
    """A power and its derivatives then share the one factor that is not a whole power."""
    rest, whole = math.modf(exponent)
    if not rest:
        return _power(base, int(whole))
    return _power(base, int(whole)) * (np.sqrt(base) if rest == 0.5 else base**rest)


def _power(base: Expression, n: int) -> Expression:
    if n <= 0:
        return 1 / _power(base, -n) if n else as_tree(1)
    half = _power(base, n // 2)
    return half * half * (base if n % 2 else 1)

"""Arithmetic formulas from case files. They are parsed and walked, never executed as Python."""

import ast
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from parnch.case.spelling import suggest

LONGEST = 2000
DEEPEST = 100

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_UNARY = "sin cos tan sinh cosh tanh arcsin arccos arctan exp expm1 log log1p log2 log10 sqrt"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in f"{_UNARY} abs sign floor ceil".split()},
    **{name: (getattr(np, "arc" + name[1:]), 1) for name in ("asin", "acos", "atan")},
    "ln": (np.log, 1),
    "erf": (np.vectorize(math.erf, otypes=[float]), 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

Term = float | Callable[[tuple[Any, ...]], Any]
"""A constant, or a function of the variables' values."""


@dataclass(frozen=True)
class Formula:
    """A function of the named variables. Making one raises ValueError, which says what is wrong."""

    text: str
    variables: tuple[str, ...] = ()
    _term: Term = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_term", self._build(_parse(self.text), 0))

    def __str__(self) -> str:
        return f'"{self.text}"'

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self.variables)

    def __call__(self, *values: Any) -> Any:
        with np.errstate(all="ignore"):
            return _value(self._term, values)

    def _build(self, node: ast.expr, depth: int) -> Term:
        if depth > DEEPEST:
            raise ValueError(f"nests more than {DEEPEST} operations. Simplify it")

        def apply(function: Callable[..., Any], *operands: ast.expr) -> Term:
            return _applied(function, [self._build(each, depth + 1) for each in operands], node)

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return _finite(number if abs(number) < 1e308 else math.inf, node)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
                return apply(_chain(ops), left, *node.comparators)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return apply(_function(name, len(arguments)), *arguments)
        raise ValueError(
            f"contains `{ast.unparse(node)}`. Use only numbers, + - * / ^ %, comparisons and "
            "functions such as sin and exp"
        )

    def _named(self, name: str) -> Term:
        if name in self.variables:
            position = self.variables.index(name)
            return lambda values: values[position]
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise ValueError(f"uses the unknown name {name}. {suggest(name, [*self.variables, 'pi'])}")


def _parse(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise ValueError(f"is longer than {LONGEST} characters. Read the field from a file instead")
    source = " ".join(text.lower().replace("^", "**").replace("−", "-").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            "is not a number or a formula. Check its brackets, and write products with *, "
            'as in "2*pi"'
        ) from None


def _function(name: str, count: int) -> Callable[..., Any]:
    if name not in FUNCTIONS:
        raise ValueError(f"calls the unknown function {name}. {suggest(name, FUNCTIONS)}")
    function, wanted = FUNCTIONS[name]
    if count != wanted:
        raise ValueError(f"gives {name} {count} arguments. It takes {wanted}")
    return function


def _chain(comparisons: list[ast.cmpop]) -> Callable[..., Any]:
    """`a < b <= c` as a function of a, b, c."""
    tests = [_OPERATORS[type(comparison)] for comparison in comparisons]
    return lambda *terms: reduce(
        np.logical_and, (test(*terms[i : i + 2]) for i, test in enumerate(tests))
    )


def _applied(function: Callable[..., Any], operands: list[Term], node: ast.expr) -> Term:
    # Everything is a float, so that no power can grow into a huge integer.
    def term(values: tuple[Any, ...]) -> Any:
        return np.asarray(function(*(_value(each, values) for each in operands)), dtype=float)

    if any(map(callable, operands)):
        return term
    with np.errstate(all="ignore"):
        return _finite(term(()), node)


def _value(term: Term, values: tuple[Any, ...]) -> Any:
    return term(values) if callable(term) else term


def _finite(number: Any, node: ast.expr) -> float:
    if not math.isfinite(number):
        raise ValueError(
            f"contains `{ast.unparse(node)[:40]}`, which is not a finite number. "
            "Keep every part real and below 1e308"
        )
    return float(number)

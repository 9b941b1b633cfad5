"""Arithmetic formulas from case files. They are parsed and walked, never executed as Python."""

import ast
import math
import re
import warnings
from dataclasses import dataclass, field
from functools import reduce

from numpy.typing import ArrayLike

from parnch.case.spelling import suggest
from parnch.expressions import Expression, apply, evaluate, substitute, symbol
from parnch.expressions.tree import Numbers, as_tree

LONGEST = 2000
DEEPEST = 100

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_UNARY = "sin cos tan sinh cosh tanh arcsin arccos arctan exp expm1 log log1p log2 log10 sqrt"
FUNCTIONS: dict[str, tuple[str, int]] = {
    **{name: (name, 1) for name in f"{_UNARY} erf sign floor ceil".split()},
    **{name: ("arc" + name[1:], 1) for name in ("asin", "acos", "atan")},
    "abs": ("absolute", 1),
    "ln": ("log", 1),
    "atan2": ("arctan2", 2),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
}
"""Each one's operation, and how many arguments it takes."""
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# What Fortran, MATLAB and word processors write.
_RESPELLINGS = (
    (r"(?<![\w.])(\d+\.?\d*|\.\d+)d([-+−]?\d)", r"\1e\2"),
    (r"\.([*/^])", r"\1"),
    (r"\^", "**"),
    ("[−–]", "-"),
    ("[×·⋅]", "*"),
    ("²", "**2"),
    ("³", "**3"),
    (r";\s*$", ""),
)


@dataclass(frozen=True)
class Formula:
    """A function of the named variables. Making one raises ValueError, which says what is wrong."""

    text: str
    variables: tuple[str, ...] = ()
    tree: Expression = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tree", self._build(_parse(self.text), 0))

    def __str__(self) -> str:
        return f'"{self.text}"'

    def __reduce__(self) -> tuple[type, tuple[str, tuple[str, ...]]]:
        return Formula, (self.text, self.variables)

    def __call__(self, *values: ArrayLike | Expression) -> Numbers | Expression:
        """On numbers or arrays, in the order of its variables; or on other trees."""
        given = dict(zip(self.variables, values, strict=False))
        numbers = {name: each for name, each in given.items() if not isinstance(each, Expression)}
        if len(numbers) == len(given):
            return evaluate(self.tree, numbers)
        return substitute(self.tree, {symbol(name): as_tree(each) for name, each in given.items()})

    def _build(self, node: ast.expr, depth: int) -> Expression:
        if depth > DEEPEST:
            raise ValueError(f"nests more than {DEEPEST} operations. Simplify it")

        def built(*operands: ast.expr) -> list[Expression]:
            return [self._build(each, depth + 1) for each in operands]

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return _finite(as_tree(float(number) if abs(number) < 1e308 else math.inf), node)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], *built(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _finite(apply(_OPERATORS[type(op)], *built(left, right)), node)
            case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
                terms = built(left, *node.comparators)  # a < b <= c
                tests = (apply(_OPERATORS[type(op)], *terms[i : i + 2]) for i, op in enumerate(ops))
                return reduce(lambda a, b: a * b, tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _finite(apply(_function(name, len(arguments)), *built(*arguments)), node)
        raise ValueError(
            f"contains `{ast.unparse(node)}`. Use only numbers, + - * / ^ %, comparisons and "
            "functions such as sin and exp"
        )

    def _named(self, name: str) -> Expression:
        if name in self.variables:
            return symbol(name)
        if name in CONSTANTS:
            return as_tree(CONSTANTS[name])
        raise ValueError(f"uses the unknown name {name}. {suggest(name, [*self.variables, 'pi'])}")


def _parse(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise ValueError(f"is longer than {LONGEST} characters. Read the field from a file instead")
    source = " ".join(text.lower().split())
    for pattern, spelling in _RESPELLINGS:
        source = re.sub(pattern, spelling, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            "is not a number or a formula. Check its brackets, and write products with *, "
            'as in "2*pi"'
        ) from None


def _function(name: str, count: int) -> str:
    if name not in FUNCTIONS:
        raise ValueError(f"calls the unknown function {name}. {suggest(name, FUNCTIONS)}")
    function, wanted = FUNCTIONS[name]
    if count != wanted:
        raise ValueError(f"gives {name} {count} arguments. It takes {wanted}")
    return function


def _finite(tree: Expression, node: ast.expr) -> Expression:
    """Everything is a float, so that no power can grow into a huge integer."""
    if not tree.names and not math.isfinite(tree.number):
        raise ValueError(
            f"contains `{ast.unparse(node)[:40]}`, which is not a finite number. "
            "Keep every part real and below 1e308"
        )
    return tree

"""Arithmetic formulas from case files. They are parsed and walked, never executed as Python."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce

from numpy.typing import ArrayLike

from parnch.case.operators import OPERATORS, arithmetic, check_extras, number
from parnch.case.spelling import suggest
from parnch.expressions import Expression, apply, evaluate, substitute, symbol
from parnch.expressions.quantities import ARGUMENT, WRITTEN_MU, NamedKernel
from parnch.expressions.splines import Spline
from parnch.expressions.tree import Numbers, as_tree, in_order
from parnch.parameters import Extras

LONGEST = 2000
DEEPEST = 100
MOST_OPERATIONS = 5000  # Only parameters can make a formula as large as this.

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
_SIGNS: dict[type, str] = {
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
_ESCAPE = "__name"  # It lets a parameter be called lambda, which Python keeps for itself.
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
    (r"\blambda\b", f"lambda{_ESCAPE}"),
)


@dataclass(frozen=True)
class Formula:
    """A function of the named variables. Making one raises ValueError, which says what is wrong.

    `parameters` are the trees that other names in its text stand for, with those of the case's
    kernels, tables and maps. Only a parameter has no `extras` set, and may then be a vector.
    """

    text: str
    variables: tuple[str, ...] = ()
    parameters: Mapping[str, Expression] = field(default_factory=dict, repr=False, compare=False)
    extras: Extras | None = field(default=Extras.NONE, repr=False, compare=False)
    tree: Expression = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tree", self._build(_parse(self.text), 0))
        size = sum(bool(node.operands) for node in in_order([self.tree])) if self.parameters else 0
        if size > MOST_OPERATIONS:
            raise ValueError(
                f"has {size} operations once its parameters are written out, and may have "
                f"{MOST_OPERATIONS}. Simplify it"
            )
        if self.extras is not None:
            check_extras(self.tree, self.extras)
            number(self.tree, "is")

    def __str__(self) -> str:
        return f'"{self.text}"'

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
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _finite(as_tree(float(value) if abs(value) < 1e308 else math.inf), node)
            case ast.Name(id=name):
                return self._value_of(name.removesuffix(_ESCAPE))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _SIGNS:
                return arithmetic(_SIGNS[type(op)], built(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SIGNS:
                return _finite(arithmetic(_SIGNS[type(op)], built(left, right)), node)
            case ast.Compare(left=left, ops=ops) if all(type(op) in _SIGNS for op in ops):
                terms = built(left, *node.comparators)  # a < b <= c
                tests = (arithmetic(_SIGNS[type(op)], terms[i : i + 2]) for i, op in enumerate(ops))
                return reduce(lambda a, b: a * b, tests)
            case ast.BoolOp(op=op, values=tests) if all(map(_is_test, tests)):
                both = "minimum" if isinstance(op, ast.And) else "maximum"
                return reduce(lambda a, b: apply(both, a, b), built(*tests))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function = self._function(name.removesuffix(_ESCAPE), len(arguments))
                if name == "convolve" and isinstance(kernel := arguments[0], ast.Name):
                    return function(self._named(kernel.id), *built(arguments[1]))
                return _finite(function(*built(*arguments)), node)
        raise ValueError(
            f"contains `{ast.unparse(node)}`. Use only numbers, + - * / ^ %, comparisons and "
            "functions such as sin and exp"
        )

    def _function(self, name: str, count: int) -> Callable[..., Expression]:
        tables = {name: each for name, each in self.parameters.items() if _is_table(each)}
        function: Callable[..., Expression]
        if name in tables:
            function, wanted = partial(_looked_up, name, tables[name]), 1
        elif name in FUNCTIONS:
            function, wanted = partial(_applied, name), FUNCTIONS[name][1]
        elif name in OPERATORS:
            function, wanted = OPERATORS[name]
        else:
            known = [*FUNCTIONS, *OPERATORS, *tables]
            raise ValueError(f"calls the unknown function {name}. {suggest(name, known)}")
        if count != wanted:
            raise ValueError(f"gives {name} {count} arguments. It takes {wanted}")
        return function

    def _value_of(self, name: str) -> Expression:
        if _is_table(tree := self._named(name)):
            raise ValueError(f"uses the table {name} as a number. Apply it, as in {name}(u)")
        if isinstance(tree.value, NamedKernel):
            raise ValueError(f"uses the kernel {name} as a number. Write convolve({name}, u)")
        return tree

    def _named(self, name: str) -> Expression:
        if name in self.variables:
            return symbol(name)
        if name in CONSTANTS:
            return as_tree(CONSTANTS[name])
        if name == "mu" and name not in self.parameters:
            return WRITTEN_MU
        if name not in self.parameters:
            known = [*self.variables, *self.parameters, "pi"]
            raise ValueError(f"uses the unknown name {name}. {suggest(name, known)}")
        variables = {each for each in self.parameters[name].names if isinstance(each, str)}
        if absent := sorted(variables.difference(self.variables)):
            mend = f"Use only {', '.join(self.variables)}" if self.variables else "Use a number"
            raise ValueError(f"uses {name}, which depends on {absent[0]}. {mend} here")
        return self.parameters[name]


def names_in(text: str) -> set[str]:
    """The names of variables and parameters in a formula; none if the text is no formula."""
    try:
        nodes = list(ast.walk(_parse(text)))
    except ValueError:
        return set()
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = (node for node in nodes if isinstance(node, ast.Name) and node not in functions)
    return {node.id.removesuffix(_ESCAPE) for node in names}


def spelt_for_python(text: str) -> str:
    """A formula as Python's parser can take it."""
    source = " ".join(text.lower().split())
    for pattern, spelling in _RESPELLINGS:
        source = re.sub(pattern, spelling, source)
    return source


def _parse(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise ValueError(f"is longer than {LONGEST} characters. Read the field from a file instead")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(spelt_for_python(text), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            "is not a number or a formula. Check its brackets, and write products with *, "
            'as in "2*pi"'
        ) from None


def _is_test(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp)


def _applied(name: str, *arguments: Expression) -> Expression:
    return apply(FUNCTIONS[name][0], *(number(each, f"gives {name}") for each in arguments))


def _is_table(tree: Expression) -> bool:
    return ARGUMENT.value in tree.names


def _looked_up(name: str, table: Expression, argument: Expression) -> Expression:
    assert isinstance(table.operation, Spline)
    low, high = table.operation.ends
    if not (argument.names or low <= argument.number <= high):
        raise ValueError(
            f"asks the table {name} for its value at {argument.number:g}, and that runs from "
            f"{low:g} to {high:g}. Extend the table"
        )
    return apply(table.operation, number(argument, f"gives {name}"))


def _finite(tree: Expression, node: ast.expr) -> Expression:
    """Everything is a float, so that no power can grow into a huge integer."""
    if not (tree.names or tree.operands) and not math.isfinite(tree.number):
        raise ValueError(
            f"contains `{ast.unparse(node)[:40]}`, which is not a finite number. "
            "Keep every part real and below 1e308"
        )
    return tree

"""The operators of a formula, and the vectors that go between them."""

from collections.abc import Callable, Sequence

from parnch.expressions import Expression, apply, operators
from parnch.expressions.operators import Nonlocal, VectorField
from parnch.expressions.quantities import COORDINATES, WRITTEN_MU, MapValues, NamedKernel
from parnch.expressions.tree import in_order
from parnch.parameters import Extras

MU_OF = "mu of"
"""The operation of mu(a), whose operand is the field."""
_VECTOR = "vector"
_SCALAR_FROM_VECTOR = "Make a number of it with div or dot, or take one component with diff"
_PLACES = {
    Extras.MAPS: "A map may stand only in formulas of the position, other than a kernel's",
    Extras.OPERATORS: "Operators may stand only in potential.formula, a source, an activity and "
    "the formulas of [output]",
    Extras.MU: "It may stand only in a source and in the formulas of [output], since any other "
    "formula has a part in mu or in its flux",
}


def is_vector(tree: Expression) -> bool:
    return tree.operation == _VECTOR


def number(tree: Expression, user: str) -> Expression:
    """The tree, unless it is a vector. Raises ValueError, as does all in this module."""
    if is_vector(tree):
        raise ValueError(f"{user} a vector, where a number belongs. {_SCALAR_FROM_VECTOR}")
    return tree


def arithmetic(operation: str, operands: Sequence[Expression]) -> Expression:
    """One of + − * / and the like. Vectors can be added to each other, and scaled."""
    match operation, list(map(is_vector, operands)):
        case "add" | "subtract", [True, True]:
            pairs = zip(*(each.operands for each in operands), strict=True)
            return _vector([apply(operation, *pair) for pair in pairs])
        case "multiply", [True, False] | [False, True]:
            factor, vector = sorted(operands, key=is_vector)
        case "divide", [True, False]:
            factor, vector = 1 / operands[1], operands[0]
        case "negative" | "positive", [True]:
            factor, vector = apply(operation, 1), operands[0]
        case "multiply", [True, True]:
            raise ValueError("multiplies two vectors. Write dot(v, w) for their scalar product")
        case _:
            return apply(operation, *(number(each, "has") for each in operands))
    return _vector([factor * each for each in vector.operands])


def _vector(components: Sequence[Expression]) -> Expression:
    return Expression(_VECTOR, tuple(components))


def _field_of(tree: Expression, user: str) -> VectorField:
    if not is_vector(tree):
        raise ValueError(f"gives {user} a number, where a vector belongs, such as grad(u)")
    return VectorField(tree.operands)


def _on_each(operator: Callable[[Expression], Expression], f: Expression) -> Expression:
    return _vector(list(map(operator, f.operands))) if is_vector(f) else operator(f)


def _diff(f: Expression, coordinate: Expression) -> Expression:
    if coordinate not in COORDINATES:
        raise ValueError("gives diff a second argument that is no axis. Write it as in diff(u, x)")
    return _on_each(lambda each: operators.partial(each, COORDINATES.index(coordinate)), f)


def _convolve(kernel: Expression, f: Expression) -> Expression:
    if not isinstance(kernel.value, NamedKernel):
        raise ValueError(
            "gives convolve a first argument that is no kernel. Define one under [kernels.W], and "
            "write convolve(W, u)"
        )
    return _on_each(lambda each: operators.filtered(kernel, each), f)


def _mu(field: Expression) -> Expression:
    if not isinstance(field.value, str) or field.value in ("x", "y", "z", "t"):
        raise ValueError("gives mu an argument that is no field. Write mu, or mu(a) for a field a")
    return Expression(MU_OF, (field,))


OPERATORS: dict[str, tuple[Callable[..., Expression], int]] = {
    "grad": (lambda f: _vector(operators.grad(number(f, "gives grad")).components), 1),
    "div": (lambda v: operators.div(_field_of(v, "div")), 1),
    "dot": (lambda v, w: operators.dot(_field_of(v, "dot"), _field_of(w, "dot")), 2),
    "laplacian": (lambda f: _on_each(operators.laplacian, f), 1),
    "diff": (_diff, 2),
    "mean": (lambda f: operators.mean(number(f, "gives mean")), 1),
    "convolve": (_convolve, 2),
    "mu": (_mu, 1),
}
"""What each makes of its arguments, and how many it takes."""


def check_extras(tree: Expression, allowed: Extras) -> None:
    """Refuse a formula that holds what its key does not allow."""
    for node in in_order([tree]):
        kind, name = Extras.NONE, ""
        if isinstance(node.value, MapValues):
            kind, name = Extras.MAPS, f"the map {node.value.name}"
        elif node is WRITTEN_MU or node.operation == MU_OF:
            kind, name = Extras.MU, "mu"
        elif isinstance(node.operation, Nonlocal):
            kind, name = Extras.OPERATORS, "an operator"
        if kind not in allowed:
            raise ValueError(f"uses {name}. {_PLACES[kind]}")

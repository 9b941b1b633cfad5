"""The calculus of formulas with operators: simplifying them, and the variational derivative."""

from collections.abc import Mapping

from parnch.expressions.calculus import derivative
from parnch.expressions.operators import (
    Nonlocal,
    VectorField,
    axis_of,
    div,
    filtered,
    holds_operator,
    laplacian,
    operands_of,
    partial,
    scaled,
    squared_wavenumber,
    uniform_gradient,
)
from parnch.expressions.quantities import TIME
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import (
    ONE,
    ZERO,
    Expression,
    Name,
    in_order,
    rebuilt,
    substitute,
    substitute_in_all,
    symbol,
)


def simplified(tree: Expression, dimension: int) -> Expression:
    """The same on a grid of this dimension, in the form that needs the fewest transforms.

    Two derivatives along one axis become one operator. Other derivatives come last, since between
    walls only they can take a quantity that is odd.
    """
    if not holds_operator(tree):
        return tree
    return rebuilt(rebuilt(tree, _as_laplacian), lambda node: _merged(dimension, node))


def _as_laplacian(node: Expression) -> Expression:
    if node.operation == Nonlocal.DIVERGENCE and (gradient := uniform_gradient(node.operands[1:])):
        return gradient[0] * laplacian(gradient[1])
    return node


def _merged(dimension: int, node: Expression) -> Expression:
    if isinstance(node.operation, Nonlocal) and set(operands_of(node)) == {ZERO}:
        return ZERO
    if node.operation not in (Nonlocal.PARTIAL, Nonlocal.DIAGONAL):
        return node
    multiplier, f = node.operands
    factor, inner = scaled(f) or (ONE, f)
    if node.operation == Nonlocal.DIAGONAL:
        if inner.operation != Nonlocal.PARTIAL:
            return node
        k, g = inner.operands
        return factor * partial(_merged(dimension, filtered(multiplier, g)), axis_of(k))
    if (axis := axis_of(multiplier)) >= dimension or f.names <= {TIME.value}:
        return ZERO
    if inner.operation == Nonlocal.PARTIAL and inner.operands[0] is multiplier:
        return factor * _merged(dimension, filtered(-squared_wavenumber(axis), inner.operands[1]))
    return node


def apart(tree: Expression) -> tuple[Expression, Expression]:
    """The terms of a sum that hold no operator, and those that do."""
    if not holds_operator(tree):
        return tree, ZERO
    sums = [ZERO, ZERO]
    terms = terms_of(tree, lambda node: not node.names, holds_operator)
    for term, factor in terms.items():
        sums[holds_operator(term)] += factor * term
    return sums[0], sums[1]


def at_rest(tree: Expression, masses: Mapping[Name, float]) -> Expression:
    """A pointwise formula that has the tree's value where the fields are uniform.

    `masses` are the values at k = 0 of the kernels' symbols. Any other symbol is zero there.
    """

    def rule(node: Expression) -> Expression:
        match node.operation, node.operands:
            case Nonlocal.DIAGONAL, (multiplier, f):
                at_zero = {symbol(name): masses.get(name, 0.0) for name in multiplier.names}
                return substitute(multiplier, at_zero) * f
            case Nonlocal.MEAN, (_, f, _):
                return f
        return ZERO if isinstance(node.operation, Nonlocal) else node

    return rebuilt(tree, rule) if holds_operator(tree) else tree


def variational_derivatives(
    density: Expression, fields: tuple[Expression, ...]
) -> list[Expression]:
    """δ/δu of the integral of a density, for each field. It is exact on the grid too.

    This is the chain rule in reverse. Each operator's result is a variable of its own, and what the
    integral owes to that goes back to the operand through the operator's adjoint.
    """
    if not holds_operator(density):
        return [derivative(density, u.value) for u in fields]
    nodes = in_order([density])
    operators = [node for node in nodes if isinstance(node.operation, Nonlocal)]
    variables = {node: symbol(("result", number)) for number, node in enumerate(operators)}
    meanings = {variable: node for node, variable in variables.items()}
    users: dict[Expression, list[tuple[Expression, int]]] = {}
    for node in operators:
        for place, operand in enumerate(operands_of(node)):
            users.setdefault(operand, []).append((node, place))

    total = substitute(density, variables)

    def owed_to(variable: Expression) -> Expression:
        return substitute(derivative(total, variable.value), meanings)

    names = {u.value for u in fields}
    for operand in (node for node in reversed(nodes) if node in users and node.names & names):
        weight = symbol(("weight", len(meanings)))
        meanings[weight] = _adjoint(
            [(*user, owed_to(variables[user[0]])) for user in users[operand]]
        )
        total += weight * substitute(operand, variables)
    return substitute_in_all([derivative(total, u.value) for u in fields], meanings)


def _adjoint(uses: list[tuple[Expression, int, Expression]]) -> Expression:
    """What an operand gets from some operators, given its place in each and what each is owed."""
    total, flux = ZERO, [ZERO] * 3
    for node, place, owed in (each for each in uses if each[-1] is not ZERO):
        if node.operation == Nonlocal.PARTIAL:
            flux[axis_of(node.operands[0])] = owed
        elif node.operation == Nonlocal.DIVERGENCE:
            total -= partial(owed, place)
        else:  # The others are symmetric.
            total += Expression(node.operation, (node.operands[0], owed, *node.operands[2:]))
    if uniform_gradient(flux):  # As a divergence, it would be given a Nyquist mode.
        return total - sum((partial(q, axis) for axis, q in enumerate(flux)), ZERO)
    return total if flux == [ZERO] * 3 else total - div(VectorField(tuple(flux)))

"""Sorting the terms of a free energy that holds operators.

Those that are quadratic in the fields, with constant coefficients, are products over the modes. So
they go into the linear part of a scheme, and their energy needs no transform.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name, substitute
from parnch.expressions.linearisation import IDENTITY, Multiplier, response
from parnch.expressions.operators import Nonlocal, holds_operator, scaled
from parnch.expressions.quantities import NamedKernel
from parnch.expressions.system import Quadratic
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import ZERO, Numbers, combination, in_order
from parnch.expressions.variations import apart, simplified


class FreeEnergy(NamedTuple):
    """Three parts that add up to it."""

    pointwise: Expression
    quadratics: list[Quadratic]
    rest: Expression


class _Affine(NamedTuple):
    """A function of the fields that is linear, but for an offset."""

    coefficients: dict[tuple[int, Multiplier], float]  # These are by the number of the field.
    offset: Expression


def sort_terms(
    density: Expression, fields: Sequence[Expression], masses: Mapping[Name, float]
) -> FreeEnergy:
    """`masses` are about the integrals of the named kernels."""
    rest, matrices = ZERO, defaultdict[Multiplier, Numbers](lambda: np.zeros((len(fields),) * 2))
    for term, factor in _products(density):
        first, second = (_affine(each, fields) for each in _two_factors(term))
        pairs = list(product(first.coefficients, second.coefficients)) if first and second else []
        if not (first and second and pairs and all(a.times(b).is_even for (_, a), (_, b) in pairs)):
            rest += factor * term
            continue
        for (i, a), (j, b) in pairs:  # Integration by parts moves the derivatives of a over to b.
            weight = (
                first.coefficients[i, a] * second.coefficients[j, b] * (-1) ** sum(a.derivatives)
            )
            np.add.at(matrices[a.times(b)], ([i, j], [j, i]), factor * weight)
        f, g = _two_factors(term)
        rest += factor * (first.offset * g + second.offset * (f - first.offset))

    local, symbols = matrices.pop(IDENTITY, np.zeros((len(fields),) * 2)), []
    for multiplier, matrix in matrices.items():
        shift = _attraction(multiplier, matrix, masses)
        local += shift * matrix
        symbols.append(Quadratic(multiplier.whole_symbol - shift, matrix))
    pointwise, rest = apart(rest)
    for u, row in zip(fields, local, strict=True):
        pointwise += u * combination(row / 2, fields)
    return FreeEnergy(pointwise, _merged(symbols), rest)


def _products(density: Expression) -> Iterator[tuple[Expression, float]]:
    """Its terms with their factors. A pointwise factor is multiplied into a sum with operators."""
    for term, factor in terms_of(density, lambda node: not node.names, holds_operator).items():
        plain, other = sorted(_two_factors(term), key=holds_operator)
        if holds_operator(plain) or not holds_operator(other):
            yield term, factor.number
            continue
        for inner, weight in terms_of(other, lambda node: not node.names, holds_operator).items():
            yield plain * inner, factor.number * weight.number


def _two_factors(term: Expression) -> tuple[Expression, Expression]:
    """Those of a product or a square that holds an operator; or else zeros."""
    match term.operation if holds_operator(term) else None, term.operands:
        case "multiply", (a, b):
            return a, b
        case "power", (base, exponent) if exponent.value == 2:
            return base, base
    return ZERO, ZERO


def _affine(tree: Expression, fields: Sequence[Expression]) -> _Affine | None:
    names = {u.value for u in fields}
    for node in (each for each in in_order([tree]) if each.operands and each.names & names):
        is_sum = node.operation in ("add", "subtract", "negative")
        if not (is_sum or scaled(node) or isinstance(node.operation, Nonlocal)):
            return None
    coefficients = {
        (i, multiplier): coefficient.number
        for i, u in enumerate(fields)
        for multiplier, coefficient in response(tree, u).items()
    }
    return _Affine(coefficients, simplified(substitute(tree, dict.fromkeys(fields, ZERO)), 3))


def _attraction(multiplier: Multiplier, matrix: Numbers, masses: Mapping[Name, float]) -> float:
    """The mass of a kernel that attracts, and otherwise zero.

    That much is moved from the symbol into the pointwise F, which then has the two phases that the
    attraction makes. What is left of the symbol damps, as a gradient term does.
    """
    kernels = [each.value for each in multiplier.factors]
    if any(multiplier.derivatives) or not all(isinstance(each, NamedKernel) for each in kernels):
        return 0.0
    mass = float(np.prod([masses[each] for each in kernels]))
    decisive = np.diagonal(matrix) if np.diagonal(matrix).any() else matrix
    return mass if (mass * decisive < 0).any() else 0.0


def _merged(terms: list[Quadratic]) -> list[Quadratic]:
    """One for all whose matrices are multiples of each other. Its largest entry is 1."""
    found: dict[bytes, Quadratic] = {}
    for symbol, matrix in (each for each in terms if each.matrix.any()):
        largest = float(matrix.flat[np.abs(matrix).argmax()])
        relative = matrix / largest + 0.0
        earlier = found.get(relative.tobytes(), Quadratic(ZERO, relative))
        found[relative.tobytes()] = Quadratic(earlier.symbol + largest * symbol, relative)
    return list(found.values())

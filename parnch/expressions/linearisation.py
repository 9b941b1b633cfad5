"""How a formula with operators answers to a short wave in a field.

The answer is Σ coefficient·multiplier(k). Each coefficient is *frozen*: it is taken out of the
operators, as if it did not vary. That is exact for constants, and otherwise right in the highest
order, which is what decides the stability of a step.
"""

from collections import Counter
from functools import cache
from math import prod
from typing import NamedTuple

from parnch.expressions.calculus import derivative
from parnch.expressions.operators import Nonlocal, axis_of, holds_operator, squared_wavenumber
from parnch.expressions.quantities import K2, Nyquist, Wavenumber
from parnch.expressions.tree import (
    ONE,
    ZERO,
    Expression,
    in_order,
    listing_of,
    substitute,
    symbol,
    with_operands,
)

OF_MEAN = K2 <= 0
_SECOND_DERIVATIVES = -K2, *(-squared_wavenumber(axis) for axis in range(3))


class Multiplier(NamedTuple):
    """A product of real symbols, and of so many first derivatives along each axis."""

    factors: tuple[Expression, ...] = ()
    derivatives: tuple[int, ...] = (0, 0, 0)

    def times(self, other: "Multiplier") -> "Multiplier":
        factors = sorted(self.factors + other.factors, key=listing_of)
        pairs = zip(self.derivatives, other.derivatives, strict=True)
        return Multiplier(tuple(factors), tuple(a + b for a, b in pairs))

    @property
    def order(self) -> int:
        """That of its derivatives."""
        return sum(self.derivatives) + 2 * sum(each in _SECOND_DERIVATIVES for each in self.factors)

    @property
    def is_differential(self) -> bool:
        """Whether it has nothing but derivatives."""
        return all(each in _SECOND_DERIVATIVES for each in self.factors)

    @property
    def is_even(self) -> bool:
        """Along each axis."""
        return not any(count % 2 for count in self.derivatives)

    @property
    def sign(self) -> int:
        """That of its symbol; or 0 if that may have either."""
        others = Counter(
            each for each in self.factors if each not in (*_SECOND_DERIVATIVES, OF_MEAN)
        )
        if not self.is_even or any(count % 2 for count in others.values()):
            return 0
        return -1 if self.order % 4 else 1

    @property
    def symbol(self) -> Expression:
        """Without the factor i that an odd order has. It is what the grid's derivatives give."""
        powers = (symbol(Wavenumber(axis)) ** n for axis, n in enumerate(self.derivatives) if n)
        return prod((*self.factors, *powers), start=ONE) * (-1) ** (sum(self.derivatives) // 2)

    @property
    def whole_symbol(self) -> Expression:
        """That of an even one, with the Nyquist modes that its first derivatives miss."""
        squares = (
            -squared_wavenumber(axis)
            for axis, n in enumerate(self.derivatives)
            for _ in range(n // 2)
        )
        return prod((*self.factors, *squares), start=ONE)

    @property
    def missed_symbol(self) -> Expression:
        """The difference of the two."""
        missed = (symbol(Nyquist(axis)) for axis, n in enumerate(self.derivatives) if n)
        return (sum(missed, ZERO) > 0) * (self.whole_symbol - self.symbol)


IDENTITY = Multiplier()
Response = dict[Multiplier, Expression]
"""The coefficient of each multiplier."""


def response(tree: Expression, field: Expression) -> Response:
    """What `explicit` holds is left out."""
    found: dict[Expression, Response] = {}

    @cache
    def is_opened(node: Expression) -> bool:
        is_left_out = node.operation in (Nonlocal.EXPLICIT, Nonlocal.REFLECTED)
        return field.value in node.names and holds_operator(node) and not is_left_out

    for node in in_order([tree], is_opened):
        found[node] = own = {}
        if not is_opened(node):
            own[IDENTITY] = derivative(node, field.value)
        for operand, outer, factor in _links(node, field) if is_opened(node) else ():
            for inner, coefficient in found[operand].items():
                both = outer.times(inner)
                own[both] = own.get(both, ZERO) + factor * coefficient
        found[node] = {each: value for each, value in own.items() if value is not ZERO}
    return found[tree]


def _links(node: Expression, field: Expression) -> list[tuple[Expression, Multiplier, Expression]]:
    """The operands of a node, each with the multiplier and the factor by which it enters."""
    match node.operation, node.operands:
        case Nonlocal.DIAGONAL, (multiplier, f):
            return [(f, Multiplier((multiplier,)), ONE)]
        case Nonlocal.MEAN, (_, f, _):
            return [(f, Multiplier((OF_MEAN,)), ONE)]
        case Nonlocal.PARTIAL, (k, f):
            return [(f, _along(axis_of(k)), ONE)]
        case Nonlocal.DIVERGENCE, (_, *flux):
            return [(q, _along(axis), ONE) for axis, q in enumerate(flux)]
    holding = (each for each in node.operands if field.value in each.names)
    variables = {each: symbol(("operand", i)) for i, each in enumerate(holding)}
    function = with_operands(node, (variables.get(each, each) for each in node.operands))
    meanings = {variable: each for each, variable in variables.items()}
    return [
        (each, IDENTITY, substitute(derivative(function, variable.value), meanings))
        for each, variable in variables.items()
    ]


def _along(axis: int) -> Multiplier:
    return Multiplier((), tuple(int(each == axis) for each in range(3)))

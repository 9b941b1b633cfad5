"""Rewriting an expression with operators as pointwise formulas, joined by transforms.

A linear operator is a product over the modes, and any other function is worked out at the points.
Where one needs the other, a symbol stands for the result of a transform.

A first derivative takes a field to another basis: cosines to sines between walls, and eⁱᵏˣ to
i·eⁱᵏˣ otherwise. A transform whose parity is an axis uses that basis along it. So k·f̂ arrives at
the points as ∂f, and a flux q arrives at the modes as a q̂ for which ∂q has the coefficients −k·q̂.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from operator import xor

from parnch.expressions.operators import Nonlocal, holds_operator, partial
from parnch.expressions.quantities import (
    COORDINATES,
    K2,
    MU,
    STATE,
    Alternating,
    KernelSymbol,
    Numbered,
    U,
    Wavenumber,
    is_setting,
    kind_of,
    numbered,
)
from parnch.expressions.tree import (
    ZERO,
    Expression,
    apply,
    as_tree,
    in_order,
    symbol,
    where,
    with_operands,
)
from parnch.planning.plan import IN_PLANE, Constant, Mean, Parity, Space
from parnch.vector.programs import is_slow

_SUMS = ("add", "subtract", "negative")
_PLACE = {each.value for each in COORDINATES}


@dataclass(frozen=True)
class Transform:
    """The name of what arrives when a formula in one space is transformed to the other."""

    formula: Expression
    start: Space
    parity: Parity = None
    y_component: Expression | None = None
    """The second formula of a pair that leaves the points `IN_PLANE`."""


@dataclass(frozen=True)
class YComponent:
    """The name of the second field at the points, of a transform `IN_PLANE`."""

    of: Transform


class Transforms:
    """Gives the formula of any expression over the modes or over the points of a grid.

    `walls` says for each axis whether it has them. The same transform is never made twice. With
    `in_plane`, derivatives along x and y go in pairs; see `parnch.planning.plan.IN_PLANE`.
    """

    def __init__(self, walls: tuple[bool, ...], *, in_plane: bool = False) -> None:
        self.walls, self._in_plane = walls, in_plane and len(walls) == 3
        self._mu: dict[Expression, Expression] = {}
        self._multiples: dict[Expression, Expression | None] = {ZERO: ZERO}
        """The coefficients of each pointwise formula that needs no transform, and else None."""
        self.means: dict[Mean, Expression] = {}
        self.constants: dict[Constant, Expression] = {}
        self._odd_across: dict[Expression, frozenset[int]] = {}
        # The formulas of many fields share most of their parts, so each part is done only once.
        self._at_modes: dict[Expression, Expression] = {}
        self._at_points: dict[bool, dict[Expression, Expression]] = {True: {}, False: {}}
        self._reflections: dict[Expression, frozenset[int] | None] = {}

    def define_mu(self, formulas: dict[Expression, Expression]) -> None:
        """Give the formula over the modes that each numbered MU stands for."""
        self._mu, self._at_modes, self._at_points = formulas, {}, {True: {}, False: {}}

    def know(self, coefficients: dict[Expression, Expression]) -> None:
        """Give those of some pointwise formulas, whose multiples then need no transform."""
        self._multiples = {ZERO: ZERO, **coefficients}
        self._at_modes, self._at_points = {}, {True: {}, False: {}}

    def modes(self, tree: Expression) -> Expression:
        """Its coefficients. All the pointwise terms of a sum share one transform."""
        if tree not in self._at_modes:
            spectral, pointwise = self.terms(tree)
            if (rest := self._without_transform(pointwise)) is None:
                rest = self._forward(self.points(pointwise))
            self._at_modes[tree] = spectral + rest
        return self._at_modes[tree]

    def terms(self, tree: Expression) -> tuple[Expression, Expression]:
        """The coefficients of those terms that linear operators give, and the other terms."""
        operation, operands = tree.operation, tree.operands
        if tree in self._mu:
            return self._mu[tree], ZERO
        if _is_pointwise(tree):
            return ZERO, tree
        if operation in _SUMS:
            spectral, pointwise = zip(*map(self.terms, operands), strict=True)
            return apply(operation, *spectral), apply(operation, *pointwise)
        if scaled := _scaled(tree):
            first, second = (scaled[0] * each for each in self.terms(scaled[1]))
            return first, second
        if (linear := self._linear_operator(tree)) is not None:
            return linear, ZERO
        return ZERO, tree

    def points(self, tree: Expression, *, stores_constants: bool = True) -> Expression:
        """Its values. A costly part that never changes becomes a `Constant`."""
        found = self._at_points[stores_constants]

        def is_stored(node: Expression) -> bool:
            return stores_constants and _is_costly_constant(node)

        def is_opened(node: Expression) -> bool:
            return not (node in found or isinstance(node.operation, Nonlocal) or is_stored(node))

        for node in (each for each in in_order([tree], is_opened) if each not in found):
            if is_stored(node):
                found[node] = self._constant(node)
            elif kind_of(node.value) in (U.value, MU.value):
                found[node] = self._backward(self.modes(node))
            elif isinstance(node.operation, Nonlocal):
                found[node] = self._operator_at_points(node)
            else:
                operands = [found[each] for each in node.operands]
                found[node] = with_operands(node, operands) if operands else node
        return found[tree]

    def _without_transform(self, tree: Expression) -> Expression | None:
        """The coefficients of a sum of multiples of u, or of what it `know`s; otherwise None."""
        found = self._multiples
        nodes = in_order([tree], lambda node: node not in found and _may_be_linear(node))
        for node in (each for each in nodes if each not in found):
            found[node] = _coefficients(node) if kind_of(node.value) == U.value else None
            if node.operation in _SUMS:
                terms = [each for operand in node.operands if (each := found[operand]) is not None]
                if len(terms) == len(node.operands):
                    found[node] = with_operands(node, terms)
            elif (scaled := _scaled(node)) and (own := found[scaled[1]]) is not None:
                factors = (own if each is scaled[1] else each for each in node.operands)
                found[node] = with_operands(node, factors)
        return found[tree]

    def _linear_operator(self, tree: Expression) -> Expression | None:
        """The coefficients of an operator's result; None if it is found at the points."""
        match tree.operation, tree.operands:
            case Nonlocal.DIAGONAL, (multiplier, f):
                return multiplier * self.modes(f)
            case Nonlocal.DIVERGENCE, (minus_k2, *flux):
                if gradient := uniform_gradient(flux):
                    return gradient[0] * minus_k2 * self.modes(gradient[1])
                return self._divergence(flux)
            case Nonlocal.PARTIAL, (k, f):
                if (axis := _axis(k)) >= len(self.walls):
                    return ZERO
                return -k * self._forward(self.points(f), axis)
            case Nonlocal.MEAN, (_, f, weight) if is_uniform(weight):
                return (K2 <= 0) * self.modes(f)
        return None

    def _operator_at_points(self, tree: Expression) -> Expression:
        match tree.operation, tree.operands:
            case Nonlocal.PARTIAL, (k, f):
                return self._derivative(f, _axis(k))
            case Nonlocal.REFLECTED, (kernel, f):
                # A sine series is the cosine series of (−1)ʲf, backwards. The kernel's table for
                # these axes is stored backwards too.
                assert isinstance(kernel.value, KernelSymbol)
                signs = as_tree(prod(symbol(Alternating(axis)) for axis in kernel.value.odd_axes))
                return signs * self._backward(kernel * self._forward(signs * self.points(f)))
            case Nonlocal.MEAN, (_, f, weight):
                if is_uniform(weight):
                    return self._mean(f)
                moment, total = self._mean(weight * f), self._mean(weight)
                return where(total > 0, moment / total, 0)
            case Nonlocal.EXPLICIT, (_, f):
                return self.points(f)
        return self._backward(self.modes(tree))

    def _derivative(self, f: Expression, axis: int) -> Expression:
        """Its values at the points."""
        if axis >= len(self.walls):
            return ZERO
        if not (self._in_plane and axis in IN_PLANE):
            return self._backward(symbol(Wavenumber(axis)) * self.modes(f), axis)
        pair = Transform(self.modes(f), Space.MODES, IN_PLANE)
        arrival = symbol(YComponent(pair) if axis else pair)
        self._odd_across[arrival] = self._walls_of(axis)
        return arrival

    def _divergence(self, flux: list[Expression]) -> Expression:
        """Its coefficients."""
        if not self._in_plane:
            return sum((self.modes(partial(q, axis)) for axis, q in enumerate(flux)), ZERO)
        p, q = (self._checked(self.points(flux[axis]), axis) for axis in IN_PLANE)
        return self.modes(partial(flux[2], 2)) - symbol(Transform(p, Space.POINTS, IN_PLANE, q))

    def _mean(self, f: Expression) -> Expression:
        """It is read from a transform, since a sum would round differently on other ranks."""
        coefficients = self.modes(f)
        known = (name for name, tree in self.means.items() if tree is coefficients)
        self.means[name := next(known, Mean(len(self.means)))] = coefficients
        return symbol(name)

    def _constant(self, node: Expression) -> Expression:
        known = (name for name, tree in self.constants.items() if tree is node)
        self.constants[name := next(known, Constant(len(self.constants)))] = node
        return symbol(name)

    def _backward(self, coefficients: Expression, parity: int | None = None) -> Expression:
        if coefficients is ZERO:
            return ZERO
        arrival = symbol(Transform(coefficients, Space.MODES, parity))
        self._odd_across[arrival] = self._walls_of(parity)
        return arrival

    def _forward(self, values: Expression, parity: int | None = None) -> Expression:
        if values is ZERO:
            return ZERO
        return symbol(Transform(self._checked(values, parity), Space.POINTS, parity))

    def _checked(self, values: Expression, parity: int | None) -> Expression:
        if values is not ZERO and self._reflection_of(values) != self._walls_of(parity):
            raise ValueError(
                "a term has the wrong symmetry at a wall. A scalar must be even there, and a flux "
                "odd across the wall that it points at, as a gradient is."
            )
        return values

    def _walls_of(self, parity: int | None) -> frozenset[int]:
        return frozenset([parity] if parity is not None and self.walls[parity] else [])

    def _reflection_of(self, values: Expression) -> frozenset[int] | None:
        """The axes across whose walls a formula changes sign; None if it has no such symmetry."""
        even, found = frozenset[int](), self._reflections
        for node in (n for n in in_order([values], lambda n: n not in found) if n not in found):
            operands = [found[each] for each in node.operands]
            if not operands:
                found[node] = self._odd_across.get(node, even)
            elif None in operands:
                found[node] = None
            elif node.operation in ("multiply", "vanishing_product", "divide"):
                found[node] = xor(*operands)
            elif node.operation == "power" and node.operands[1].value in range(-99, 100):
                found[node] = operands[0] if node.operands[1].number % 2 else even
            elif node.operation in _SUMS and len(set(operands)) == 1:
                found[node] = operands[0]
            else:
                found[node] = None if any(operands) else even
        return found[values]


def _axis(wavenumber: Expression) -> int:
    assert isinstance(wavenumber.value, Wavenumber)
    return wavenumber.value.axis


def _is_pointwise(tree: Expression) -> bool:
    return MU.value not in map(kind_of, tree.names) and not holds_operator(tree)


def is_uniform(tree: Expression) -> bool:
    """Whether it is one number throughout an evaluation, and so commutes with a transform."""
    return all(map(is_setting, tree.names))


def _is_costly_constant(tree: Expression) -> bool:
    """Whether it depends on the position alone, and needs a transform or a library function."""
    for kind in map(kind_of, tree.names):
        if (isinstance(kind, str) and kind not in _PLACE) or kind is MU.value or is_setting(kind):
            return False
    return holds_operator(tree) or is_slow(tree)


def _scaled(tree: Expression) -> tuple[Expression, Expression] | None:
    """(c, f) if the tree is c·f for a uniform c."""
    match tree.operation, tree.operands:
        case "multiply", (a, b) if is_uniform(a) or is_uniform(b):
            return (a, b) if is_uniform(a) else (b, a)
        case "divide", (a, b) if is_uniform(b):
            return 1 / b, a
    return None


def _may_be_linear(node: Expression) -> bool:
    return node.operation in (*_SUMS, "multiply", "divide")


def _coefficients(u: Expression) -> Expression:
    """The symbol for those of one component."""
    assert isinstance(u.value, Numbered)
    return numbered(STATE, u.value.number)


def uniform_gradient(flux: Sequence[Expression]) -> tuple[Expression, Expression] | None:
    """(c, f) if the flux is c∇f for a uniform c. Its divergence then keeps the Nyquist mode."""
    factor, first = _scaled(flux[0]) or (as_tree(1), flux[0])
    if first.operation != Nonlocal.PARTIAL:
        return None
    f = first.operands[1]
    is_gradient = all(q is factor * partial(f, axis) for axis, q in enumerate(flux))
    return (factor, f) if is_gradient else None

"""Rewriting an expression with operators as pointwise formulas, joined by transforms.

A linear operator is a product over the modes, and any other function is worked out at the points.
Where one needs the other, a symbol stands for the result of a transform.

A first derivative takes a field to another basis: cosines to sines between walls, and eⁱᵏˣ to
i·eⁱᵏˣ otherwise. A transform whose parity is an axis uses that basis along it. So k·f̂ arrives at
the points as ∂f, and a flux q arrives at the modes as a q̂ for which ∂q has the coefficients −k·q̂.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from operator import xor

from parnch.expressions.operators import (
    Nonlocal,
    axis_of,
    filtered,
    holds_operator,
    is_uniform,
    partial,
    scaled,
    squared_wavenumber,
    uniform_gradient,
)
from parnch.expressions.quantities import (
    COORDINATES,
    K2,
    MU,
    STATE,
    Alternating,
    KernelSymbol,
    Numbered,
    Nyquist,
    PerPore,
    SelfResponse,
    U,
    Wavenumber,
    is_setting,
    kind_of,
    numbered,
    with_arrays_of_maps,
)
from parnch.expressions.tree import (
    ONE,
    ZERO,
    Expression,
    apply,
    as_tree,
    in_order,
    symbol,
    where,
    with_operands,
)
from parnch.planning.plan import IN_PLANE, Constant, Mean, Parity, PoreMean, Space
from parnch.vector.programs import is_slow

_SUMS = ("add", "subtract", "negative")
_EVEN = ("absolute", "cos", "cosh", "hypot")
_ODD = ("sign", "sin", "tan", "sinh", "tanh", "arcsin", "arctan", "erf")
# The pores are known only to the plans of a scheme, and a stored vector would lose its symmetry.
_NEVER_STORED = (Nonlocal.PORE_MEAN, Nonlocal.COMPONENT, Nonlocal.PROJECTION)
_PLACE = {each.value for each in COORDINATES}


class SymmetryError(ValueError):
    """No transform fits a term between walls. The message is what a formula then "has"."""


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

    Between walls, an engine gives a derivative at point j the sign −(−1)ʲ. That cancels in all that
    has the symmetry of a rate. Any other result needs `true_signs`.
    """

    def __init__(
        self, walls: tuple[bool, ...], *, in_plane: bool = False, true_signs: bool = False
    ) -> None:
        self._true_signs = true_signs
        self.walls, self._in_plane = walls, in_plane and len(walls) == 3
        self._mu: dict[Expression, Expression] = {}
        self._multiples: dict[Expression, Expression | None] = {ZERO: ZERO}
        """The coefficients of each pointwise formula that needs no transform, and else None."""
        self.means: dict[Mean, Expression] = {}
        self.pore_means: dict[PoreMean, Expression] = {}
        self.constants: dict[Constant, Expression] = {}
        self._odd_across: dict[Expression, frozenset[int]] = {}
        # The formulas of many fields share most of their parts, so each part is done only once.
        self._reflections: dict[Expression, frozenset[int] | None] = {}
        self._forget()

    def _forget(self) -> None:
        self._at_modes: dict[Expression, Expression] = {}
        self._as_terms: dict[Expression, tuple[Expression, Expression]] = {}
        self._at_points: dict[bool, dict[Expression, Expression]] = {True: {}, False: {}}

    def as_component(self, tree: Expression, axis: int) -> Expression:
        """A pointwise formula as that of a vector, which is odd at the walls of its axis."""
        self._reflections[component := self._sign(axis) * tree] = self._walls_of(axis)
        return component

    def define_mu(self, formulas: dict[Expression, Expression]) -> None:
        """Give the formula over the modes that each numbered MU stands for."""
        self._mu = formulas
        self._forget()

    def know(self, coefficients: dict[Expression, Expression]) -> None:
        """Give those of some pointwise formulas, whose multiples then need no transform."""
        self._multiples = {ZERO: ZERO, **coefficients}
        self._forget()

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
        if tree not in self._as_terms:
            self._as_terms[tree] = self._terms(tree)
        return self._as_terms[tree]

    def _terms(self, tree: Expression) -> tuple[Expression, Expression]:
        operation, operands = tree.operation, tree.operands
        if tree in self._mu:
            return self._mu[tree], ZERO
        if _is_pointwise(tree):
            return ZERO, tree
        if operation in _SUMS:
            spectral, pointwise = zip(*map(self.terms, operands), strict=True)
            return apply(operation, *spectral), apply(operation, *pointwise)
        if multiple := scaled(tree):
            first, second = (multiple[0] * each for each in self.terms(multiple[1]))
            return first, second
        if (linear := self._linear_operator(tree)) is not None:
            return linear, ZERO
        return ZERO, tree

    def points(self, tree: Expression, *, stores_constants: bool = True) -> Expression:
        """Its values. A costly part that never changes becomes a `Constant`."""
        found = self._at_points[stores_constants]
        tree = with_arrays_of_maps(tree)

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
            elif (multiple := scaled(node)) and (own := found[multiple[1]]) is not None:
                factors = (own if each is multiple[1] else each for each in node.operands)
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
                if (axis := axis_of(k)) >= len(self.walls):
                    return ZERO
                return -k * self._forward(self.points(f), axis)
            case Nonlocal.MEAN, (_, f, weight) if is_uniform(weight):
                return (K2 <= 0) * self.modes(f)
            case Nonlocal.BALANCE, (_, f):
                return (K2 > 0) * self._forward(self.points(f))
        return None

    def _operator_at_points(self, tree: Expression) -> Expression:
        match tree.operation, tree.operands:
            case Nonlocal.PARTIAL, (k, f):
                return self._derivative(f, axis_of(k))
            case Nonlocal.ACROSS, (k, f, spacing, cells):
                return self._across(f, axis_of(k), spacing.number, int(cells.number))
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
            case Nonlocal.PORE_MEAN, (_, f):
                values = self.points(f)
                known = (name for name, each in self.pore_means.items() if each is values)
                self.pore_means[name := next(known, PoreMean(len(self.pore_means)))] = values
                return symbol(name)
            case Nonlocal.EXPLICIT, (_, f):
                return self.points(f)
            case Nonlocal.COMPONENT, (k, f):
                signed = self.as_component(self.points(f), axis_of(k))
                return self._sign(axis_of(k)) * signed if self._true_signs else signed
            case Nonlocal.PROJECTION, (k, multiplier, *vector):
                return self._projection(vector, multiplier, axis_of(k))
        return self._backward(self.modes(tree))

    def _projection(
        self, vector: list[Expression], multiplier: Expression, axis: int
    ) -> Expression:
        """Its values at the points. It drops the modes whose derivatives the grid cannot give."""
        if axis >= len(self.walls):
            return ZERO
        axes = range(len(self.walls))
        k = [symbol(Wavenumber(each)) for each in axes]
        given = [self._forward(self.points(vector[each]), each) for each in axes]
        minus_divergence = sum((a * b for a, b in zip(k, given, strict=True)), ZERO)
        solenoidal = given[axis] - k[axis] * where(K2 > 0, 1 / K2, 0) * minus_divergence
        is_kept = sum((symbol(Nyquist(each)) for each in axes), ZERO) <= 0
        if self.walls[axis]:  # A sine series has no mode with k = 0.
            is_kept *= k[axis] > 0
        return self._backward(is_kept * multiplier * solenoidal, axis)

    def _derivative(self, f: Expression, axis: int) -> Expression:
        """Its values at the points."""
        if axis >= len(self.walls):
            return ZERO
        if self.walls[axis] and holds_operator(f) and self._reflection_of(self.points(f)):
            return self._backward(self.modes(partial(f, axis)))
        if not (self._in_plane and axis in IN_PLANE):
            return self._backward(symbol(Wavenumber(axis)) * self.modes(f), axis)
        pair = Transform(self.modes(f), Space.MODES, IN_PLANE)
        arrival = symbol(YComponent(pair) if axis else pair)
        self._odd_across[arrival] = self._walls_of(axis)
        return arrival

    def _across(self, f: Expression, axis: int, spacing: float, cells: int) -> Expression:
        """The shift by m cells is cos(mkh) + i·sin(mkh). Both sides share the two parts."""
        less_one = -(spacing**2) / 2 * squared_wavenumber(axis)  # This is cos(kh) − 1.
        even, odd = filtered(less_one, f), f
        if abs(cells) == 2:
            even, odd = filtered(2 * less_one * (less_one + 2), f), filtered(1 + less_one, f)
        slope = self._derivative(odd, axis) * (ONE if self._true_signs else self._sign(axis))
        found = self._backward(self.modes(even)) + cells * spacing * slope
        self._reflections[found] = frozenset()  # The sum over both sides is even at a wall.
        return found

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
        if any(self.walls) and any(each.operation == Nonlocal.PARTIAL for each in in_order([node])):
            own = Transforms(self.walls)
            self._reflections[symbol(name)] = own._reflection_of(
                own.points(node, stores_constants=False)
            )
        return symbol(name)

    def _backward(self, coefficients: Expression, parity: int | None = None) -> Expression:
        if coefficients is ZERO:
            return ZERO
        arrival = symbol(Transform(coefficients, Space.MODES, parity))
        self._odd_across[arrival] = self._walls_of(parity)
        return self._sign(parity) * arrival if self._true_signs else arrival

    def _forward(self, values: Expression, parity: int | None = None) -> Expression:
        if values is ZERO:
            return ZERO
        values = self._sign(parity) * values if self._true_signs else values
        return symbol(Transform(self._checked(values, parity), Space.POINTS, parity))

    def _sign(self, parity: int | None) -> Expression:
        return prod((-symbol(Alternating(axis)) for axis in self._walls_of(parity)), start=ONE)

    def _checked(self, values: Expression, parity: int | None) -> Expression:
        if values is not ZERO and self._reflection_of(values) != self._walls_of(parity):
            raise SymmetryError(
                "has a term with the wrong symmetry at a wall. A number must be even there, as "
                "dot(grad(u), grad(u)) is, and a flux odd across the wall that it points at, as "
                "grad(u) is"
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
            elif node.operation in _EVEN:
                found[node] = even
            elif node.operation in (*_SUMS, *_ODD) or (
                node.operation == "where" and not operands[0]
            ):
                parts = {found[each] for each in node.operands[-2:] if each is not ZERO}
                found[node] = parts.pop() if len(parts) == 1 else None
            else:
                found[node] = None if any(operands) else even
        return found[values]


def transforms_in(trees: Sequence[Expression], means: Mapping[Mean, Expression]) -> set[Transform]:
    """All that some formulas need, directly or by way of others."""
    found, waiting = set[Transform](), [*trees, *means.values()]
    while waiting:
        new = {name for name in waiting.pop().names if isinstance(name, Transform)} - found
        found |= new
        waiting += [each.formula for each in new]
    return found


def _is_pointwise(tree: Expression) -> bool:
    return MU.value not in map(kind_of, tree.names) and not holds_operator(tree)


def _is_costly_constant(tree: Expression) -> bool:
    """Whether it depends on the position alone, and needs a transform or a library function."""
    for kind in map(kind_of, tree.names):
        is_set = is_setting(kind) or isinstance(kind, SelfResponse | PerPore)
        if (isinstance(kind, str) and kind not in _PLACE) or kind is MU.value or is_set:
            return False
    if holds_operator(tree):
        return all(node.operation not in _NEVER_STORED for node in in_order([tree]))
    return is_slow(tree)


def _may_be_linear(node: Expression) -> bool:
    return node.operation in (*_SUMS, "multiply", "divide")


def _coefficients(u: Expression) -> Expression:
    """The symbol for those of one component."""
    assert isinstance(u.value, Numbered)
    return numbered(STATE, u.value.number)

"""The operators in which an equation is written: grad, div, laplacian, convolve and mean.

Each only makes a node of a tree. `parnch.planning` decides later how to work it out.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

from parnch.expressions.quantities import (
    K2,
    KernelSymbol,
    Numbered,
    Nyquist,
    Wavenumber,
    is_setting,
)
from parnch.expressions.tree import ZERO, Expression, Operand, as_tree, in_order, symbol


class Nonlocal(StrEnum):
    """The kinds of node whose value at a point depends on other points, with their operands."""

    DIAGONAL = auto()  # (symbol, f) multiplies each mode of f by the symbol.
    REFLECTED = auto()  # (kernel's symbol, f) does so for an odd extension of f.
    PARTIAL = auto()  # (wavenumber, f) is the derivative along that wavenumber's axis.
    DIVERGENCE = auto()  # (−|k|², three components) is their divergence.
    MEAN = auto()  # (|k|², f, weight) is the weighted mean of f over the box.
    PORE_MEAN = auto()  # (|k|², f) is the mean of f over each closed pore of a mask.
    EXPLICIT = auto()  # (|k|², f) is f itself, kept out of the linear part.
    ACROSS = auto()  # (wavenumber, f, h, cells) is f so many cells of the width h on, less f here.
    BALANCE = auto()  # (|k|², f) is f, which is what a cell gains through its faces.
    COMPONENT = auto()  # (wavenumber, f) is f, as a vector's component along that axis.
    PROJECTION = auto()  # (wavenumber, symbol, three components) is one component of `projected`.


class Face(NamedTuple):
    """One of those of a finite volume."""

    axis: int
    side: int  # This is −1 or 1.
    spacing: float


@dataclass(frozen=True)
class VectorField:
    """Always of three components. Nothing varies along an axis that the grid does not have."""

    components: tuple[Expression, ...]

    __array_ufunc__ = None  # This makes `scalar * vector` come to the methods below.

    def __add__(self, other: VectorField) -> VectorField:
        pairs = zip(self.components, other.components, strict=True)
        return VectorField(tuple(a + b for a, b in pairs))

    def __mul__(self, factor: Operand) -> VectorField:
        return VectorField(tuple(factor * each for each in self.components))

    __rmul__ = __mul__


def grad(f: Expression) -> VectorField:
    """∇f."""
    return VectorField(tuple(partial(f, axis) for axis in range(3)))


def partial(f: Expression, axis: int) -> Expression:
    """The derivative of f along x, y or z, which are the axes 0, 1 and 2."""
    return Expression(Nonlocal.PARTIAL, (symbol(Wavenumber(axis)), f))


def div(flux: VectorField) -> Expression:
    """∇·flux. Nothing flows through a wall."""
    return Expression(Nonlocal.DIVERGENCE, (-K2, *flux.components))


def flux_of(factors: Iterable[Expression], potentials: Iterable[Expression]) -> VectorField:
    """Σ factor·∇potential."""
    pairs = zip(factors, potentials, strict=True)
    terms = (factor * grad(each) for factor, each in pairs if factor is not ZERO)
    return sum(terms, VectorField((ZERO,) * 3))


def across(f: Expression, face: Face, cells: int = 1) -> Expression:
    """f in the first or the second cell beyond a face, less f in this one. A wall is a mirror."""
    operands = symbol(Wavenumber(face.axis)), f, as_tree(face.spacing), as_tree(face.side * cells)
    return Expression(Nonlocal.ACROSS, operands)


def div_on_faces(gains: Mapping[Face, Expression]) -> Expression:
    """∇·(M∇f) in finite volumes, from M·across(f) on each face."""
    return balance(sum((each / face.spacing**2 for face, each in gains.items()), ZERO))


def balance(gain: Expression) -> Expression:
    """One that has no mean, since other cells lose what each gains."""
    return ZERO if gain is ZERO else Expression(Nonlocal.BALANCE, (K2, gain))


def vector_of(formulas: Sequence[Expression]) -> VectorField:
    """From one for each axis. Beyond a wall it has the mirror image that a gradient has."""
    found = [
        ZERO if f is ZERO else Expression(Nonlocal.COMPONENT, (symbol(Wavenumber(axis)), f))
        for axis, f in enumerate(formulas)
    ]
    return VectorField((*found, ZERO, ZERO, ZERO)[:3])


def projected(multiplier: Expression, f: VectorField) -> VectorField:
    """The part of f that has no divergence and crosses no wall, and is then `filtered`."""
    operands = ((symbol(Wavenumber(axis)), multiplier, *f.components) for axis in range(3))
    return VectorField(tuple(Expression(Nonlocal.PROJECTION, each) for each in operands))


def dot(a: VectorField, b: VectorField) -> Expression:
    """The scalar product, as in dot(grad(u), grad(u))."""
    return sum((p * q for p, q in zip(a.components, b.components, strict=True)), as_tree(0))


def laplacian(f: Expression) -> Expression:
    """Δf."""
    return filtered(-K2, f)


def filtered(multiplier: Expression, f: Expression) -> Expression:
    """f with each mode multiplied by a real and even function of k."""
    return Expression(Nonlocal.DIAGONAL, (multiplier, f))


def squared_wavenumber(axis: int) -> Expression:
    """That along one axis. Unlike the square of a `Wavenumber`, it has the Nyquist mode."""
    return symbol(Wavenumber(axis)) ** 2 + symbol(Nyquist(axis))


def axis_of(wavenumber: Expression) -> int:
    assert isinstance(wavenumber.value, Wavenumber)
    return wavenumber.value.axis


def convolve(f: Operand, odd_across: tuple[int, ...] = (), kernel: int = 0) -> Expression:
    """ε²𝓛f, where 𝓛f = (J∗1)f − J∗f for the case's kernel J. See `KernelSymbol` for the `kernel`.

    Beyond a wall the kernel sees the mirror image of f. Across the walls of the axes `odd_across`,
    it sees that image with the opposite sign.
    """
    operator = Nonlocal.REFLECTED if odd_across else Nonlocal.DIAGONAL
    return Expression(operator, (symbol(KernelSymbol(odd_across, kernel)), as_tree(f)))


def mean(f: Expression, weight: Operand = 1) -> Expression:
    """∫ weight·f / ∫ weight over the box, or zero if the weight vanishes everywhere."""
    return Expression(Nonlocal.MEAN, (K2, f, as_tree(weight)))


def pore_mean(f: Expression) -> Expression:
    """It is zero in the solid."""
    return ZERO if f is ZERO else Expression(Nonlocal.PORE_MEAN, (K2, f))


def explicit(f: Expression) -> Expression:
    """f, as a whole and at the points, so that no part of it is treated implicitly."""
    return Expression(Nonlocal.EXPLICIT, (K2, f))


def operands_of(operator: Expression) -> tuple[Expression, ...]:
    """What it acts on: the components of a flux, or else one function."""
    return operator.operands[1 : 4 if operator.operation == Nonlocal.DIVERGENCE else 2]


def holds_operator(tree: Expression) -> bool:
    """Whether it is more than a pointwise formula."""
    # Every operator has a symbol over the modes among its operands, which spares most searches.
    if all(isinstance(name, str | Numbered) for name in tree.names):
        return False
    return any(isinstance(node.operation, Nonlocal) for node in in_order([tree]))


def holds_derivative(tree: Expression) -> bool:
    """Whether it has an operator with |k|² among its operands, such as a divergence."""
    return K2.value in tree.names


def pointwise_parts(tree: Expression) -> list[Expression]:
    """The largest parts of a tree that are formulas in the fields, the place and the time."""
    with_operator: set[Expression] = set()
    for node in in_order([tree]):
        if isinstance(node.operation, Nonlocal) or with_operator.intersection(node.operands):
            with_operator.add(node)
    nodes = in_order([tree], with_operator.__contains__)
    parts = (node for node in nodes if node not in with_operator)
    return [each for each in parts if all(isinstance(name, str) for name in each.names)]


def is_uniform(tree: Expression) -> bool:
    """Whether it is one number throughout an evaluation, and so commutes with a transform."""
    return all(map(is_setting, tree.names))


def scaled(tree: Expression) -> tuple[Expression, Expression] | None:
    """(c, f) if the tree is c·f for a uniform c."""
    match tree.operation, tree.operands:
        case "multiply", (a, b) if is_uniform(a) or is_uniform(b):
            return (a, b) if is_uniform(a) else (b, a)
        case "divide", (a, b) if is_uniform(b):
            return 1 / b, a
    return None


def uniform_gradient(flux: Sequence[Expression]) -> tuple[Expression, Expression] | None:
    """(c, f) if the flux is c∇f for a uniform c. Its divergence then keeps the Nyquist mode."""
    factor, first = scaled(flux[0]) or (as_tree(1), flux[0])
    if first.operation != Nonlocal.PARTIAL:
        return None
    f = first.operands[1]
    is_gradient = all(q is factor * partial(f, axis) for axis, q in enumerate(flux))
    return (factor, f) if is_gradient else None

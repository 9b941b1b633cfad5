"""The operators of an equation within a mask, written with those of the whole box.

The mask ψ is 1 in the domain and 0 in the solid. A face is open if both of its cells are in the
domain. Let A be a sum over the neighbours of a cell, such as Δ. Over its open faces alone, that is

    A(ψf) − f·Aψ

A field is *filled*: in the solid it has a constant c, which is its mean over the domain. So no
formula meets a strange value there, and the same sum is Af − (f − c)·Aψ.
"""

import math
from collections.abc import Mapping, Sequence

from parnch.expressions.operators import (
    Nonlocal,
    VectorField,
    axis_of,
    div,
    dot,
    filtered,
    grad,
    mean,
    partial,
)
from parnch.expressions.quantities import FILLING, INSIDE, KernelSymbol, NamedKernel, each_of
from parnch.expressions.tree import Expression, as_tree, rebuilt, where


def in_domain(f: Expression, otherwise: float = 0.0) -> Expression:
    """ψf, even where f has no value."""
    return where(INSIDE, f, otherwise)


def only_in_domain(f: Expression) -> Expression:
    """It is NaN in the solid, which a search for the least or the largest value passes over."""
    return in_domain(f, math.nan)


def filled(fields: Sequence[Expression]) -> list[Expression]:
    pairs = zip(fields, each_of(FILLING, len(fields)), strict=True)
    return [where(INSIDE, u, filling) for u, filling in pairs]


def confined(tree: Expression, fields: Sequence[Expression] = ()) -> Expression:
    """With operators that reach no solid cell. It has no meaning in the solid.

    The `fields` are filled. The case's own kernels are left to `parnch.problem.rates`.
    """
    fillings = dict(zip(fields, each_of(FILLING, len(fields)), strict=True))
    return rebuilt(tree, lambda node: _confined(node, fillings))


def _confined(node: Expression, fillings: Mapping[Expression, Expression]) -> Expression:
    match node.operation, node.operands:
        case Nonlocal.DIAGONAL, (multiplier, f):
            if isinstance(multiplier.value, KernelSymbol) or f is INSIDE:
                return node
            if isinstance(multiplier.value, NamedKernel):
                return filtered(multiplier, in_domain(f))
            if f in fillings:
                return node - (f - fillings[f]) * filtered(multiplier, INSIDE)
            return filtered(multiplier, in_domain(f)) - f * filtered(multiplier, INSIDE)
        case Nonlocal.PARTIAL, (k, f):
            return partial(in_domain(f), axis_of(k)) - f * partial(INSIDE, axis_of(k))
        case Nonlocal.DIVERGENCE, (_, *flux):
            within = VectorField(tuple(map(in_domain, flux)))
            return div(within) + dot(VectorField(tuple(flux)), grad(INSIDE))
        case Nonlocal.MEAN, (_, f, weight):
            return mean(in_domain(f), in_domain(weight))
        case Nonlocal.ACROSS, (*_, cells):
            return _across(node, int(cells.number))
        case Nonlocal.BALANCE, (_, gain):
            return gain
    return node


def _across(node: Expression, cells: int) -> Expression:
    """A closed face is a mirror, as a side of the box is."""
    k, f, spacing, _ = node.operands

    def step(of: Expression, count: int) -> Expression:
        return Expression(Nonlocal.ACROSS, (k, of, spacing, as_tree(count)))

    nearest = 1 if cells > 0 else -1
    found = step(f, nearest)
    if cells != nearest:
        found = where(step(INSIDE, cells) > -0.5, node, found)
    return where(step(INSIDE, nearest) > -0.5, found, 0)

"""Finding the terms θ·p·ln p in a free energy of several fields, and the bounds that they set.

Each p is linear in the fields. A scheme has to treat these terms apart, since they are what keeps a
fraction positive, and they are as stiff as the fraction is small.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, derivative, evaluate, substitute, symbol
from parnch.expressions.system import Fraction, Simplex
from parnch.expressions.tree import Numbers, in_order
from parnch.physics.phases import Pair

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_LINEAR = ("number", "symbol", "add", "subtract", "negative", "multiply", "divide")
_SAME = 1e-12


class Parts(NamedTuple):
    """F is the `rest` plus θ·p·ln p for each fraction of the simplices."""

    simplices: tuple[Simplex, ...]
    rest: Expression


def take_apart(density: Expression, fields: Sequence[Expression], bounds: Sequence[Pair]) -> Parts:
    """Where one of the `bounds` has no logarithm, it becomes an obstacle.

    Logarithms that make up no simplex all stay in the rest, and then hold no field in.
    """
    fractions, rest = _logarithms(density, fields)
    groups = _grouped(fractions)
    if groups is None:
        groups, rest = [], density
    for i, (low, high) in enumerate(bounds):
        for sign, bound in ((1, low), (-1, high)):
            if math.isfinite(bound):
                _add_obstacle(groups, i, sign, bound, len(fields))
    simplices = []
    for group in groups:
        simplex, extra = _with_constant_sum(group, fields)
        simplices.append(simplex)
        rest += extra
    return Parts(tuple(simplices), rest)


def _logarithms(
    density: Expression, fields: Sequence[Expression]
) -> tuple[list[Fraction], Expression]:
    """The fractions, and what is left of F without their terms."""
    nodes = [node for node in in_order([density]) if node.operation in _BASES]
    marks = {node: symbol(("logarithm", number)) for number, node in enumerate(nodes)}
    marked, found = substitute(density, marks), dict[Expression, Fraction]()
    for node, mark in marks.items():
        argument = _line(node.operands[0] + (node.operation == "log1p"), fields)
        factor = _line(derivative(marked, mark.value), fields)
        if argument is not None and factor is not None and (ratio := _ratio(factor, argument)) > 0:
            strength = ratio / math.log(_BASES[node.operation])
            found[node] = Fraction(tuple(argument[:-1].tolist()), float(argument[-1]), strength)
    rest, merged = substitute(density, dict.fromkeys(found, 0.0)), list[Fraction]()
    for fraction in found.values():
        for i, other in enumerate(merged):
            if (ratio := _ratio(_numbers(other), _numbers(fraction))) > 0:
                same, extra = _rescaled(fraction, ratio, fields)
                merged[i], rest = (
                    other._replace(strength=other.strength + same.strength),
                    rest + extra,
                )
                break
        else:
            merged.append(fraction)
    return merged, rest


def _line(tree: Expression, fields: Sequence[Expression]) -> Numbers | None:
    """The gradient and then the offset, if a formula is linear in the fields and not constant."""
    zeros = {each.value: 0.0 for each in fields}
    if not tree.names <= zeros.keys() or any(n.operation not in _LINEAR for n in in_order([tree])):
        return None
    slopes = [derivative(tree, name) for name in zeros]
    if any(each.names for each in slopes) or not any(each.number for each in slopes):
        return None
    return np.array([*(each.number for each in slopes), float(evaluate(tree, zeros))])


def _numbers(fraction: Fraction) -> Numbers:
    return np.array([*fraction.gradient, fraction.offset])


def _ratio(first: Numbers, second: Numbers) -> float:
    """The number by which one line is a multiple of another, or zero."""
    i = np.flatnonzero(second)[0]
    ratio = float(first[i] / second[i])
    return ratio if np.allclose(first, ratio * second, rtol=_SAME, atol=0) else 0.0


def _rescaled(
    fraction: Fraction, factor: float, fields: Sequence[Expression]
) -> tuple[Fraction, Expression]:
    """The fraction q = factor·p, and the linear term by which θ·p·ln p exceeds that of q."""
    gradient = tuple(factor * each for each in fraction.gradient)
    scaled = Fraction(gradient, factor * fraction.offset, fraction.strength / factor)
    return scaled, -scaled.strength * math.log(factor) * scaled.amount(fields)


def _support(fraction: Fraction) -> list[int]:
    return np.flatnonzero(fraction.gradient).tolist()


def _grouped(fractions: list[Fraction]) -> list[list[Fraction]] | None:
    """The fractions of each simplex, with a solvent last; None if they fit no such scheme."""
    left, groups = list(fractions), []
    for solvent in (each for each in fractions if _support(each)[1:]):
        solutes = [[each for each in left if _support(each) == [i]] for i in _support(solvent)]
        if any(
            len(each) != 1 or np.dot(each[0].gradient, solvent.gradient) > 0 for each in solutes
        ):
            return None
        groups.append([*(each[0] for each in solutes), solvent])
        left = [each for each in left if each not in groups[-1]]
    for i in sorted({_support(each)[0] for each in left}):
        ends = sorted((each for each in left if _support(each) == [i]), reverse=True)
        if len(ends) > len({each.gradient[i] > 0 for each in ends}):
            return None
        groups.append(ends)
    return groups


def _add_obstacle(
    groups: list[list[Fraction]], i: int, sign: int, bound: float, count: int
) -> None:
    obstacle = Fraction(tuple(float(sign * (j == i)) for j in range(count)), -sign * bound, 0.0)
    group = next((each for each in groups if each[-1].gradient[i]), None)
    if group is None:
        groups.append([obstacle])
        return
    held = _with_constant_sum(group, [symbol(j) for j in range(count)])[0].interval(i)[sign < 0]
    if math.isinf(held):
        group.insert(int(sign < 0), obstacle)
    elif sign * (bound - held) > _SAME * max(abs(bound), abs(held)):
        raise InputError(
            f"potential.bounds has {bound:g}, but the formula's logarithms already hold a field at "
            f"{held:g}, and it can have only one of the two. Remove potential.bounds."
        )


def _with_constant_sum(
    group: list[Fraction], fields: Sequence[Expression]
) -> tuple[Simplex, Expression]:
    """With the solutes in the solvent's units. The second result is what that adds to the rest."""
    *solutes, solvent = group
    places = tuple(_support(solvent))
    if not solutes:
        return Simplex(places, (solvent,), None), 0 * fields[0]
    pairs = [
        _rescaled(each, -solvent.gradient[i] / each.gradient[i], fields)
        for i, each in zip(places, solutes, strict=True)
    ]
    scaled, extras = zip(*pairs, strict=True)
    return Simplex(places, scaled, solvent), sum(extras[1:], extras[0])

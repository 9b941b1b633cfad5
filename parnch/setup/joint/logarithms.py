"""Finding the terms θ·p·ln p in a free energy of several fields, and the bounds that they set.

Each p is linear in the fields. A scheme has to treat these terms apart, since they are what keeps a
fraction positive, and they are as stiff as the fraction is small.
"""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, derivative, substitute, symbol
from parnch.expressions.system import Fraction, Simplex
from parnch.expressions.terms import as_line
from parnch.expressions.tree import ZERO, Numbers, in_order
from parnch.physics.phases import Pair

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_SAME = 1e-12


def take_apart(
    density: Expression,
    fields: Sequence[Expression],
    bounds: Sequence[Pair],
    solvents: Sequence[Fraction] = (),
) -> tuple[list[Simplex], Expression]:
    """Simplices, and the rest of F without θ·p·ln p for each of their fractions.

    Where one of the `bounds` has no logarithm, it becomes an obstacle. So do any `solvents`, with
    the lower bounds of their fields. Logarithms that make up no simplex all stay in the rest.
    """
    fractions, rest = _logarithms(density, fields)
    for solvent in solvents:
        lower = (_obstacles(i, (bounds[i][0], math.inf), len(fields)) for i in _support(solvent))
        more = [
            each
            for each in (solvent, *chain.from_iterable(lower))
            if not any(_ratio(_numbers(each), _numbers(other)) > 0 for other in fractions)
        ]
        fractions += more if _grouped(fractions + more) is not None else []
    groups = _grouped(fractions)
    if groups is None:
        groups, rest = [], density
    for i, ends in enumerate(bounds):
        for obstacle in _obstacles(i, ends, len(fields)):
            _add_obstacle(groups, i, obstacle)
    simplices = []
    for group in groups:
        simplex, extra = _with_constant_sum(group, fields)
        simplices.append(simplex)
        rest += extra
    return simplices, rest


def interval(i: int, bounds: Pair, count: int) -> Simplex:
    """The range of one of so many fields, which has at least one finite end, as obstacles."""
    first, *second = _obstacles(i, bounds, count)
    return Simplex((i,), (first,), second[0] if second else None)


def entropy_of(simplex: Simplex, fields: Sequence[Expression]) -> Expression:
    """Σ θ·p·ln p."""
    amounts = ((each.strength, each.amount(fields)) for each in simplex.fractions if each.strength)
    return sum((theta * p * apply("log", p) for theta, p in amounts), ZERO)


def _obstacles(i: int, bounds: Pair, count: int) -> list[Fraction]:
    """The distances of a field from its finite bounds."""
    return [
        Fraction(tuple(sign if j == i else 0.0 for j in range(count)), -sign * bound, 0.0)
        for sign, bound in zip((1.0, -1.0), bounds, strict=True)
        if math.isfinite(bound)
    ]


def _logarithms(
    density: Expression, fields: Sequence[Expression]
) -> tuple[list[Fraction], Expression]:
    """The fractions, and what is left of F without their terms."""
    nodes = [node for node in in_order([density]) if node.operation in _BASES]
    marks = {node: symbol(("logarithm", number)) for number, node in enumerate(nodes)}
    marked, found = substitute(density, marks), dict[Expression, Fraction]()
    for node, mark in marks.items():
        argument = _line(node.operands[0] + (1 if node.operation == "log1p" else 0), fields)
        factor = _line(derivative(marked, mark.value), fields)
        if argument is not None and factor is not None and (ratio := _ratio(factor, argument)) > 0:
            strength = ratio / math.log(_BASES[node.operation])
            found[node] = Fraction(tuple(argument[:-1].tolist()), float(argument[-1]), strength)
    rest, merged = substitute(density, dict.fromkeys(found, 0.0)), list[Fraction]()
    for fraction in found.values():
        for i, other in enumerate(merged):
            if (ratio := _ratio(_numbers(other), _numbers(fraction))) > 0:
                same, extra = _rescaled(fraction, ratio, fields)
                merged[i] = other._replace(strength=other.strength + same.strength)
                rest += extra
                break
        else:
            merged.append(fraction)
    return merged, rest


def _line(tree: Expression, fields: Sequence[Expression]) -> Numbers | None:
    """The gradient and then the offset, if a formula is linear in the fields and not constant."""
    line = as_line(tree, fields)
    return np.append(*line) if line and line[0].any() else None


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


def _add_obstacle(groups: list[list[Fraction]], i: int, obstacle: Fraction) -> None:
    sign, count = obstacle.gradient[i], len(obstacle.gradient)
    bound, side = -sign * obstacle.offset, 0 if sign > 0 else 1
    group = next((each for each in groups if each[-1].gradient[i]), None)
    if group is None:
        groups.append([obstacle])
        return
    held = _with_constant_sum(group, [symbol(j) for j in range(count)])[0].interval(i)[side]
    if math.isinf(held):
        group.insert(side, obstacle)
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
        return Simplex(places, (solvent,), None), ZERO
    pairs = [
        _rescaled(each, -solvent.gradient[i] / each.gradient[i], fields)
        for i, each in zip(places, solutes, strict=True)
    ]
    scaled, extras = zip(*pairs, strict=True)
    return Simplex(places, scaled, solvent), sum(extras[1:], extras[0])

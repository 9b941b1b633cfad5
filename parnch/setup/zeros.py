"""Where a mobility vanishes. In finite volumes, no field passes such a value, so it is a bound.

The zeros are those of the factors in which the mobility is written.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from parnch.expressions import Expression, substitute
from parnch.expressions.quantities import U
from parnch.expressions.system import Fraction
from parnch.expressions.terms import as_line
from parnch.expressions.tree import ONE, ZERO
from parnch.physics.phases import Pair, first_where, values
from parnch.problem.problem import Problem

_DECADES = np.logspace(-50, 50, 10001)
_SAMPLES = np.concatenate([-_DECADES[::-1], [0.0], _DECADES])
_NEAR_ZERO = 1e-25


def between_zeros(problem: Problem, i: int, bounds: Pair) -> Pair:
    """The part of a field's bounds in which it stays.

    Of several parts where the mobility is positive, that is the highest finite one, or else the
    highest.
    """
    if not _has_faces(problem, i):
        return bounds
    parts = _factors(problem.mobility.formula[i][i], lambda node: node.names == {problem.names[i]})
    own = math.prod((each for each in parts if each.names == {problem.names[i]}), start=ONE)
    own = substitute(own, {problem.fields[i]: U})
    zeros = {u for each in _factors(own) for u in _zeros(each) if bounds[0] < u < bounds[1]}
    mobile = [
        each for each in pairwise(sorted({*bounds, *zeros})) if values(own, _inside(each)) > 0
    ]
    return max(mobile, key=lambda each: (math.isfinite(each[1] - each[0]), each), default=bounds)


def solvents(problem: Problem) -> Iterator[Fraction]:
    """The straight lines in several fields at which a mobility vanishes."""
    mixed = problem.mobility.mixed
    rest = 1 - sum((problem.fields[i] for i in mixed), ZERO)
    for i in (i for i in range(len(problem.fields)) if _has_faces(problem, i)):
        for each in [rest] if i in mixed else _factors(problem.mobility.formula[i][i]):
            line = as_line(each, problem.fields)
            if line and np.count_nonzero(line[0]) > 1 and line[0][i] < 0 and line[0].max() <= 0:
                yield Fraction(tuple(line[0].tolist()), float(line[1]), 0.0)


def _has_faces(problem: Problem, i: int) -> bool:
    return problem.grid.has_faces and problem.dynamics[i] == "conserved"


def _factors(
    tree: Expression, is_whole: Callable[[Expression], bool] = lambda node: False
) -> Iterator[Expression]:
    """Some parts of a formula, with each of which it vanishes. One that `is_whole` is not split."""
    parts: tuple[Expression, ...] = ()
    match None if is_whole(tree) else tree.operation, tree.operands:
        case "multiply" | "vanishing_product", both:
            parts = both
        case "power", (base, exponent) if not exponent.names and exponent.number > 0:
            parts = (base,)
        case "maximum", (a, b) if ZERO in (a, b):
            parts = (b if a is ZERO else a,)
        case "divide" | "sqrt" | "absolute", (first, *_):
            parts = (first,)
        case _:
            yield tree
    for each in parts:
        yield from _factors(each, is_whole)


def _zeros(factor: Expression) -> Iterator[float]:
    """The first values at which it is not positive, where it changes its sign."""
    found = values(factor, _SAMPLES)
    signed = np.flatnonzero(np.isfinite(found) & (found != 0))
    for turn in np.flatnonzero(np.diff(np.sign(found[signed]))):
        a, b = sorted(signed[turn : turn + 2], key=lambda place: -found[place])
        zero = first_where(lambda u: values(factor, u) <= 0, _SAMPLES[a], _SAMPLES[b])
        yield zero if abs(zero) > _DECADES[0] ** 2 else 0.0


def _inside(part: Pair) -> float:
    """A value between two ends, either of which may be infinite."""
    finite = [end for end in part if math.isfinite(end)]
    if len(finite) != 1:
        return sum(finite) / 2
    return finite[0] + math.copysign(abs(finite[0]) or _NEAR_ZERO, sum(part))

"""What the smooth part of F and the logarithms of the simplices add to the equations."""

from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, apply, where
from parnch.expressions.quantities import HELD_FORCE, numbered
from parnch.expressions.system import Fraction, Matrix
from parnch.expressions.tree import UNDERFLOW, ZERO, Numbers, combination
from parnch.problem import rates
from parnch.setup.field_terms import FieldTerms
from parnch.setup.joint.model import JointModel
from parnch.setup.scalar.bulk import EDGE


class _Entropy(NamedTuple):
    """θ·p·ln p, θ·ln p and θ/p. The constant θ of the slope is in the smooth force."""

    density: Expression
    slope: Expression
    curvature: Expression


def joint_terms(
    model: JointModel, scales: Numbers, *, is_implicit: bool
) -> tuple[list[FieldTerms], Numbers]:
    """Those of each field, and the constant part of the Jacobian, which they leave out.

    The implicit scheme solves for the logarithms. For the others they go into μ, unless a
    degenerate mobility makes them a diffusion. `scales` are the fields' typical curvatures.
    """
    count = len(scales)
    density, slopes, others, at_points = ZERO, [ZERO] * count, [ZERO] * count, [ZERO] * count
    jacobian, regular = [list(row) for row in model.jacobian], [ZERO] * count
    for fraction in (each for each in model.fractions if each.strength):
        is_explicit = not (is_implicit or fraction.is_degenerate)
        entropy = _entropy(model, fraction, is_continued=is_explicit)
        density += entropy.density
        for i in np.flatnonzero(fraction.gradient).tolist():
            weight = fraction.gradient[i]
            at_points[i] += weight * entropy.slope
            if fraction.is_degenerate:
                others[i] += weight * entropy.slope
            else:
                regular[i] += weight * entropy.slope
            if is_explicit:
                slopes[i] += weight * entropy.slope
                pairs = zip(jacobian[i], fraction.gradient, strict=True)
                jacobian[i] = [entry + weight * c * entropy.curvature for entry, c in pairs]
    for i in (i for simplex in model.simplices for i in simplex.fields if is_implicit):
        others[i] += numbered(HELD_FORCE, i)

    curvatures = _gershgorin_bounds(jacobian, scales, of_either_sign=is_implicit)
    terms = [
        FieldTerms(
            density=ZERO if i else density,
            slope=slopes[i],
            whole_slope=slopes[i] + others[i],
            diffusion=_diffusion(model, i),
            curvature=curvatures[i],
            slope_at_points=at_points[i],
            regular_slope=regular[i],
        )
        for i in range(count)
    ]
    return terms, np.array(
        [[0.0 if each.names else each.number for each in row] for row in jacobian]
    )


def _entropy(model: JointModel, fraction: Fraction, *, is_continued: bool) -> _Entropy:
    """As in `BulkEnergy.continued`, a parabola may go on from just inside the bound."""
    p, theta = fraction.amount(model.problem.fields), fraction.strength
    edge, wall = UNDERFLOW, 0.0
    if is_continued:
        least = model.least_of(fraction)
        edge, wall = min(EDGE * model.size_of(fraction) / 2, least / 10), theta / least
    v = apply("maximum", p, edge)
    slope = theta * apply("log", v)
    beyond = (p - v) * (slope + theta + wall / 2 * (p - v)) if is_continued else ZERO
    return _Entropy(v * slope + beyond, slope + wall * (p - v), where(p > edge, theta / v, wall))


def _diffusion(model: JointModel, i: int) -> Expression:
    if not model.diffusion:
        return ZERO
    row, largest = model.diffusion.formula[i], model.diffusion.largest(i)
    return rates.diffusion(row, model.problem.fields, i, largest)


def _gershgorin_bounds(
    jacobian: Matrix, scales: Numbers, *, of_either_sign: bool
) -> list[Expression]:
    """A diagonal that is at least the entries that vary."""
    varying = [[entry if entry.names else ZERO for entry in row] for row in jacobian]
    bounds = []
    for i, row in enumerate(varying):
        # The two entries of a pair are the same, unless an activity is in them.
        sizes = [(abs(entry) + abs(varying[j][i])) / 2 for j, entry in enumerate(row)]
        sizes[i] = ZERO
        own = abs(row[i]) if of_either_sign else row[i]
        bounds.append(own + combination(np.sqrt(scales[i] / scales), sizes))
    return bounds

"""The equations of coupled fields in docs/fields.md, as mathematics."""

from collections.abc import Sequence

import numpy as np

from parnch.expressions import Expression, apply, where
from parnch.expressions.matrices import rounded
from parnch.expressions.operators import VectorField, convolve, div, grad, laplacian, mean
from parnch.expressions.quantities import K2, MU, numbered
from parnch.expressions.system import Fraction, System
from parnch.expressions.tree import UNDERFLOW, Numbers, as_tree, combination
from parnch.physics.bulk import EDGE
from parnch.physics.coupled.gradients import leading
from parnch.physics.coupled.model import CoupledModel
from parnch.physics.equation import cut_correction

_ZERO = as_tree(0)
_FLOW_SYMBOLS = {"conserved": K2, "non-conserved": as_tree(1), "fixed-mean": K2 > 0}


def system(model: CoupledModel, *, is_implicit: bool) -> System:
    """The implicit scheme deals with the logarithms itself. For the others they go into μ."""
    fields, formulas = model.formulas.symbols, model.formulas
    explicit = [] if is_implicit else [each for each in model.fractions if not each.is_degenerate]
    slopes, jacobian = list(model.forces), [list(row) for row in model.jacobian]
    entropy = _ZERO
    for fraction in (each for each in model.fractions if each.strength):
        density, slope, curvature = _logarithm(model, fraction, is_continued=fraction in explicit)
        entropy += density
        for i in np.flatnonzero(fraction.gradient).tolist() * (fraction in explicit):
            slopes[i] += fraction.gradient[i] * slope
            jacobian[i] = [
                a + fraction.gradient[i] * c * curvature
                for a, c in zip(jacobian[i], fraction.gradient, strict=True)
            ]
    corrections = _corrections(model)
    linear = model.mobility.for_iteration if is_implicit else model.mobility.linear
    at_walls = sum((u * each for u, each in zip(fields, corrections, strict=True)), _ZERO) / 2
    curvatures, fixed = _curvatures(jacobian, np.diagonal(model.metric), of_either_sign=is_implicit)
    return System(
        fields=fields,
        gradients=tuple(model.gradients.values()),
        leading_gradients=leading(model.gradients),
        slopes=tuple(slopes),
        corrections=tuple(corrections),
        mobility=linear,
        flow_symbols=tuple(_FLOW_SYMBOLS[each] for each in model.dynamics),
        flows=tuple(_flow(model, linear, i) for i in range(len(fields))),
        sources=tuple(formulas.sources),
        energy_densities=(formulas.parts.rest + entropy, at_walls),
        simplices=model.simplices,
        curvatures=curvatures,
        fixed_curvatures=fixed,
        metric=model.metric,
    )


def chemical_potential(model: CoupledModel, equations: System, i: int) -> Expression:
    """μ of one field, without any logarithm that the implicit scheme holds."""
    mu = equations.slopes[i] + equations.corrections[i]
    for number, matrix in enumerate(equations.gradients):
        mu += (
            convolve(combination(matrix[i], equations.fields), kernel=number)
            if matrix[i].any()
            else 0
        )
    for fraction in (each for each in model.fractions if each.is_degenerate):
        mu += fraction.gradient[i] * _logarithm(model, fraction, is_continued=False)[1]
    return mu


def _logarithm(
    model: CoupledModel, fraction: Fraction, *, is_continued: bool
) -> tuple[Expression, Expression, Expression]:
    """θ·p·ln p, θ·ln p and θ/p. As in `BulkEnergy.continued`, a parabola may continue the first."""
    p, theta = fraction.amount(model.formulas.symbols), fraction.strength
    edge, wall = UNDERFLOW, 0.0
    if is_continued:
        least = model.least_of(fraction)
        edge, wall = min(EDGE * model.size_of(fraction) / 2, least / 10), theta / least
    v = apply("maximum", p, edge)
    slope = theta * apply("log", v)
    density = v * slope + is_continued * (p - v) * (slope + theta + wall / 2 * (p - v))
    return density, slope + wall * (p - v), where(p > edge, theta / v, wall)


def _corrections(model: CoupledModel) -> list[Expression]:
    """What walls that cut a kernel add to each μ."""
    fields, found = model.formulas.symbols, [_ZERO] * len(model.names)
    for number, (kernel, matrix) in enumerate(model.gradients.items()):
        for i, row in enumerate(matrix):
            if kernel.walls == "cut" and row.any():
                found[i] += cut_correction(model.grid, combination(row, fields), number)
    return found


def _flow(model: CoupledModel, linear: Numbers, i: int) -> Expression:
    """The flow of one field with the mobility M less that with M̄, and its logarithms' diffusion."""
    mobility, fields = model.mobility, model.formulas.symbols
    mu = [numbered(MU, j) for j in range(len(fields))]
    excess = [
        entry - float(bound) for entry, bound in zip(mobility.guarded[i], linear[i], strict=True)
    ]
    if all(each is _ZERO for each in excess):
        return _ZERO
    match model.dynamics[i]:
        case "non-conserved":
            return -sum((entry * each for entry, each in zip(excess, mu, strict=True)), _ZERO)
        case "fixed-mean":
            own, bound = mobility.guarded[i][i], float(linear[i, i])
            return -excess[i] * mu[i] + own * mean(mu[i], weight=own) - bound * mean(mu[i])
    flux, flow = _flux(excess, mu), _ZERO
    if model.diffusion:
        row = list(model.diffusion.formula[i])
        largest = (
            float(rounded(model.diffusion.values[:, i, i].max())) if row[i].names else row[i].number
        )
        row[i] -= largest
        # Unlike two first derivatives, the Laplacian damps the Nyquist mode.
        flux, flow = flux + _flux(row, fields), largest * laplacian(fields[i])
    return div(flux) + flow


def _flux(factors: Sequence[Expression], potentials: Sequence[Expression]) -> VectorField:
    terms = (factor * grad(each) for factor, each in zip(factors, potentials, strict=True))
    return sum(terms, VectorField((_ZERO,) * 3))


def _curvatures(
    jacobian: list[list[Expression]], scales: Numbers, *, of_either_sign: bool
) -> tuple[tuple[Expression, ...], Numbers]:
    """Gershgorin's bounds on the entries that vary, and the matrix of those that do not."""
    varying = [[entry if entry.names else _ZERO for entry in row] for row in jacobian]
    bounds = []
    for i, row in enumerate(varying):
        # The two entries of a pair are the same, unless an activity is in them.
        sizes = [
            (abs(entry) + abs(varying[j][i])) / 2 if j != i else _ZERO
            for j, entry in enumerate(row)
        ]
        bounds.append(
            (abs(row[i]) if of_either_sign else row[i])
            + combination(np.sqrt(scales[i] / scales), sizes)
        )
    fixed = np.array([[0.0 if entry.names else entry.number for entry in row] for row in jacobian])
    return tuple(bounds), fixed

"""Thermal noise for a mobility that varies. docs/method.md states the scheme.

With a constant mobility, ETD1 moves a mode by −τφ₀·M|k|²μ̂. Here the factor φ₀ is shared between
the two derivatives, as a *filter* h = √φ₀. With D = h∇ and BBᵀ = M, a step is

    uⁿ⁺¹ = uⁿ + τ D·[M Dμ + √(2T/τ) B (ξⁿ + ξⁿ⁺¹)/2 − drift].

The same D is in the flux and in the noise, so the equilibrium does not depend on M. Without a
conserved mean, D is h alone. A Nyquist mode has no gradient, and is given a direction of its own.

The drift keeps exp(−E/T) stationary where a point's noise depends on that very point. That is so if
D has a diagonal, d: beside a wall, and everywhere without a conserved mean. Itô's calculus then
asks for T·d·Σⱼ ∂Mᵢⱼ/∂uⱼ. But uⁿ holds half of ξⁿ already, which gives ½T·d·Σⱼₖ Bⱼₖ ∂Bᵢₖ/∂uⱼ of it.
"""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

import numpy as np

from parnch.expressions import Expression, apply, derivative, substitute, symbol, where
from parnch.expressions.operators import (
    Nonlocal,
    VectorField,
    axis_of,
    div,
    filtered,
    holds_derivative,
    is_uniform,
    mean,
    partial,
)
from parnch.expressions.quantities import (
    DRAW,
    MU,
    SHORTENING,
    STEP,
    Nyquist,
    PointNumber,
    SelfResponse,
    each_of,
)
from parnch.expressions.system import Agitation, Matrix, System, dynamics_of
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import ZERO, as_tree, in_order
from parnch.planning.transforms import Transforms
from parnch.vector.random import NORMALS

_DIRECTIONS = 4  # These are the three axes, and that of the Nyquist modes.
_LEAST_EXPONENT = 1e-30  # Single precision can still divide by this.


def filter_for(rate: Expression) -> Expression:
    """√φ₀, for a linear part that damps at this rate."""
    a = apply("maximum", STEP * rate, _LEAST_EXPONENT)
    return apply("sqrt", -apply("expm1", -a) / a)


class Fluctuations:
    """Those of one block of fields that the mobility joins, whose components have one filter, h."""

    def __init__(
        self, system: System, block: Sequence[int], h: Expression, transforms: Transforms
    ) -> None:
        assert system.agitation
        self._system, self._agitation, self._block = system, system.agitation, list(block)
        self._h, self._transforms = h, transforms
        self._dynamics = dynamics_of(system.rates[block[0]])[0]
        self._is_flux = any(
            node.operation == Nonlocal.DIVERGENCE for node in in_order([self._dynamics])
        )
        self._root = _cholesky([[system.mobility[i][j] for j in block] for i in block])

    def with_noise(
        self, i: int, excess: Expression, pace: Expression, unit: Expression
    ) -> Expression:
        """A field's rate beyond the linear part, given what it would be without noise.

        Both are in a `unit` of mobility, and are still to be multiplied by φ₀.
        """
        strength = pace * self._agitation.temperature_over_volume
        of_noise, of_drift = apply("sqrt", 2 * strength / STEP) / unit, strength / unit
        if self._is_flux:
            return self._as_divergence(i, excess, of_noise, of_drift)
        diagonal = sum((self._diagonal(axis) for axis in range(len(self._transforms.walls))), ZERO)
        kicks = of_noise * self._kick(i, 0) + of_drift * diagonal * self._drift(i)
        if any(node.operation == Nonlocal.MEAN for node in in_order([self._dynamics])):
            own = self._system.mobility[i][i]
            kicks -= own * where(mean(own) > 0, mean(kicks) / mean(own), 0)
        smoothed = {mu: filtered(self._h, mu) for mu in each_of(MU, len(self._system.fields))}
        return filtered(1 / self._h, substitute(excess, smoothed) + kicks)

    def _as_divergence(
        self, i: int, excess: Expression, of_noise: Expression, of_drift: Expression
    ) -> Expression:
        h, walls, flux, rest = self._h, self._transforms.walls, VectorField((ZERO,) * 3), ZERO
        for term, factor in terms_of(excess, is_uniform, holds_derivative).items():
            if term.operation == Nonlocal.DIVERGENCE:
                flux += factor * VectorField(term.operands[1:])
            else:  # This is a Laplacian, which commutes with the filter.
                rest += factor * term
        slopes = [node for node in in_order(flux.components) if node.operation == Nonlocal.PARTIAL]
        smoothed = {
            each: partial(filtered(h, each.operands[1]), axis_of(each.operands[0]))
            for each in slopes
        }
        components = [ZERO] * 3
        for axis, has_walls in enumerate(walls):
            components[axis] = substitute(flux.components[axis], smoothed) + of_noise * self._kick(
                i, axis
            )
            if has_walls:
                diagonal = self._transforms.as_component(self._diagonal(axis), axis)
                components[axis] -= of_drift * diagonal * self._drift(i)
        total = div(VectorField(tuple(components)))
        pairs = enumerate(zip(walls, self._agitation.points, strict=True))
        if even := [axis for axis, (has_walls, n) in pairs if not (has_walls or n % 2)]:
            k = apply("sqrt", sum((symbol(Nyquist(axis)) for axis in even), ZERO))
            beside = substitute(
                flux.components[0], {each: filtered(k * h, each.operands[1]) for each in slopes}
            )
            total -= filtered(k, beside + of_noise * self._kick(i, _DIRECTIONS - 1))
        return rest + filtered(1 / h, total)

    def _kick(self, i: int, direction: int) -> Expression:
        """B(ξⁿ + ξⁿ⁺¹)/2. A step that is shorter than the last weights the two as `noisy` says."""
        total, is_odd = ZERO, self._is_flux and direction < len(self._transforms.walls)
        for j, entry in zip(self._block, self._root[self._block.index(i)], strict=True):
            old, new = (
                _draw(self._agitation, _DIRECTIONS * j + direction, later) for later in (0, 1)
            )
            both = apply("sqrt", SHORTENING) / 2 * old + apply("sqrt", 2 - SHORTENING) / 2 * new
            total += entry * (self._transforms.as_component(both, direction) if is_odd else both)
        return total

    def _diagonal(self, axis: int) -> Expression:
        """What one axis adds to it. The first also has the part that is the same everywhere."""
        has_part = axis == 0 or self._transforms.walls[axis]
        return symbol(SelfResponse(self._block[0], axis, self._is_flux)) if has_part else ZERO

    def _drift(self, i: int) -> Expression:
        """Without its factor T·d."""
        total, row = ZERO, self._root[self._block.index(i)]
        for j, other in zip(self._block, self._root, strict=True):
            name = self._system.fields[j].value
            total += derivative(self._system.mobility[i][j], name)
            for own, theirs in zip(row, other, strict=True):
                total -= apply("vanishing_product", derivative(own, name), theirs) / 2
        return total


def _cholesky(matrix: Matrix) -> Matrix:
    """A triangle B for which BBᵀ is the matrix, which may be singular."""
    root = [[ZERO] * len(matrix) for _ in matrix]
    for j in range(len(matrix)):
        rests = [
            row[j] - sum(map(mul, other[:j], root[j][:j]), ZERO)
            for row, other in zip(matrix, root, strict=True)
        ]
        pivot = where(rests[j] > 0, apply("sqrt", rests[j]), 0)
        for i in range(j, len(matrix)):
            root[i][j] = pivot if i == j else where(pivot > 0, rests[i] / pivot, 0)
    return root


def _draw(agitation: Agitation, stream: int, later: int) -> Expression:
    """A standard normal number for each point. Two streams share one turn of the generator."""
    strides = accumulate(agitation.points[:-1], mul, initial=1)
    label = sum((stride * symbol(PointNumber(axis)) for axis, stride in enumerate(strides)), ZERO)
    # Double precision holds the key exactly.
    key = (
        int(
            np.random.SeedSequence(agitation.seed, spawn_key=(stream // 2,)).generate_state(
                1, np.uint64
            )[0]
        )
        >> 11
    )
    return Expression(NORMALS[stream % 2], (as_tree(key), label, DRAW + later))

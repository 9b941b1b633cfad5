"""Normal coordinates for the fields, in which the linear part of their equations is diagonal.

The fields are u = R·w. The schemes step the *components* w, whose potentials are Rᵀμ. R is chosen
so that the mobility R⁻¹M̄R⁻ᵀ is diagonal, and with it a second matrix RᵀGR. Each component then has
an equation of the same form as a single field, and its own independent noise.

A checkpoint holds w, and a run goes on to the bit only with the same R. Where eigenvalues coincide,
as they do for like fields, a library may return any of many bases. So this is plain arithmetic,
which gives the same bits on any machine.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parnch.expressions.matrices import connected, off_diagonal_bound, product
from parnch.expressions.tree import Numbers

_ROUND_OFF = 1e-13  # An entry that is this share of the terms which cancel in it is zero.
_SAME = 1e-10  # Eigenvalues that agree to this share are the same.
_MOST_SWEEPS = 40


class Split(NamedTuple):
    """The two numbers that decide how much of a component's equation is in the linear part."""

    kappa: float
    mobility: float


@dataclass(frozen=True, eq=False)
class Basis:
    """R, with a row for each field and a column for each component."""

    matrix: Numbers
    inverse: Numbers
    mobilities: Numbers
    """The diagonal of R⁻¹M̄R⁻ᵀ."""
    blocks: tuple[tuple[int, ...], ...]
    """For each component, all that are made of the same fields. They have the same units."""
    curvatures: Numbers
    """The size of each component in the metric."""

    def congruent(self, matrix: Numbers) -> Numbers:
        """RᵀAR, which is what a matrix A of second derivatives becomes."""
        return _congruent(matrix, self.matrix)

    def bound(self, matrix: Numbers) -> Numbers:
        """A diagonal that is at least RᵀAR."""
        turned = self.congruent(matrix)
        return np.diagonal(turned) + off_diagonal_bound(turned, self.curvatures)

    def largest_in_block(self, values: Numbers) -> Numbers:
        """For each component, the largest of the values that its block has."""
        return np.array([values[list(block)].max() for block in self.blocks])


def normal_basis(
    mobility: Numbers, matrices: tuple[Numbers, ...], metric: Numbers, may_mix: np.ndarray
) -> Basis:
    """It makes the first of two matrices diagonal, and the second as far as that leaves a choice.

    Only pairs of fields that `may_mix` are combined. In the `metric`, each component has the size
    of the first field of its block. So a field that is coupled to no other is its own component.
    """
    matrix, inverse = _cholesky(mobility)
    for each in matrices:
        _diagonalise(each, matrix, inverse, may_mix)
        values = np.diagonal(_congruent(each, matrix))
        gaps = np.abs(np.subtract.outer(values, values))
        may_mix = may_mix & (gaps <= _SAME * np.abs(np.add.outer(values, values)))

    blocks = connected((matrix != 0) | (metric != 0))
    wanted = np.diagonal(metric)[[block[0] for block in blocks]]
    scales = np.sqrt(wanted / np.diagonal(_congruent(metric, matrix)))
    matrix, inverse, mobilities = matrix * scales, inverse / scales[:, None], 1 / scales**2
    for i in (block[0] for block in blocks if len(block) == 1):
        matrix[i, i], inverse[i, i], mobilities[i] = 1, 1, mobility[i, i]
    return Basis(matrix, inverse, mobilities, blocks, wanted)


def _congruent(matrix: Numbers, basis: Numbers) -> Numbers:
    turned = product(basis.T, matrix, basis)
    terms = product(np.abs(basis.T), np.abs(matrix), np.abs(basis))
    return np.where(np.abs(turned) > _ROUND_OFF * terms, turned, 0.0)


def _cholesky(matrix: Numbers) -> tuple[Numbers, Numbers]:
    """The triangle R for which RRᵀ is a positive matrix, and its inverse."""
    rest, factor, inverse = matrix.copy(), np.zeros(matrix.shape), np.eye(len(matrix))
    for i in range(len(matrix)):
        factor[i:, i] = rest[i:, i] / math.sqrt(rest[i, i])
        rest -= np.multiply.outer(factor[:, i], factor[:, i])
        inverse[i] /= factor[i, i]
        inverse[i + 1 :] -= np.multiply.outer(factor[i + 1 :, i], inverse[i])
    return factor, inverse


def _diagonalise(matrix: Numbers, basis: Numbers, inverse: Numbers, may_mix: np.ndarray) -> None:
    """Jacobi's method, which turns pairs of the basis's columns in place."""
    pairs = [(a, b) for a, b in combinations(range(len(matrix)), 2) if may_mix[a, b]]
    for _ in range(_MOST_SWEEPS):
        turned = _congruent(matrix, basis)
        if not any(turned[pair] for pair in pairs):
            return
        for a, b in pairs:
            if abs(turned[a, b]) <= _ROUND_OFF / 100 * math.sqrt(abs(turned[a, a] * turned[b, b])):
                continue
            gap, twice = turned[b, b] - turned[a, a], 2 * turned[a, b]
            tangent = twice / (gap + math.copysign(math.hypot(gap, twice), gap))
            cosine = 1 / math.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            for rows in (turned, turned.T, basis.T, inverse):
                rows[a], rows[b] = (
                    cosine * rows[a] - sine * rows[b],
                    sine * rows[a] + cosine * rows[b],
                )

"""Piecewise polynomials through the rows of a table.

The arithmetic is plain, and not LAPACK's, so that a run has the same bits on any machine.
"""

import hashlib
import math
from functools import cached_property
from typing import Self

import numpy as np

from parnch.expressions.tree import Numbers, Tabulated

_SAMPLES = 8  # So many points of each piece show its extremes.


class Spline(Tabulated):
    """The derivative of some `order` of a piecewise polynomial.

    Piece j is Σ coefficients[j, n]·(x − origins[j])ⁿ. The first and the last lie beyond the ends,
    and are the parabolas that keep two derivatives continuous there.
    """

    origins: Numbers
    coefficients: Numbers
    order: int

    @classmethod
    def through(cls, x: Numbers, y: Numbers) -> Self:
        """The cubic spline that has no knot at the second and at the last but one of the points."""
        widths = np.diff(x)
        chords = np.diff(y) / widths
        slopes = _slopes(widths, chords)
        bend = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
        curvature = (chords - slopes[:-1]) / widths - bend
        return cls.of_pieces(x, np.column_stack([y[:-1], slopes[:-1], curvature, bend / widths]))

    @classmethod
    def of_pieces(cls, breaks: Numbers, pieces: Numbers) -> Self:
        """`pieces` are the coefficients between the breaks, from the power zero up."""
        coefficients = np.zeros((len(breaks) + 1, max(pieces.shape[1], 3)))
        coefficients[1:-1, : pieces.shape[1]] = pieces
        coefficients[0, :3] = coefficients[1, :3]
        for n in range(3):
            at_end = _horner(_differentiated(coefficients[-2], n), breaks[-1] - breaks[-2])
            coefficients[-1, n] = at_end / math.factorial(n)
        return cls._made(np.concatenate([breaks[:1], breaks]), coefficients, 0)

    @classmethod
    def _made(cls, origins: Numbers, coefficients: Numbers, order: int) -> Self:
        digest = hashlib.blake2b(origins.tobytes() + coefficients.tobytes(), digest_size=8)
        spline = cls(f"spline {digest.hexdigest()}" + "'" * order)
        spline.origins, spline.coefficients, spline.order = origins, coefficients, order
        return spline

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.origins[0]), float(self.origins[-1])

    @property
    def name(self) -> str:
        """What its derivatives have in common."""
        return self.rstrip("'")

    def __call__(self, *operands: Numbers) -> Numbers:
        (x,) = operands
        piece = np.searchsorted(self.origins[1:], x, side="right")
        coefficients = np.moveaxis(self.coefficients[piece], -1, 0)
        return _horner(_differentiated(coefficients, self.order), x - self.origins[piece])

    def slope(self) -> Self:
        return self._made(self.origins, self.coefficients, self.order + 1)

    def extremes(self, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
        x, y = self._samples
        first, last = (np.searchsorted(x, each).ravel() for each in (low, high))
        spans = np.column_stack([first, last]).ravel()
        found = []
        for pick, beyond in ((np.fmin, -np.inf), (np.fmax, np.inf)):
            between = np.where(first < last, pick.reduceat(y, spans)[::2], np.nan)
            extreme = pick(pick(self(low), self(high)), between.reshape(low.shape))
            found.append(np.where(np.isfinite(high - low), extreme, beyond))
        return found[0], found[1]

    @cached_property
    def _samples(self) -> tuple[Numbers, Numbers]:
        """There is one more value than places, so that any index from a search is valid."""
        breaks = self.origins[1:]
        x = np.linspace(breaks[:-1], breaks[1:], _SAMPLES, endpoint=False, axis=1).ravel()
        return x, self(np.append(x, breaks[-1]))


def _differentiated(coefficients: Numbers, order: int) -> list[Numbers]:
    return [math.perm(n, order) * each for n, each in enumerate(coefficients)][order:]


def _horner(coefficients: list[Numbers], x: Numbers) -> Numbers:
    total = 0 * x
    for each in reversed(coefficients):
        total = total * x + each
    return total


def _slopes(widths: Numbers, chords: Numbers) -> Numbers:
    """At the points, from de Boor's tridiagonal system. Two give a line, and three a parabola."""
    if len(widths) < 3:
        bend = (chords[-1] - chords[0]) / widths.sum()
        return np.append(chords - bend * widths, chords[-1] + bend * widths[-1])

    def at_end(h: Numbers, s: Numbers) -> float:
        return float(((3 * h[0] + 2 * h[1]) * h[1] * s[0] + h[0] ** 2 * s[1]) / (h[0] + h[1]))

    before, after = widths[:-1], widths[1:]
    lower = [*after.tolist(), widths[-2] + widths[-1]]
    diagonal = [widths[1], *(2 * (before + after)).tolist(), widths[-2]]
    upper = [widths[0] + widths[1], *before.tolist()]
    inner = 3 * (after * chords[:-1] + before * chords[1:])
    slopes = [at_end(widths, chords), *inner.tolist(), at_end(widths[::-1], chords[::-1])]
    for i, entry in enumerate(lower):
        diagonal[i + 1] -= entry / diagonal[i] * upper[i]
        slopes[i + 1] -= entry / diagonal[i] * slopes[i]
    slopes[-1] /= diagonal[-1]
    for i in reversed(range(len(upper))):
        slopes[i] = (slopes[i] - upper[i] * slopes[i + 1]) / diagonal[i]
    return np.array(slopes)

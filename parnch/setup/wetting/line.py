"""The energy per area of a field that varies only with the distance from a wall, and its minima.

They are found by the accelerated proximal gradient method, with O'Donoghue and Candès's restarts.
The bulk energy is the proximal part, so its poles and obstacles do not limit the steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from parnch.expressions import Expression, derivative
from parnch.expressions.quantities import U
from parnch.expressions.tree import Numbers, clipped
from parnch.physics.phases import Pair, values

_Share = TypeVar("_Share", Numbers, Expression)
_TABLE = 4097
_BATCH, _MOST_BATCHES = 25, 400
_SETTLED = 1e-7  # The energy of a batch of steps falls by no more than this share of itself.


class Bulk:
    """F less its common tangent, for p = 0 in the lower phase and p = 1 in the upper."""

    def __init__(self, density: Expression, phases: Pair, finite: Pair) -> None:
        self.phases, self.gap = phases, phases[1] - phases[0]
        ends = values(density, np.array(phases)).tolist()
        self._excess = density - ends[0] - (ends[1] - ends[0]) / self.gap * (U - phases[0])
        self._ends = max(finite[0], phases[0] - self.gap), min(finite[1], phases[1] + self.gap)
        # A logarithm's slope changes over all the decades before its pole.
        near = np.geomspace(1e-14, 1e-2, _TABLE // 8) * self.gap
        u = np.concatenate([np.linspace(*self._ends, _TABLE), phases])
        u = np.unique(np.concatenate([u, self._ends[0] + near, self._ends[1] - near]))
        slope = derivative(self._excess, U.value)
        self._p, self._slopes = (u - phases[0]) / self.gap, self.gap * values(slope, u)
        self.concavity = -(self.gap**2) * float(values(derivative(slope, U.value), u).min())

    def __call__(self, p: Numbers) -> Numbers:
        return values(self._excess, np.clip(self.phases[0] + self.gap * p, *self._ends))

    def proximal(self, step: float) -> Callable[[Numbers], Numbers]:
        """The inverse of p + step·slope(p), for a step below 1/concavity."""
        table = self._p + step * self._slopes
        return lambda z: np.interp(z, table, self._p)


class Line(NamedTuple):
    """Cells between two walls. The symbols are over the modes of a ring of twice as many."""

    bulk: Bulk
    spacing: float
    mirrored: Numbers
    cut: Numbers

    @property
    def cells(self) -> int:
        return len(self.mirrored) - 1

    def least_energies(self, starts: Numbers, attraction: Numbers | float = 0.0) -> Numbers:
        """From some [start, cell] of p. Each cell may also have −attraction·`preference`(p)."""
        scale, attraction = self.bulk.gap**2, np.asarray(attraction) / self.spacing
        stiffness = scale * (self.mirrored + self.cut).max() + 6 * np.abs(attraction).max()
        step = 1 / (stiffness + 2 * self.bulk.concavity)
        proximal, deficit = self.bulk.proximal(step), _filtered(self.cut, np.ones(self.cells), 0)

        def of_kernels(p: Numbers) -> Numbers:
            cut = _filtered(self.cut, p, 0) - deficit * p if self.cut.any() else 0
            return scale * (_filtered(self.mirrored, p, 1) + cut)

        p = ahead = starts
        age, energies = np.zeros((len(starts), 1)), np.full(len(starts), np.inf)
        for _ in range(_MOST_BATCHES):
            for _ in range(_BATCH):
                within = np.clip(ahead, 0, 1)
                force = of_kernels(ahead) - 6 * attraction * within * (1 - within)
                new = proximal(ahead - step * force)
                age = (age + 1) * (((ahead - new) * (new - p)).sum(axis=1, keepdims=True) <= 0)
                p, ahead = new, new + age / (age + 3) * (new - p)
            own = self.bulk(p) + p * of_kernels(p) / 2
            before, energies = energies, (own - attraction * preference(p)).sum(axis=1)
            size = own.sum(axis=1).max() + np.abs(attraction).sum()
            if (np.abs(before - energies) <= _SETTLED * size).all():
                break
        return np.asarray(self.spacing * energies)


def preference(p: _Share) -> _Share:
    """It rises from 0 to 1, and has no slope in either phase or beyond them."""
    within = clipped(p, 0, 1) if isinstance(p, Expression) else np.clip(p, 0, 1)
    return within**2 * (3 - 2 * within)


def _filtered(symbol: Numbers, p: Numbers, reflected: int) -> Numbers:
    """Beyond the walls, p goes on as its mirror image times the factor `reflected`."""
    ring = np.concatenate([p, reflected * p[..., ::-1]], axis=-1)
    return np.fft.irfft(symbol * np.fft.rfft(ring))[..., : p.shape[-1]]

"""The modes of a periodic box that vary along one axis only."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from parnch.grid.box import Grid
from parnch.parameters import Reals
from parnch.physics.convolutions import coarsened
from parnch.physics.kernels import Vector


class LineModes:
    """Implements `parnch.physics.kernels.PeriodicModes`. A table is a line, in FFT order."""

    def __init__(self, grid: Grid, axis: int) -> None:
        self.grid, self._axis = grid, axis

    def along(self, axis: int, values: Reals) -> Reals:
        return values if axis == self._axis else values[:1]

    def product(self, constant: float, factors: Sequence[Reals]) -> Reals:
        return constant + reduce(np.multiply, map(self.along, range(len(factors)), factors))

    def sum(self, terms: Sequence[Reals]) -> Reals:
        return reduce(np.add, map(self.along, range(len(terms)), terms))

    def k2(self) -> Reals:
        return self.grid.wavenumbers(self._axis) ** 2

    def transform(self, function: Callable[[Vector], Reals]) -> Reals:
        return np.fft.fft(self._over_planes(function)).real

    def integrate(self, function: Callable[[Vector], Reals]) -> float:
        return math.fsum(self._over_planes(function))

    def _over_planes(self, function: Callable[[Vector], Reals]) -> Reals:
        """Its integral over each plane of cells, by a sum that is coarser far from the axis."""
        grid, own = self.grid, self._axis
        pairs = [coarsened(grid, axis) for axis in range(grid.dimension)]
        pairs[own] = grid.displacements(own), np.full(1, grid.spacing[own])
        vector, lengths = (np.ix_(*each) for each in zip(*pairs, strict=True))
        others = tuple(axis for axis in range(grid.dimension) if axis != own)
        return np.asarray((function(vector) * reduce(np.multiply, lengths)).sum(axis=others))

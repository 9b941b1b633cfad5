"""The periodic box that a kernel sees, laid onto the modes of a box that may have walls."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from itertools import product

import numpy as np

from parnch.grid.box import Box, chunks, extent
from parnch.grid.factored import Factored
from parnch.grid.modes import Modes
from parnch.parameters import Reals
from parnch.physics.kernels import Vector
from parnch.ranks import together
from parnch.solver.distributed_grid import DistributedGrid


class MirroredModes:
    """Implements `parnch.physics.kernels.PeriodicModes`. Every method is collective.

    Cosine j of a box with walls is mode j of the mirrored box. Along the `odd` axes, a table is
    read backwards: it holds mode n − j, which is a sine.
    """

    def __init__(
        self, distributed: DistributedGrid, modes: Modes, odd: tuple[int, ...] = ()
    ) -> None:
        self._distributed, self._modes, self._odd = distributed, modes, odd
        self.grid = distributed.grid.mirrored

    def along(self, axis: int, values: Reals) -> Reals:
        n = self._distributed.grid.points[axis]
        return self._modes.along(axis, values[n:0:-1] if axis in self._odd else values)

    def product(self, constant: float, factors: Sequence[Reals]) -> Factored[Reals]:
        across, along = self._split(factors, np.multiply)
        return Factored(np.full_like(across, constant), across, along)

    def sum(self, terms: Sequence[Reals]) -> Factored[Reals]:
        across, along = self._split(terms, np.add)
        return Factored(across, np.ones_like(across), along)

    def _split(self, functions: Sequence[Reals], combine: np.ufunc) -> tuple[Reals, Reals]:
        """Combine the axes across the lines, and keep the one along them apart."""
        parts = list(map(self.along, range(len(functions)), functions))
        along = parts.pop() if len(parts) > 1 else np.full((1, 1, 1, 1), combine.identity, float)
        return reduce(combine, parts), along

    def k2(self) -> Reals:
        axes = range(self.grid.dimension)
        return reduce(np.add, (self.along(axis, self.grid.wavenumbers(axis) ** 2) for axis in axes))

    def transform(self, function: Callable[[Vector], Reals]) -> Reals:
        """Between walls, the cosine series of J[j] + J[j + 1] is cos(kh/2) times that of J."""
        distributed, grid = self._distributed, self._distributed.grid
        # A symbol is a small difference of large numbers, so it is found in double precision.
        double = (
            distributed
            if distributed.layout.dtype == float
            else DistributedGrid(grid, distributed.parallel, distributed.comm)
        )
        field = double.coefficients(lambda box: self._folded(function, box, self._odd))
        if double is not distributed:
            block, field = (
                double.layout.block(field),
                np.zeros(distributed.layout.new_field().shape),
            )
            distributed.layout.set_block(field, block)
            double.close()
        table = grid.volume * field[:, : self._modes.width, : self._modes.parts]
        for axis in np.flatnonzero(grid.walls).tolist():
            table /= self._modes.along(
                axis, np.cos(grid.wavenumbers(axis) * grid.spacing[axis] / 2)
            )
        return table

    def integrate(self, function: Callable[[Vector], Reals]) -> float:
        """Summed exactly, row by row, so that the result does not depend on the ranks."""
        comm, boxes = self._distributed.comm, chunks(self._distributed.layout.real_box)
        with together(comm):
            rows = [self._folded(function, box, ()).sum(axis=-1).ravel() for box in boxes]
        return self.grid.cell_volume * float(comm.allreduce(_exact_sum(np.concatenate(rows))))

    def _folded(self, function: Callable[[Vector], Reals], box: Box, odd: tuple[int, ...]) -> Reals:
        """A function at the points of a box, plus at the next point along each axis with walls."""
        total = np.zeros(extent(box))
        for shifts in product(*(range(1 + wall) for wall in self._distributed.grid.walls[::-1])):
            moved = tuple(slice(s.start + i, s.stop + i) for s, i in zip(box, shifts, strict=True))
            signs = self.grid.mesh(moved, lambda axis, i: (-1.0 if axis in odd else 1.0) ** i)
            total += function(self.grid.mesh(moved, self.grid.displacements)) * math.prod(signs)
        return total


def _exact_sum(values: Reals) -> Fraction:
    """Each `fsum` takes out the leading digits of what is left."""
    terms, total = values.tolist(), Fraction()
    while leading := math.fsum(terms):
        terms.append(-leading)
        total += Fraction(leading)
    return total

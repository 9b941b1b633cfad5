"""The kernels W that formulas name, whose plain convolution is ∫W(x − y) f(y) dy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Annotated

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box, Grid
from parnch.parameters import Function, Reals, Variables
from parnch.physics.kernels import FormulaKernel, PeriodicModes, Symbol, Vector, of_wave_vector

_NEAR_ZERO = 1e-4  # A limit at zero is taken at this share of the least distance or wavenumber.
_NEAREST = {1: 2**14, 2: 256, 3: 24}  # So many points from zero count singly, by the dimension.
_IN_OCTAVE = 8  # Beyond them, so many stand for each doubling of the distance.


@dataclass(frozen=True)
class Convolution:
    """One [kernels.NAME] table. It has either W or its Fourier transform Ŵ."""

    name: str = field(metadata={"is_key": False})
    formula: Annotated[Function, Variables(("r", "x", "y", "z"))] | None = None
    symbol: Annotated[Function, Variables(("k", "kx", "ky", "kz"))] | None = None

    def __post_init__(self) -> None:
        if (self.formula is None) == (self.symbol is None):
            raise InputError(
                f"[kernels.{self.name}] needs either a formula, in r or x, y, z; or else a symbol, "
                'in k or kx, ky, kz. Give one of the two, as in formula = "exp(-r^2)".'
            )

    @property
    def key(self) -> str:
        return f"kernels.{self.name}.{'symbol' if self.symbol else 'formula'}"

    @property
    def as_kernel(self) -> Symbol | FormulaKernel:
        """The same function as a [kernel], which knows it everywhere but at zero."""
        if self.symbol:
            return Symbol(self.symbol)
        assert self.formula
        return _AnyOrder(self.formula)

    def is_even(self, grid: Grid) -> bool:
        """See `Kernel.is_even`."""
        with self._named():
            return self.as_kernel.is_even(grid)

    def values(self, grid: Grid, box: Box) -> Reals:
        """See `Symbol.values`."""
        with self._named():
            return self.as_kernel.values(grid, box)

    def transformed(self, modes: PeriodicModes) -> Reals:
        """Ŵ as a table. A W is sampled at the shortest distances in the periodic box."""
        with self._named():
            at_zero = self._at_zero(modes.grid)

            def function(vector: Vector) -> Reals:
                is_zero = sum(each**2 for each in vector) == 0
                return np.where(is_zero, at_zero, self.as_kernel.off_zero(vector))

            return of_wave_vector(modes, function) if self.symbol else modes.transform(function)

    def mass(self, grid: Grid) -> float:
        """About Ŵ(0), from a sum that is coarser far from zero."""
        with self._named():
            at_zero = self._at_zero(grid := grid.mirrored)
            if self.symbol:
                return at_zero
            values, weights, _ = self._samples(grid)
            return float((values * weights).sum()) + at_zero * grid.cell_volume

    def width(self, grid: Grid) -> float:
        """The δ of a Gaussian as wide as |W|. A symbol needs no points, so that has no limit."""
        if self.symbol:
            return math.inf
        with self._named():
            values, weights, squares = self._samples(grid := grid.mirrored)
            shares, at_zero = np.abs(values) * weights, abs(self._at_zero(grid)) * grid.cell_volume
        moment = (shares * squares).sum() / (shares.sum() + at_zero or 1)
        return math.sqrt(2 * moment / grid.dimension)

    def _samples(self, grid: Grid) -> tuple[Reals, Reals, Reals]:
        """W at some places other than zero, the volumes that they stand for, and their r²."""
        pairs = [coarsened(grid, axis) for axis in range(grid.dimension)]
        vector, weights = (np.ix_(*each) for each in zip(*pairs, strict=True))
        squares = reduce(np.add, (each**2 for each in vector))
        return self.as_kernel.off_zero(vector), reduce(np.multiply, weights), squares

    def _at_zero(self, grid: Grid) -> float:
        """Its value or its limit. A symbol that diverges there, as 1/k² does, counts as zero."""
        least = 2 * math.pi / max(grid.size) if self.symbol else min(grid.spacing)
        vector = [np.array([0, 1, 2]) * _NEAR_ZERO * least] * grid.dimension
        exact, near, further = self.as_kernel.at(vector)[0].tolist()
        if math.isfinite(exact):
            return float(exact)
        if math.isnan(exact) and abs(near - further) <= 10 * _NEAR_ZERO * abs(near):
            return float(near)
        if self.symbol:
            return 0.0
        raise InputError(
            f"kernel.formula = {self.formula} is {exact} at r = 0, which counts in a convolution. "
            "Give it a value there, as in where(r > 0, 1/r, 0), or give its symbol instead."
        )

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(str(error).replace("kernel.formula", self.key)) from None


@dataclass(frozen=True)
class _AnyOrder(FormulaKernel):
    """A Python function of one argument then takes r."""

    type = "named"


def coarsened(grid: Grid, axis: int) -> tuple[Reals, Reals]:
    """Displacements along an axis, and the lengths that they stand for."""
    n, edges = grid.points[axis], list(range(1, _NEAREST[grid.dimension]))
    while edges[-1] <= n // 2:
        edges.append(edges[-1] + edges[-1] // _IN_OCTAVE)
    sides = [np.unique(np.minimum(edges, last + 1)) for last in (n // 2, (n - 1) // 2)]
    right, left = ((each[:-1] + each[1:] - 1) / 2 for each in sides)
    places = np.concatenate([[0], right, -left])
    lengths = np.concatenate([[1], *map(np.diff, sides)])
    return places * grid.spacing[axis], lengths * grid.spacing[axis]

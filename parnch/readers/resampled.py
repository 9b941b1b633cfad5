"""An array from a file, stretched and resampled to fill a grid. It needs no MPI."""

import math
from pathlib import Path

import numpy as np

from parnch.grid.box import Box, Grid, extent, within
from parnch.grid.stencil import Stencil
from parnch.parameters import Indices, Reals
from parnch.physics.initial import check_array
from parnch.readers import explaining
from parnch.readers.data import Data

_AT_ONCE = 2**22  # So many values of a file are resampled together.


class Resampled:
    """Making one refuses data that cannot be a field on the grid."""

    def __init__(self, data: Data, path: Path, grid: Grid) -> None:
        self._data, self._path, self.grid = data, path, grid
        self._name = f'initial.path = "{path}"'
        # An axis of one value is no axis: MATLAB has no vectors, and an image is a stack of one.
        self._axes = [i for i, n in enumerate(data.shape) if n > 1]
        self.shape = shape = tuple(data.shape[i] for i in self._axes)
        turned = shape == grid.points != grid.shape and not data.is_picture
        fits = len(shape) == grid.dimension and not turned
        check_array(self._name, grid.shape if fits else shape, data.dtype, grid)
        self._stencils = [
            Stencil(old, new, cells=wall or data.is_picture)
            for old, new, wall in zip(shape, grid.shape, grid.walls[::-1], strict=True)
        ]

    def stretch(self, shape: tuple[int, ...] | None = None) -> float:
        """How far from square resampling makes the data's cells, or would with another shape."""
        cells = np.divide(self.grid.size[::-1], shape or self.shape)
        return 1.0 if self.shape == self.grid.shape else float(cells.max() / cells.min())

    def values(self, box: Box) -> Reals:
        """Data that are much finer than the grid are resampled a few rows or planes at a time."""
        result, (first, *rest) = np.empty(extent(box)), box
        layers = max(1, len(result) * _AT_ONCE // math.prod(map(len, self._sources(box))))
        for start in range(first.start, first.stop, layers):
            part = slice(start, min(start + layers, first.stop)), *rest
            values = self._gathered(self._sources(part))
            for axis, stencil in enumerate(self._stencils):
                values = stencil.apply(values, axis, part[axis])
            result[within(part, box)] = values
        return result

    def _sources(self, box: Box) -> list[Indices]:
        return [stencil.sources(span) for stencil, span in zip(self._stencils, box, strict=True)]

    def _gathered(self, sources: list[Indices]) -> Reals:
        """Along the first index they may wrap round, and what lies between is not read."""
        first, *rest = sources
        runs = np.split(first, np.flatnonzero(np.diff(first) > 1) + 1)
        spans = [slice(each[0], each[-1] + 1) for each in rest]
        values = np.concatenate([self._read((slice(run[0], run[-1] + 1), *spans)) for run in runs])
        for axis, each in enumerate(rest, 1):
            values = (
                values if len(each) == values.shape[axis] else values.take(each - each[0], axis)
            )
        return values

    def _read(self, box: Box) -> Reals:
        spans = dict(zip(self._axes, box, strict=True))
        stored = tuple(spans.get(i, slice(0, 1)) for i in range(len(self._data.shape)))
        with explaining(self._path):
            values = self._data.read(stored)
        return np.ascontiguousarray(values, dtype=float).reshape([s.stop - s.start for s in box])

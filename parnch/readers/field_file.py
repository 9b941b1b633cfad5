"""A user's data as a field on a case's grid. Each rank reads only the part that it needs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import permutations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parnch.errors import InputError
from parnch.files import snapshots
from parnch.files.checksum import MODULUS, checksum
from parnch.grid.box import Box, Grid, chunks, extent, whole, within
from parnch.grid.stencil import Stencil
from parnch.parameters import Indices, Reals
from parnch.physics.initial import FromFile, check_array
from parnch.ranks import on_root, together
from parnch.readers import explaining, open_data
from parnch.readers.data import Data
from parnch.readers.selection import FieldName

if TYPE_CHECKING:
    from mpi4py import MPI

_AT_ONCE = 2**22  # values of a file that are resampled together
_FAR = 1.25  # a stretch beyond this is not just a matter of rounding the points
_FITS = 1.05


class _Contents(NamedTuple):
    """The range of a file's finite values, and the number of its missing ones."""

    lowest: float
    highest: float
    gaps: int


class FieldFile:
    """A checked file. Its `grid` is the case's own, or a snapshot's at another resolution.

    Every method but `values` is collective.
    """

    def __init__(
        self, initial: FromFile, grid: Grid, comm: MPI.Intracomm, field: str = "u"
    ) -> None:
        self._comm, self._name = comm, f'initial.path = "{initial.path}"'
        self._path = initial.path
        opened: list[Data] = []

        def open_it() -> Data:
            opened.append(
                open_data(initial.path, initial.dataset or FieldName(field), grid.dimension)
            )
            return opened[0]

        copy = on_root(comm, open_it)
        self._data = data = opened[0] if opened else copy
        self.grid = grid
        if data.is_snapshot:
            theirs = on_root(comm, lambda: snapshots.open_snapshot(initial.path).grid)
            self.grid = same_box(self._name, theirs, grid)
        # An axis of one value is no axis: MATLAB has no vectors, and an image is a stack of one.
        self._axes = [i for i, n in enumerate(data.shape) if n > 1]
        self.shape = shape = tuple(data.shape[i] for i in self._axes)
        turned = shape == grid.points != self.grid.shape and not data.is_picture
        fits = len(shape) == grid.dimension and not turned
        check_array(self._name, self.grid.shape if fits else shape, data.dtype, self.grid)
        self._stencils = [
            Stencil(old, new, cells=wall or data.is_picture)
            for old, new, wall in zip(shape, self.grid.shape, grid.walls[::-1], strict=True)
        ]
        self._mine: tuple[Box, Reals] | None = None
        self.description = f"{data.description}, of {' x '.join(map(str, shape[::-1]))} values"

    def stretch(self, shape: tuple[int, ...] | None = None) -> float:
        """How far from square resampling makes the data's cells, or would with another shape."""
        cells = np.divide(self.grid.size[::-1], shape or self.shape)
        return 1.0 if self.shape == self.grid.shape else float(cells.max() / cells.min())

    def check_meaning(self) -> None:
        """Refuse data with missing points, and data that look meant as something else."""
        if self._data.may_have_gaps and (gaps := self._contents.gaps):
            raise InputError(
                f"{self._name} marks {gaps} of its {math.prod(self.shape)} points as missing. "
                "Fill them in or cut them off, as with xarray's fillna or isel."
            )
        stretch, narrowest = self.stretch(), min(self.shape)
        if stretch <= _FAR or self._data.is_oriented:
            return
        message = (
            f"{self._name} has {' x '.join(map(str, self.shape[::-1]))} values, which would have "
            f"to be stretched {stretch:.3g} times to fill the box."
        )
        if any(self.stretch(shape) <= _FITS for shape in permutations(self.shape)):
            raise InputError(
                f"{message} They would fit with their axes in another order. Transpose them to "
                "[z, y, x], or change domain.size."
            )
        if stretch > max(2, narrowest / 2):
            raise InputError(
                f"{message} They look like a table of points or colours, and not like a field. For "
                "a table in text, name its columns in a first line such as x,y,u. If they are a "
                "field, change domain.size, or give it as many points as the case has."
            )

    def checksum(self) -> str:
        with together(self._comm):
            total = sum(checksum(values, box, self.shape) for box, values in self._share())
        return f"{self._comm.allreduce(total) % MODULUS:016x}"

    def extremes(self) -> tuple[float, float]:
        """Of the finite values."""
        return self._contents.lowest, self._contents.highest

    def prepare(self, box: Box | None) -> None:
        """Make ready for `values` within a box. Rank 0 deals out what it alone could read."""
        if not self._data.is_read_whole or self._comm.size == 1:
            return
        for rank, theirs in enumerate(self._comm.gather(box) or ()):
            if rank and theirs:
                self._comm.Send(self.values(theirs), rank)
        if self._comm.rank and box:
            self._comm.Recv(values := np.empty(extent(box)), 0)
            self._mine = box, values

    def values(self, box: Box) -> Reals:
        """Data that are much finer than the grid are resampled a few rows or planes at a time."""
        if self._mine:
            return self._mine[1][within(box, self._mine[0])]
        result, (first, *rest) = np.empty(extent(box)), box
        layers = max(1, len(result) * _AT_ONCE // math.prod(map(len, self._sources(box))))
        for start in range(first.start, first.stop, layers):
            part = slice(start, min(start + layers, first.stop)), *rest
            values = self._gathered(self._sources(part))
            for axis, stencil in enumerate(self._stencils):
                values = stencil.apply(values, axis, part[axis])
            result[within(part, box)] = values
        return result

    @cached_property
    def _contents(self) -> _Contents:
        """From one pass over the data."""
        lowest, highest, gaps, comm = math.inf, -math.inf, 0, self._comm
        with together(comm):
            for _, values in self._share():
                finite, gaps = values[np.isfinite(values)], gaps + int(np.isnan(values).sum())
                lowest, highest = finite.min(initial=lowest), finite.max(initial=highest)
        lowest, highest = comm.allreduce(float(lowest), min), comm.allreduce(float(highest), max)
        return _Contents(lowest, highest, comm.allreduce(gaps))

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

    def _share(self) -> Iterator[tuple[Box, Reals]]:
        """Between them, the ranks read all the data once."""
        boxes, comm = list(chunks(whole(self.shape))), self._comm
        if self._data.is_read_whole:
            boxes = [] if comm.rank else boxes
        else:
            boxes = boxes[comm.rank :: comm.size]
        return ((box, self._read(box)) for box in boxes)


def same_box(name: str, theirs: Grid, grid: Grid) -> Grid:
    """Our grid with their points; or a refusal, if more than the resolution differs."""
    for key in ("size", "origin"):
        old, new = getattr(theirs, key), getattr(grid, key)
        slack = 1e-9 * np.array(grid.size)
        if len(old) != len(new) or (np.abs(np.subtract(old, new)) > slack).any():
            raise InputError(
                f"{name} is from a {theirs} box with the {key} {list(old)}, but domain.{key} = "
                f"{list(new)}. Only the resolution may differ: use its {key}, or save its values "
                "as .npy to stretch or shift them on purpose."
            )
    if theirs.walls != grid.walls:
        raise InputError(
            f"{name} is from a box with another domain.boundary, so its points lie elsewhere. Use "
            "its boundary, or save its values as .npy to move them on purpose."
        )
    return replace(grid, points=theirs.points)

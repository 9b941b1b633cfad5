"""A user's data as a field on a case's grid. Each rank reads only the part that it needs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box, Grid, chunks, whole
from parnch.grid.stencil import Stencil
from parnch.parameters import Indices, Reals
from parnch.physics.initial import FromFile, check_array
from parnch.ranks import on_root, together
from parnch.storage import snapshots
from parnch.storage.checksum import MODULUS, checksum
from parnch.storage.readers import open_data
from parnch.storage.readers.data import Data, Loaded

if TYPE_CHECKING:
    from mpi4py import MPI


class FieldFile:
    """A checked file. Its `grid` is the case's own, or a snapshot's at another resolution.

    Every method but `values` is collective.
    """

    def __init__(self, initial: FromFile, grid: Grid, comm: MPI.Intracomm) -> None:
        self._comm, self._name = comm, f'initial.path = "{initial.path}"'
        opened: list[Data] = []

        def open_it() -> Data:
            opened.append(open_data(initial.path, initial.dataset, grid.dimension))
            return opened[0]

        copy = on_root(comm, open_it)
        self._data = data = opened[0] if opened else copy
        self.grid = grid
        if getattr(data, "is_snapshot", False):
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
        self._mine: tuple[list[Indices], np.ndarray] | None = None
        self.description = f"{data.description}, of {' x '.join(map(str, shape[::-1]))} values"

    def stretch(self) -> float:
        """How far from square resampling makes the data's cells."""
        cells = np.divide(self.grid.size[::-1], self.shape)
        return 1.0 if self.shape == self.grid.shape else float(cells.max() / cells.min())

    def checksum(self) -> str:
        with together(self._comm):
            total = sum(checksum(values, box, self.shape) for box, values in self._share())
        return f"{self._comm.allreduce(total) % MODULUS:016x}"

    def extremes(self) -> tuple[float, float]:
        """Of the finite values."""
        lowest, highest = math.inf, -math.inf
        with together(self._comm):
            for _, values in self._share():
                finite = values[np.isfinite(values)]
                lowest, highest = finite.min(initial=lowest), finite.max(initial=highest)
        return self._comm.allreduce(float(lowest), min), self._comm.allreduce(float(highest), max)

    def prepare(self, box: Box | None) -> None:
        """Make ready for `values` within a box. Rank 0 deals out what it alone could read."""
        if not isinstance(self._data, Loaded) or self._comm.size == 1:
            return
        wanted = self._sources(box) if box else None
        for rank, theirs in enumerate(self._comm.gather(wanted) or ()):
            if rank and theirs:
                self._comm.send(self._gathered(theirs), rank)
        if self._comm.rank and wanted:
            self._mine = wanted, self._comm.recv(source=0)

    def values(self, box: Box) -> Reals:
        sources = self._sources(box)
        if self._mine:
            held, values = self._mine
            values = values[np.ix_(*map(np.searchsorted, held, sources))]
        else:
            values = self._gathered(sources)
        for axis, stencil in enumerate(self._stencils):
            values = stencil.apply(values, axis, box[axis])
        return values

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
        try:
            values = self._data.read(stored)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{self._name} cannot be read ({error}). Save it again.") from None
        return np.ascontiguousarray(values, dtype=float).reshape([s.stop - s.start for s in box])

    def _share(self) -> Iterator[tuple[Box, Reals]]:
        """Between them, the ranks read all the data once."""
        boxes, comm = list(chunks(whole(self.shape))), self._comm
        if isinstance(self._data, Loaded):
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

"""A user's data as a field on a case's grid. Each rank reads only the part that it needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import permutations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parnch.errors import InputError
from parnch.files import snapshots
from parnch.files.checksum import MODULUS, checksum
from parnch.grid.box import AXES, Box, Grid, chunks, extent, whole, within
from parnch.parameters import Reals
from parnch.physics.data import Map
from parnch.physics.initial import FromFile
from parnch.ranks import on_root, together
from parnch.readers import open_data
from parnch.readers.data import Data
from parnch.readers.resampled import Resampled
from parnch.readers.selection import FieldName

if TYPE_CHECKING:
    from mpi4py import MPI

_FAR = 1.25  # a stretch beyond this is not just a matter of rounding the points
_FITS = 1.05
_LARGEST = 1e30  # The energy holds u⁴.


class _Contents(NamedTuple):
    """The range of a file's finite values, and the number of its missing ones."""

    lowest: float
    highest: float
    gaps: int


class FieldFile(Resampled):
    """A checked file. Its `grid` is the case's own, or that of a snapshot that is a start.

    Every method but `values` is collective.
    """

    def __init__(
        self, initial: FromFile | Map, grid: Grid, comm: MPI.Intracomm, field: str = "u"
    ) -> None:
        self._comm = comm
        opened: list[Data] = []

        def open_it() -> Data:
            opened.append(
                open_data(initial.path, initial.dataset or FieldName(field), grid.dimension)
            )
            return opened[0]

        copy = on_root(comm, open_it)
        data = opened[0] if opened else copy
        if data.is_snapshot and isinstance(initial, FromFile):
            theirs = on_root(comm, lambda: snapshots.open_snapshot(initial.path).grid)
            grid = same_box(f'initial.path = "{initial.path}"', theirs, grid)
        super().__init__(data, initial.path, grid)
        self._mine: tuple[Box, Reals] | None = None
        self.description = f"{data.description}, of {' x '.join(map(str, self.shape[::-1]))} values"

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

    def warn_of_stretch(self, warn: Callable[[str], None]) -> None:
        if (stretch := self.stretch()) > _FITS:
            warn(
                f"the data of {self._path} do not have the proportions of the box, so they are "
                f"stretched by a factor of {stretch:.3g}. If that is not meant, change domain.size."
            )

    def checksum(self) -> str:
        """That of the data as the file has them."""
        return self._checksum(self._read, self.shape)

    def checksum_on_grid(self) -> str:
        """That of the resampled values."""
        return self._checksum(super().values, self.grid.shape)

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
        return self._mine[1][within(box, self._mine[0])] if self._mine else super().values(box)

    @cached_property
    def _contents(self) -> _Contents:
        """From one pass over the data."""
        lowest, highest, gaps, comm = math.inf, -math.inf, 0, self._comm
        with together(comm):
            for values in map(self._read, self._share(self.shape)):
                finite, gaps = values[np.isfinite(values)], gaps + int(np.isnan(values).sum())
                lowest, highest = finite.min(initial=lowest), finite.max(initial=highest)
        lowest, highest = comm.allreduce(float(lowest), min), comm.allreduce(float(highest), max)
        return _Contents(lowest, highest, comm.allreduce(gaps))

    def _checksum(self, values: Callable[[Box], Reals], shape: tuple[int, ...]) -> str:
        with together(self._comm):
            total = sum(checksum(values(box), box, shape) for box in self._share(shape))
        return f"{self._comm.allreduce(total) % MODULUS:016x}"

    def _share(self, shape: tuple[int, ...]) -> list[Box]:
        """Between them, the ranks cover an array once."""
        boxes, comm = list(chunks(whole(shape))), self._comm
        if self._data.is_read_whole:
            return [] if comm.rank else boxes
        return boxes[comm.rank :: comm.size]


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


def finite(field: Callable[[Box], Reals], grid: Grid, source: str) -> Callable[[Box], Reals]:
    """The field, refused at the first point where it is not finite."""

    def checked(box: Box) -> Reals:
        values = field(box)
        if not (good := np.abs(values) < _LARGEST).all():
            index = np.unravel_index(good.argmin(), good.shape)
            place = ", ".join(
                f"{name} = {np.broadcast_to(axis, good.shape)[index]:g}"
                for name, axis in zip(AXES, grid.mesh(box), strict=False)
            )
            raise InputError(
                f"{source} is {values[index]} at {place}. Make the field finite at every point."
            )
        return values

    return checked

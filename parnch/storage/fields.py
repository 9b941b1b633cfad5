"""Initial fields in the user's files. Each rank reads only the boxes it asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from parnch.errors import InputError
from parnch.parameters import Reals
from parnch.physics.initial import FromFile, check_array
from parnch.spectral.grid import Box, Grid
from parnch.storage import hdf5, snapshots


class FieldFile:
    """A checked file. Its `grid` is the case's own, or a snapshot's at another resolution."""

    def __init__(self, initial: FromFile, grid: Grid) -> None:
        self._path, self._dataset = initial.path, initial.dataset
        self._name = f'initial.path = "{initial.path}"'
        self.grid = grid
        if not self._path.is_file():
            raise InputError(
                f"{self._name} is not a file. Give a .npy file, an HDF5 file, or one snapshot "
                "such as runs/a/snapshots/u_000003.h5."
            )
        with self._array() as array:
            if _is_snapshot(array):
                self.grid = self._snapshot_grid(grid)
            check_array(self._name, array.shape, array.dtype, self.grid)

    def values(self, box: Box) -> Reals:
        with self._array() as array:
            return np.array(array[box], dtype=float, order="C")

    @contextmanager
    def _array(self) -> Iterator[Any]:
        with self._path.open("rb") as stream:
            is_npy = stream.read(6) == b"\x93NUMPY"
        try:
            if is_npy:
                yield np.load(self._path, mmap_mode="r")
            else:
                with hdf5.open_file(self._path) as file:
                    yield self._choose_dataset(file)
        except hdf5.DAMAGE as error:
            raise InputError(
                f"{self._name} cannot be read as .npy or HDF5 ({error}). "
                "Save the field with numpy.save or h5py."
            ) from None

    def _choose_dataset(self, file: h5py.File) -> h5py.Dataset:
        everything: list[str] = []
        file.visit(everything.append)
        names = [name for name in everything if isinstance(file[name], h5py.Dataset)]
        name = self._dataset or (names[0] if len(names) == 1 else "u")
        if not isinstance(file.get(name), h5py.Dataset):
            raise InputError(
                f'{self._name} has no dataset "{name}". Set initial.dataset to one of: '
                f"{', '.join(names[:20])}."
            )
        return file[name]

    def _snapshot_grid(self, grid: Grid) -> Grid:
        theirs = snapshots.open_snapshot(self._path).grid
        if theirs.points != grid.points and (
            theirs.dimension != grid.dimension or not np.allclose(theirs.size, grid.size, 1e-9, 0)
        ):
            raise InputError(
                f"{self._name} is a {theirs} snapshot of a box of size {list(theirs.size)}, but "
                f"domain.size = {list(grid.size)}. Only the resolution may differ: use its size."
            )
        return Grid(theirs.points, grid.size, grid.origin)


def _is_snapshot(array: Any) -> bool:
    is_u = isinstance(array, h5py.Dataset) and array.name == "/u"
    return is_u and {"time", "size", "origin"} <= set(array.parent.attrs)

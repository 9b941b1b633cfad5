"""Initial fields in the user's files. Each rank reads only the boxes it asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box, Grid
from parnch.parameters import Reals
from parnch.physics.initial import FromFile, check_array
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
            self._order = _axis_order(array)
            shape = tuple(array.shape[i] for i in self._order)
            check_array(self._name, shape, array.dtype, self.grid)

    def values(self, box: Box) -> Reals:
        with self._array() as array:
            stored = array[tuple(box[i] for i in np.argsort(self._order))]
            return np.array(stored.transpose(self._order), dtype=float, order="C")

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
        for key in ("size", "origin"):
            old, new = getattr(theirs, key), getattr(grid, key)
            slack = 1e-9 * np.array(grid.size)
            if len(old) != len(new) or (np.abs(np.subtract(old, new)) > slack).any():
                raise InputError(
                    f"{self._name} is a {theirs} snapshot of a box with the {key} {list(old)}, but "
                    f"domain.{key} = {list(new)}. Only the resolution may differ: use its {key}, "
                    "or save its values as .npy to stretch or shift them on purpose."
                )
        if theirs.walls != grid.walls:
            raise InputError(
                f"{self._name} is a snapshot with another domain.boundary, so its points lie "
                "elsewhere. Use its boundary, or save its values as .npy to move them on purpose."
            )
        return replace(grid, points=theirs.points)


def _axis_order(array: Any) -> tuple[int, ...]:
    """Which stored index is z, y and x, for the files that say so."""
    order = tuple(range(array.ndim))
    if not isinstance(array, h5py.Dataset):
        return order
    if "MATLAB_class" in array.attrs:  # MATLAB stores by columns, so HDF5 sees the transpose
        return order[::-1]
    names = [
        (axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")).lower()
        for axis in array.dims
    ]
    if sorted(names) == list("xyz"[: array.ndim]):
        return tuple(map(names.index, sorted(names, reverse=True)))
    return order


def _is_snapshot(array: Any) -> bool:
    is_u = isinstance(array, h5py.Dataset) and array.name == "/u"
    return is_u and {"time", "size", "origin"} <= set(array.parent.attrs)

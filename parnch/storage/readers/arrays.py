"""Arrays in NumPy's, MATLAB's and HDF5's files."""

import math
from pathlib import Path

import h5py
import numpy as np

from parnch.grid.box import Box
from parnch.storage import hdf5
from parnch.storage.readers.data import Data, Loaded, choose


class Npy(Data):
    description = "a NumPy array"

    def __init__(self, path: Path) -> None:
        self._path, array = path, np.load(path, mmap_mode="r")
        self.shape, self.dtype = array.shape, array.dtype

    def read(self, box: Box) -> np.ndarray:
        return np.array(np.load(self._path, mmap_mode="r")[box])


class Hdf5(Data):
    """Also NetCDF 4, and MATLAB from version 7.3."""

    def __init__(self, path: Path, dataset: str | None) -> None:
        with hdf5.open_file(path) as file:
            names: list[str] = []
            file.visit(names.append)
            found = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
            sizes = {name: 0 if each.is_scale else each.size or 0 for name, each in found.items()}
            self._path, self._name = path, choose(path, dataset, sizes)
            array = found[self._name]
            self.is_snapshot = self._name == "u" and {"time", "size", "origin"} <= set(file.attrs)
            self._order = _axis_order(array)
            self.shape, self.dtype = tuple(array.shape[i] for i in self._order), array.dtype
            # NetCDF's way of packing reals into integers.
            self._scale, self._offset = (
                float(np.ravel(array.attrs.get(key, default))[0])
                for key, default in (("scale_factor", 1), ("add_offset", 0))
            )
        self.description = "a snapshot" if self.is_snapshot else f'the dataset "{self._name}"'
        if list(self._order) != sorted(self._order):
            self.description += ", in the order of axes that the file declares"

    def read(self, box: Box) -> np.ndarray:
        with hdf5.open_file(self._path) as file:
            stored = file[self._name][tuple(box[i] for i in np.argsort(self._order))]
        return self._scale * stored.transpose(self._order).astype(float) + self._offset


def read_npz(path: Path, dataset: str | None) -> Data:
    with np.load(path) as archive:
        # A header takes 128 bytes, so a longer member holds more than one number.
        sizes = {
            name: (archive.zip.getinfo(f"{name}.npy").file_size - 128) // 8 for name in archive
        }
        name = choose(path, dataset, sizes)
        return Loaded(archive[name], f'the array "{name}"')


def read_mat(path: Path, dataset: str | None) -> Data:
    from scipy.io import loadmat, whosmat

    sizes = {name: math.prod(shape) * (kind != "char") for name, shape, kind in whosmat(path)}
    name = choose(path, dataset, sizes)
    array = loadmat(path, variable_names=[name])[name]
    return Loaded(array.toarray() if hasattr(array, "toarray") else array, f'the variable "{name}"')


def _axis_order(array: h5py.Dataset) -> tuple[int, ...]:
    """Which stored index is z, y and x, for the files that say so."""
    order = tuple(range(array.ndim))
    if "MATLAB_class" in array.attrs:  # MATLAB stores by columns, so HDF5 sees the transpose
        return order[::-1]
    names = [
        (axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")).lower()
        for axis in array.dims
    ]
    if sorted(names) == list("xyz"[: array.ndim]):
        return tuple(map(names.index, sorted(names, reverse=True)))
    return order

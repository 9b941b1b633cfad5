"""HDF5 files: plain ones, snapshots, NetCDF 4, and MATLAB's from version 7.3."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from parnch.files import hdf5, snapshots
from parnch.readers.labelled import Dimension, Labelled, text_of, with_default_fill
from parnch.readers.selection import Selection

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class Hdf5(Labelled):
    def __init__(self, path: Path, dataset: str | None, dimension: int) -> None:
        self._path, selection = path, Selection(path, dataset)
        with hdf5.open_file(path) as file:
            self._name = selection.array(_sizes(file))
            array = file[self._name]
            is_field = self._name in snapshots.field_names(file)
            self.is_snapshot = is_field and {"time", "size", "origin"} <= set(file.attrs)
            # MATLAB stores by columns, so HDF5 sees the transpose.
            self._is_reversed = "MATLAB_class" in array.attrs
            dimensions = [_dimension(array, i) for i in range(array.ndim)]
            attributes = {key: array.attrs[key] for key in array.attrs if not key.isupper()}
            if "_NCProperties" in file.attrs:
                attributes = with_default_fill(attributes, array.dtype)
            order = -1 if self._is_reversed else 1
            # A snapshot of another dimension is refused later, for its box.
            wanted = array.ndim if self.is_snapshot else dimension
            super().__init__(selection, dimensions[::order], attributes, array.dtype, wanted)
        kind = f'the dataset "{self._name}"'
        if self.is_snapshot:
            kind = "a snapshot" if self._name == "u" else f"{kind} of a snapshot"
        self.description = kind + self.description

    def _stored(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with hdf5.open_file(self._path) as file:
            array = file[self._name]
            return array[index[::-1]].T if self._is_reversed else array[index]


def _sizes(file: h5py.File) -> dict[str, int]:
    """Of every dataset, under each of its names. What cannot be a field counts as empty."""
    found = dict(_datasets(file, "", ()))
    auxiliary = {
        name
        for array in found.values()
        for key in ("bounds", "coordinates")
        for name in text_of(array.attrs.get(key, "")).split()
    }
    sizes, seen = {}, set()
    for name, array in found.items():
        kind = text_of(array.attrs.get("MATLAB_class", "double"))
        is_field = array.dtype.kind in "biuf" and kind.startswith(_MATLAB_NUMBERS)
        is_field &= not (array.is_scale or name in auxiliary or array in seen)
        sizes[name] = (array.size or 0) * is_field
        seen.add(array)
    return sizes


def _datasets(
    group: h5py.Group, prefix: str, parents: tuple[h5py.Group, ...]
) -> Iterator[tuple[str, h5py.Dataset]]:
    """Through links too, unless they lead nowhere or in a circle. MATLAB's own groups have a #."""
    for name in group:
        try:
            item = None if name.startswith("#") else group[name]
        except hdf5.DAMAGE:
            continue
        if isinstance(item, h5py.Dataset):
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and item not in (*parents, group):
            yield from _datasets(item, f"{prefix}{name}/", (*parents, group))


def _dimension(array: h5py.Dataset, index: int) -> Dimension:
    axis, size = array.dims[index], array.shape[index]
    if not len(axis):
        return Dimension(axis.label, size)
    scale = axis[0]
    name = axis.label or scale.name.rpartition("/")[2]
    # NetCDF gives a dimension without coordinates a scale all the same, and says so in its name.
    if "not a netCDF variable" in text_of(scale.attrs.get("NAME", "")) or scale.shape != (size,):
        return Dimension(name, size)
    values = scale[()]
    if values.dtype.kind in "iuf" and np.ravel(scale.attrs.get("scale_factor", 1))[0] < 0:
        values = -values.astype(float)
    return Dimension(name, size, values, text_of(scale.attrs.get("axis", "")))

"""Snapshots: the fields at one time, with their coordinates and their structure factors."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from parnch.errors import ParnchError
from parnch.files import hdf5
from parnch.grid.box import AXES, Grid
from parnch.parameters import Index, Reals
from parnch.stepping.control.clock import Clock

if TYPE_CHECKING:
    from mpi4py import MPI

MASK = "mask"
"""The dataset that is 1 in the domain of a mask, and 0 in its solid."""


@dataclass(frozen=True)
class Snapshot:
    """A snapshot on disk. Its data are read only when asked for."""

    path: Path
    time: float
    grid: Grid
    itemsize: int
    reach: float | None  # it stands for times this close; format 1 did not say
    checksums: tuple[bytes | None, ...] = ()  # of the fields when it was opened
    fields: tuple[str, ...] = ()  # Their names, if the case has [fields].
    derived: tuple[str, ...] = ()  # These are the names of its [output.fields].
    has_mask: bool = False  # Whether it has the dataset `MASK`.
    chosen: int = 0  # This is the number of the one that is read, among the `names`.

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the datasets that cover the grid."""
        return *(self.fields or "u"), *self.derived

    def read(self, index: Index = ()) -> Reals:
        """The field, or only the part u[index]."""
        with hdf5.open_file(self.path) as file:
            return np.asarray(self._checked(file)[self.names[self.chosen]][index])

    def structure_factor(self) -> tuple[Reals, Reals]:
        with hdf5.open_file(self.path) as file:
            return self._checked(file)["k"][()], file[_spectra(self.fields)[self.chosen]][()]

    def _checked(self, file: h5py.File) -> h5py.File:
        if self.checksums and _checksums(file) != self.checksums:
            raise ParnchError(
                f"{self.path} has been written anew since its run was opened. Open the run again."
            )
        return file


def snapshot_path(folder: Path, number: int) -> Path:
    return folder / f"u_{number:06}.h5"


def numbered_paths(folder: Path) -> dict[int, Path]:
    """The snapshots in a folder, in the order of their numbers."""
    matches = ((re.fullmatch(r"u_(\d+)", path.stem), path) for path in folder.glob("*.h5"))
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def open_snapshot(path: Path) -> Snapshot:
    """Read what describes a snapshot, and leave its field on disk."""
    path.open("rb").close()  # being forbidden to read a file is not damage
    try:
        with hdf5.open_file(path) as file:
            size, origin = (tuple(np.ravel(file.attrs[key]).tolist()) for key in ("size", "origin"))
            walls = tuple(map(bool, np.ravel(file.attrs.get("walls", ()))))
            field, named = (
                file[field_names(file)[0]],
                field_names(file) if "fields" in file.attrs else (),
            )
            grid = Grid(field.shape[::-1], size, origin, walls)
            time, reach = float(file.attrs["time"]), file.attrs.get("reach")
            size_of_item, derived = field.dtype.itemsize, _listed(file, "derived", ())
            contents = named, derived, MASK in file and MASK not in (*named, *derived)
            return Snapshot(path, time, grid, size_of_item, reach, _checksums(file), *contents)
    except hdf5.DAMAGE as error:
        raise ParnchError(f"{path} is not a readable snapshot ({error}). Move it away.") from None


def field_names(file: h5py.File) -> tuple[str, ...]:
    """The datasets that hold the fields, if a file is a snapshot."""
    return _listed(file, "fields", ["u"])


def draws_behind(path: Path) -> int:
    """The steps that led to a snapshot, through all the runs before it; 0 for any other file."""
    try:
        with hdf5.open_file(path) as file:
            return int(file.attrs["step"]) + int(file.attrs.get("earlier_draws", 0))
    except hdf5.DAMAGE:
        return 0


def write_snapshot(
    path: Path,
    comm: MPI.Intracomm,
    grid: Grid,
    clock: Clock,
    arrays: Sequence[hdf5.Array],
    spectra: Sequence[tuple[Reals, Reals]],
    fields: tuple[str, ...] = (),
    derived: tuple[str, ...] = (),
    mask: hdf5.Array | None = None,
) -> Snapshot:
    """Each field has an array, and a k with its structure factor. Collective.

    The `derived` fields have only an array, and those come last.
    """
    datasets = dict(zip([*(fields or "u"), *derived], arrays, strict=True))
    datasets |= {MASK: mask} if mask else {}
    reach = clock.anchor_size / 2  # with fixed steps, an output falls on the nearest

    def describe(file: h5py.File) -> None:
        file.attrs.update(time=clock.time, step=clock.step, size=grid.size, origin=grid.origin)
        file.attrs.update(reach=reach, walls=np.array(grid.walls, dtype=np.int8))
        if clock.earlier_draws:
            file.attrs["earlier_draws"] = clock.earlier_draws
        if fields:
            file.attrs["fields"] = list(fields)
        if derived:
            file.attrs["derived"] = list(derived)
        for name, (axis, letter) in product(datasets, enumerate(AXES[: grid.dimension])):
            _attach_scale(file[name], grid.dimension - 1 - axis, letter, grid.coordinates(axis))
        for name, (k, values) in zip(_spectra(fields), spectra, strict=True):
            _attach_scale(file.create_dataset(name, data=values), 0, "k", k)

    hdf5.write_file(path, comm, datasets, describe)
    contents = fields, derived, bool(mask)
    return Snapshot(path, clock.time, grid, arrays[0].dtype.itemsize, reach, (), *contents)


def _listed(file: h5py.File, attribute: str, default: Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, np.ravel(file.attrs.get(attribute, default))))


def _spectra(fields: Sequence[str]) -> list[str]:
    return [f"{name}_structure_factor" for name in fields] or ["structure_factor"]


def _checksums(file: h5py.File) -> tuple[bytes | None, ...]:
    return tuple(file[name].attrs.get("checksum") for name in field_names(file))


def _attach_scale(dataset: h5py.Dataset, index: int, name: str, values: Reals) -> None:
    if name not in dataset.parent:
        dataset.parent.create_dataset(name, data=values).make_scale(name)
    dataset.dims[index].attach_scale(dataset.parent[name])

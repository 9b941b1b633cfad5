"""Snapshots: the field at one time, with its coordinates and its structure factor."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from parnch.errors import ParnchError
from parnch.grid.box import AXES, Grid
from parnch.parameters import Index, Reals
from parnch.stepping.clock import Clock
from parnch.storage import hdf5

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Snapshot:
    """A snapshot on disk. Its data are read only when asked for."""

    path: Path
    time: float
    grid: Grid
    itemsize: int
    reach: float | None  # it stands for times this close; format 1 did not say
    checksum: bytes | None = None  # of the field when it was opened

    def read(self, index: Index = ()) -> Reals:
        """The field, or only the part u[index]."""
        with hdf5.open_file(self.path) as file:
            return np.asarray(self._checked(file)["u"][index])

    def structure_factor(self) -> tuple[Reals, Reals]:
        with hdf5.open_file(self.path) as file:
            return self._checked(file)["k"][()], file["structure_factor"][()]

    def _checked(self, file: h5py.File) -> h5py.File:
        if self.checksum and file["u"].attrs.get("checksum") != self.checksum:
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
            grid = Grid(file["u"].shape[::-1], size, origin, walls)
            time, reach = float(file.attrs["time"]), file.attrs.get("reach")
            field = file["u"]
            return Snapshot(
                path, time, grid, field.dtype.itemsize, reach, field.attrs.get("checksum")
            )
    except hdf5.DAMAGE as error:
        raise ParnchError(f"{path} is not a readable snapshot ({error}). Move it away.") from None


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
    field: hdf5.Array,
    structure_factor: tuple[Reals, Reals],
) -> Snapshot:
    """Collective."""
    reach = clock.anchor_size / 2  # with fixed steps, an output falls on the nearest

    def describe(file: h5py.File) -> None:
        file.attrs.update(time=clock.time, step=clock.step, size=grid.size, origin=grid.origin)
        file.attrs.update(reach=reach, walls=np.array(grid.walls, dtype=np.int8))
        if clock.earlier_draws:
            file.attrs["earlier_draws"] = clock.earlier_draws
        for axis, name in enumerate(AXES[: grid.dimension]):
            _attach_scale(file["u"], grid.dimension - 1 - axis, name, grid.coordinates(axis))
        k, file["structure_factor"] = structure_factor
        _attach_scale(file["structure_factor"], 0, "k", k)

    hdf5.write_file(path, comm, {"u": field}, describe)
    return Snapshot(path, clock.time, grid, field.dtype.itemsize, reach)


def _attach_scale(dataset: h5py.Dataset, index: int, name: str, values: Reals) -> None:
    scale = dataset.parent.create_dataset(name, data=values)
    scale.make_scale(name)
    dataset.dims[index].attach_scale(scale)

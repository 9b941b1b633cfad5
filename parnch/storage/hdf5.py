"""Distributed arrays in one HDF5 file.

Rank 0 alone lays a file out, so no metadata call is ever collective. Then all ranks fill the
arrays: collectively through MPI-IO, or one after another where h5py is serial.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from parnch.errors import ParnchError
from parnch.ranks import on_root, together
from parnch.spectral.grid import Box, chunks, extent, within
from parnch.storage.atomic import partial_path, publish
from parnch.storage.checksum import MODULUS, checksum, stored_checksum

if TYPE_CHECKING:
    from mpi4py import MPI

Blocks = Iterable[tuple[Box, np.ndarray]]

DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)
"""What h5py raises on a damaged file."""

SERIAL_ADVICE = (
    "h5py was built without MPI, so ranks write their blocks in turn. For collective I/O, build "
    "it against a parallel HDF5: scripts/setup does, and `parnch doctor` gives the command."
)


class Array(NamedTuple):
    """A global array, and this rank's blocks of it. Getting the first block may be collective."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Blocks


def is_parallel() -> bool:
    return bool(h5py.get_config().mpi)


def describe_library() -> str:
    kind = "parallel" if is_parallel() else "serial"
    return f"h5py {h5py.__version__} ({kind} HDF5 {h5py.version.hdf5_version})"


def open_file(path: Path, mode: str = "r") -> h5py.File:
    """Open a file on this rank alone."""
    # The 1.8 format checksums its metadata. HDF5's own lock fails on some Lustre and NFS mounts.
    return h5py.File(path, mode, libver=None if mode == "r" else ("v108", "v108"), locking=False)


def write_file(
    path: Path,
    comm: MPI.Intracomm,
    arrays: dict[str, Array],
    describe: Callable[[h5py.File], None],
) -> None:
    """Write, read back and only then publish a file; `describe` adds its metadata. Collective."""
    partial = partial_path(path)
    on_root(comm, lambda: _lay_out(path, arrays, describe))
    sums = dict.fromkeys(arrays, 0)

    def prepared(name: str) -> Blocks:
        shape, dtype, blocks = arrays[name]
        for box, values in _small(blocks):
            values = np.ascontiguousarray(values, dtype=dtype)
            sums[name] += checksum(values, box, shape)
            yield box, values

    streams = {name: _started(prepared(name)) for name in arrays}
    if is_parallel() and comm.size > 1:
        file = h5py.File(partial, "r+", driver="mpio", comm=comm)
        for name, blocks in streams.items():
            for _ in _transfer(comm, file[name], blocks, "write"):
                pass
        file.close()  # not in a `finally`: after a failure on one rank, closing would hang
    else:
        for turn in range(comm.size):
            with together(comm):
                if turn == comm.rank:
                    _write_alone(partial, streams)
    written = {name: comm.allreduce(sums[name]) % MODULUS for name in arrays}
    if checksums_on_disk(partial, list(arrays), comm) != written:
        raise ParnchError(
            f"{path} did not read back as it was written, so it was not kept. The disk or your "
            "quota may be full; otherwise run `parnch doctor`. Then repeat the command."
        )
    on_root(comm, lambda: _seal(path, written))


def read_block(path: Path, name: str, comm: MPI.Intracomm, box: Box, target: np.ndarray) -> None:
    """Fill `target`, which may be any view, with a box of a dataset. Collective."""
    buffers = ((part, np.empty(extent(part), target.dtype)) for part in chunks(box))
    if is_parallel() and comm.size > 1:
        file = h5py.File(path, "r", driver="mpio", comm=comm)
        for part, values in _transfer(comm, file[name], buffers, "read"):
            target[within(part, box)] = values
        file.close()
    else:
        with together(comm), open_file(path) as file:
            for part in chunks(box):
                target[within(part, box)] = file[name][part]


def checksums_on_disk(
    path: Path, names: list[str], comm: MPI.Intracomm | None
) -> dict[str, int] | None:
    """The checksums of datasets as they are stored; None if they cannot be read. Collective."""
    share = (comm.rank, comm.size) if comm else (0, 1)
    try:
        with open_file(path) as file:
            sums, failures = [stored_checksum(file[name], *share) for name in names], 0
    except DAMAGE:
        sums, failures = [0] * len(names), 1
    if comm:
        *sums, failures = (comm.allreduce(value) for value in (*sums, failures))
    return None if failures else {n: s % MODULUS for n, s in zip(names, sums, strict=True)}


def _lay_out(path: Path, arrays: dict[str, Array], describe: Callable[[h5py.File], None]) -> None:
    # HDF5 and MPI-IO cope badly with a full disk, so find out before they do.
    needed = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays.values()) + 2**17
    if (free := shutil.disk_usage(path.parent).free) < needed:
        raise ParnchError(
            f"no space for {path}: it needs {needed / 1e6:.3g} MB and {free / 1e6:.3g} MB is "
            "free. Make room, then repeat the command to go on from the last checkpoint."
        )
    with open_file(partial_path(path), "w") as file:
        for name, (shape, dtype, _) in arrays.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape, dtype, dcpl=creation)
        describe(file)


def _write_alone(path: Path, streams: dict[str, Blocks]) -> None:
    with open_file(path, "r+") as file:
        for name, blocks in streams.items():
            for box, values in blocks:
                file[name][box] = values


def _transfer(comm: MPI.Intracomm, dataset: h5py.Dataset, blocks: Blocks, verb: str) -> Blocks:
    """Read or write blocks collectively, yielding each when it is done.

    A rank that runs out of blocks joins in with an empty selection, which h5py's own indexing
    would skip, leaving the others to hang (h5py/h5py#965).
    """
    mode = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    mode.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    remaining = iter(blocks)
    while comm.allreduce((block := next(remaining, None)) is not None):
        values = block[1] if block else np.empty(1, dataset.dtype)
        in_memory, on_disk = h5py.h5s.create_simple(values.shape), dataset.id.get_space()
        if block:
            on_disk.select_hyperslab(tuple(part.start for part in block[0]), values.shape)
        else:
            in_memory.select_none()
            on_disk.select_none()
        getattr(dataset.id, verb)(in_memory, on_disk, values, dxpl=mode)
        if block:
            yield block


def _seal(path: Path, checksums: dict[str, int]) -> None:
    with open_file(partial_path(path), "r+") as file:
        for name, value in checksums.items():
            file[name].attrs["checksum"] = np.bytes_(f"{value:016x}")
    publish(path)


def _small(blocks: Blocks) -> Blocks:
    """Blocks cut to far below the 2 GiB at which MPI-IO transfers fail."""
    for box, values in blocks:
        for part in chunks(box):
            yield part, values[within(part, box)]


def _started(blocks: Blocks) -> Blocks:
    rest = iter(blocks)
    return chain([next(rest)], rest)

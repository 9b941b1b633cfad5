"""Distributed arrays in one HDF5 file.

Rank 0 alone lays a file out, so no metadata call is ever collective. Then all ranks fill the
arrays: at once through MPI-IO, or one after another where h5py is serial. Each write is a long run
of its own, so no rank needs to know what the others write.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from parnch.errors import ParnchError
from parnch.files.atomic import partial_path, publish, sync
from parnch.files.checksum import MODULUS, checksum, stored_checksum
from parnch.files.forgiving import ForgivingFile
from parnch.grid.box import Box, chunks, within
from parnch.ranks import on_root, together

if TYPE_CHECKING:
    from mpi4py import MPI

Blocks = Iterable[tuple[Box, np.ndarray]]

DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)
"""What h5py raises on a damaged file."""

SERIAL_ADVICE = (
    "h5py was built without MPI, so ranks write their blocks in turn. For parallel I/O, build "
    "it against a parallel HDF5: scripts/setup does, and `parnch doctor` gives the command."
)


class Array(NamedTuple):
    """A global array, and this rank's blocks of it.

    Getting the first block may be collective; getting the others only if `writes_at_once`. The
    blocks of one array are all taken before any of the next.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Blocks


def is_parallel() -> bool:
    """Whether h5py was built with MPI."""
    return bool(h5py.get_config().mpi)


def writes_at_once(comm: MPI.Intracomm) -> bool:
    """Whether the ranks write a file together. Otherwise they take turns."""
    return is_parallel() and comm.size > 1


def describe_library() -> str:
    kind = "parallel" if is_parallel() else "serial"
    return f"h5py {h5py.__version__} ({kind} HDF5 {h5py.version.hdf5_version})"


def open_file(path: Path) -> h5py.File:
    """Open a file for reading, on this rank alone."""
    # HDF5's own lock fails on some Lustre and NFS mounts.
    # If this process has the file open already, HDF5 insists on the same kind of lock.
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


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

    failure = None
    if writes_at_once(comm):
        # By its bare name: Open MPI overruns a buffer on a long path, and ROMIO reads all up to a
        # colon as the name of a file system.
        with chdir(partial.parent):
            file = h5py.File(partial.name, "r+", driver="mpio", comm=comm)
            failure = _fill(file, {name: prepared(name) for name in arrays})
            file.close()  # not in a `finally`: after a failure on one rank, closing would hang
    else:
        for name in arrays:
            blocks = _started(prepared(name))
            for turn in range(comm.size):
                with together(comm):
                    if turn == comm.rank:
                        with _writing(path, "r+") as file:
                            failure = _fill(file, {name: blocks}) or failure
    with together(comm):
        if failure:
            raise OSError(None, str(failure), str(path))
        sync(partial)  # on every rank, since a node can only flush its own cache
    written = {name: comm.allreduce(sums[name]) % MODULUS for name in arrays}
    if checksums_on_disk(partial, list(arrays), comm) != written:
        raise ParnchError(
            f"{path} did not read back as it was written, so it was not kept. The disk or your "
            "quota may be full; otherwise run `parnch doctor`. Then repeat the command."
        )
    on_root(comm, lambda: _seal(path, written))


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


@contextmanager
def _writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """The partial file, on this rank alone. If a write fails, that is raised after closing it."""
    with ForgivingFile(partial_path(path), "w+" if mode == "w" else mode) as stream:
        try:
            # The format of HDF5 1.8 has checksums for its metadata.
            with h5py.File(stream, mode, libver=("v108", "v108")) as file:
                yield file
        finally:
            if stream.failure:
                raise OSError(stream.failure.errno, stream.failure.strerror, str(path))


def _lay_out(path: Path, arrays: dict[str, Array], describe: Callable[[h5py.File], None]) -> None:
    # HDF5 and MPI-IO cope badly with a full disk, so find out before they do.
    needed = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays.values()) + 2**17
    if (free := shutil.disk_usage(path.parent).free) < needed:
        raise ParnchError(
            f"no space for {path}: it needs {needed / 1e6:.3g} MB and {free / 1e6:.3g} MB is "
            "free. Make room, then repeat the command to go on from the last checkpoint."
        )
    with _writing(path, "w") as file:
        for name, (shape, dtype, _) in arrays.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape, dtype, dcpl=creation)
        describe(file)


def _fill(file: h5py.File, streams: dict[str, Blocks]) -> OSError | None:
    """If a write fails, the other blocks are still taken, since other ranks wait for that."""
    failure = None
    for name, blocks in streams.items():
        dataset = file[name]
        for box, values in blocks:
            try:
                if not failure:
                    dataset[box] = values
            except OSError as error:
                failure = error
    return failure


def _seal(path: Path, checksums: dict[str, int]) -> None:
    with _writing(path, "r+") as file:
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
    return chain(list(islice(rest, 1)), rest)

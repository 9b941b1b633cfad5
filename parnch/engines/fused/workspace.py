"""The work array of the fused engine, shared between the ranks of a node where possible."""

import os
import shutil

import numpy as np
from mpi4py import MPI

from parnch.parameters import Complexes
from parnch.ranks import node_of
from parnch.vector import aligned_zeros

_SHARED_MEMORY = os.environ.get("OMPI_MCA_osc_sm_backing_directory", "/dev/shm")  # noqa: SIM112


_FALLBACK = "so ranks exchange the work array by messages, which is slower."
_SHORT = (
    f"shared memory (/dev/shm) is too small, {_FALLBACK} Enlarge it, or set "
    "parallel.group_size = 1."
)
_NO_WINDOWS = (
    f"this MPI gives no shared memory windows, {_FALLBACK} With Open MPI, add sm to OMPI_MCA_osc; "
    "or set parallel.group_size = 1."
)


class Workspace:
    """One flat complex array for a *group*: the ranks that reach each other's memory directly.

    A group is a node, or `group_size` ranks of one. Where shared memory is too short for `budget`
    values a rank, each rank is a group of its own. Every method is collective.
    """

    def __init__(self, comm: MPI.Intracomm, group_size: int | None, budget: int) -> None:
        with node_of(comm) as node:
            size = min(group_size or node.size, node.size)
            needed = 16 * node.allreduce(budget)
            short = size > 1 and node.bcast(node.rank == 0 and needed > 0.9 * _free_bytes())
            missing = comm.allreduce(size > 1 and not _has_windows(node), MPI.LOR)
            self._group = MPI.Intracomm(node.Split(node.rank // (1 if short or missing else size)))
        self.doubts = [_NO_WINDOWS] if missing else [_SHORT] * comm.allreduce(short, MPI.LOR)
        self.group_id: int = self._group.bcast(comm.rank)
        self._window: MPI.Win | None = None

    def allocate(self, count: int) -> tuple[Complexes, int]:
        """The group's array, and the offset in it of this rank's `count` zeros."""
        if self._group.size == 1:
            return aligned_zeros(count), 0
        share = count + 4 - count % 4  # whole cache lines, and one to spare for alignment
        counts = self._group.allgather(share + 4)
        self._window = MPI.Win.Allocate_shared(16 * (share + 4), 16, comm=self._group)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        address = self._window.Shared_query(0)[0].address
        # An implementation may start the window at any multiple of 8 bytes.
        skip = -address % 64
        memory = MPI.buffer.fromaddress(address + skip, 16 * (sum(counts) - 4))
        array = np.asarray(memory).view(complex)
        offset = sum(counts[: self._group.rank])
        array[offset : offset + count] = 0  # the first touch places pages near their owner
        self.synchronise()
        return array, offset

    def synchronise(self) -> None:
        """Wait until the whole group's writes are done and visible."""
        if self._window is not None:
            self._window.Sync()
            self._group.Barrier()
            self._window.Sync()

    def close(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
        self._group.Free()


def _has_windows(node: MPI.Intracomm) -> bool:
    """Some one-sided components cannot make a shared window, and some cannot query one."""
    try:
        window = MPI.Win.Allocate_shared(64, 1, comm=node)
    except MPI.Exception:
        return False
    try:
        return len(window.Shared_query(0)[0]) > 0
    except MPI.Exception:
        return False
    finally:
        window.Free()


def _free_bytes() -> float:
    try:
        return shutil.disk_usage(_SHARED_MEMORY).free
    except OSError:  # this system keeps shared memory elsewhere
        return float("inf")

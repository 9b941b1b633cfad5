"""The work array of the fused engine, shared between the ranks of a node where possible."""

import os
import shutil

import numpy as np
from mpi4py import MPI

from parnch.engines.fused.transpose import Transpose
from parnch.ranks import node_of
from parnch.vector import aligned_zeros
from parnch.vector.memory import BLOCK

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
    """One flat array for a *group*: the ranks that reach each other's memory directly.

    A group is a node, or `group_size` ranks of one. Where shared memory is too short for `budget`
    bytes a rank, each rank is a group of its own. Every method is collective.
    """

    def __init__(self, comm: MPI.Intracomm, group_size: int | None, budget: int) -> None:
        with node_of(comm) as node:
            size = min(group_size or node.size, node.size)
            needed = node.allreduce(budget)
            short = size > 1 and node.bcast(node.rank == 0 and needed > 0.9 * _free_bytes())
            missing = comm.allreduce(size > 1 and not _has_windows(node), MPI.LOR)
            self._group = MPI.Intracomm(node.Split(node.rank // (1 if short or missing else size)))
        self.doubts = [_NO_WINDOWS] if missing else [_SHORT] * comm.allreduce(short, MPI.LOR)
        self.group_id: int = self._group.bcast(comm.rank)
        self._window: MPI.Win | None = None

    def lay_out(self, outer: Transpose | None, inner: Transpose | None) -> np.ndarray:
        """Give the transposes their places in the group's array, and return that as bytes."""
        near, line, cross = (
            [getattr(each, size) if each else 0 for each in (outer, inner)]
            for size in ("near_size", "line_size", "cross_size")
        )
        # The two cross sides are never in use at once, so they share their memory.
        *starts, last, total = np.cumsum([0, *near, *line, max(cross)]).tolist()
        array, own = self._allocate(total)
        for i, transpose in enumerate((outer, inner)):
            if transpose:
                transpose.place(own + starts[i], own + starts[2 + i], own + last)
        return array

    def _allocate(self, blocks: int) -> tuple[np.ndarray, int]:
        """The group's array, and the offset in it of this rank's blocks, which are zero."""
        if self._group.size == 1:
            return aligned_zeros(BLOCK * blocks, np.uint8), 0
        counts = self._group.allgather(blocks + 1)  # one to spare for alignment
        self._window = MPI.Win.Allocate_shared(BLOCK * (blocks + 1), 1, comm=self._group)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        address = self._window.Shared_query(0)[0].address
        # An implementation may start the window at any multiple of 8 bytes.
        memory = MPI.buffer.fromaddress(address + -address % BLOCK, BLOCK * (sum(counts) - 1))
        array, offset = np.asarray(memory), sum(counts[: self._group.rank])
        array[BLOCK * offset :][: BLOCK * blocks] = (
            0  # the first touch places pages near their owner
        )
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

"""Keeping ranks in step when only some of them act, or fail.

Importing this does not start MPI, so that programs which only read results need none.
"""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count, groupby, takewhile
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar, cast

from parnch.errors import ParnchError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def load_mpi() -> None:
    """Start MPI, unless the user's program has.

    Only one thread ever calls it. mpi4py's default of THREAD_MULTIPLE would rule out transports
    that are built without thread support.
    """
    import mpi4py

    if "mpi4py.MPI" not in sys.modules and mpi4py.rc.thread_level == "multiple":
        mpi4py.rc.thread_level = "funneled"
    import mpi4py.MPI

    _forget_singleton()


def _forget_singleton() -> None:
    """Take back what Open MPI adds to the environment of a process that no launcher started.

    An mpirun that the script starts would inherit it, take itself for part of this job, and fail.
    The variables are set behind Python's back, so `os.environ` tells them from the user's.
    """
    if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMIX_RANK" in os.environ:
        return
    names = []
    with suppress(ValueError, OSError):  # a system that keeps the environment under another name
        entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
        names = [
            entry.partition(b"=")[0] for entry in takewhile(bool, map(entries.__getitem__, count()))
        ]
    for name in names:
        if name.startswith((b"OMPI_", b"ORTE_", b"PMIX_", b"PRTE_")) and name not in os.environb:
            os.unsetenv(name)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Run local work; if it fails on any rank, raise the first failure on all. Collective."""
    failure = None
    try:
        yield
    except ParnchError as error:
        failure = error
    except OSError as error:
        failure = explain(error)
    first = comm.allreduce(comm.rank if failure else comm.size, min)
    if first < comm.size:
        raise comm.bcast(failure, root=first)


def on_root(comm: MPI.Intracomm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its failure to every rank. Collective."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return cast(T, comm.bcast(result))


def explain(error: OSError) -> ParnchError:
    """Say what an I/O failure means for the user."""
    where = f"{error.filename}: " if error.filename else ""
    return ParnchError(
        f"{where}{error.strerror or error}. Check the path, its permissions, the free space and "
        "your quota, then repeat the command."
    )


@contextmanager
def node_of(comm: MPI.Intracomm) -> Iterator[MPI.Intracomm]:
    """The ranks that can share memory with this one. Collective."""
    from mpi4py import MPI

    node = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
    yield node
    node.Free()


def neighbours_on_a_node(comm: MPI.Intracomm) -> int:
    """The largest n for which ranks 0 to n − 1 share a node, as do the next n, and so on.

    Collective.
    """
    with node_of(comm) as node:
        nodes = comm.allgather(node.bcast(comm.rank))
    return math.gcd(*(len(list(ranks)) for _, ranks in groupby(nodes)))


@contextmanager
def first_ranks(comm: MPI.Intracomm, size: int) -> Iterator[MPI.Intracomm | None]:
    """A communicator of the first `size` ranks; None on the others. Collective."""
    part = cast("MPI.Intracomm", comm.Split(int(comm.rank < size)))
    yield part if comm.rank < size else None
    part.Free()


@cache
def abort_on_uncaught_exception() -> None:
    """Make a script that dies on one rank end the job, rather than leave the others waiting."""
    from mpi4py.run import set_abort_status

    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        set_abort_status(getattr(error, "exit_status", 1))

    sys.excepthook = hook

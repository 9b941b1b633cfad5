"""Freeing the communicators of solvers whose owners were dropped without closing them."""

import weakref
from dataclasses import dataclass

from mpi4py import MPI

from parnch.solver.distributed_grid import DistributedGrid
from parnch.threads import TURN


@dataclass(eq=False)
class _Open:
    owner: weakref.ref[object]
    distributed: DistributedGrid


_open: list[_Open] = []


def watch(owner: object, distributed: DistributedGrid) -> None:
    """Close a grid when its owner is gone. On several ranks, that waits for `close_abandoned`."""
    _open.append(_Open(weakref.ref(owner, _when_dropped), distributed))


def forget(distributed: DistributedGrid) -> None:
    """Its owner closes it."""
    _open[:] = [each for each in list(_open) if each.distributed is not distributed]


def close_abandoned(comm: MPI.Intracomm) -> None:
    """Close those on these very ranks whose owners are gone on all of them. Collective."""
    for each in list(_open):
        is_here = each in _open and each.distributed.comm.Compare(comm) == MPI.CONGRUENT
        if is_here and comm.allreduce(each.owner() is None, MPI.LAND) and each in _open:
            _open.remove(each)
            each.distributed.close()


def _when_dropped(owner: weakref.ref[object]) -> None:
    """This may run in any thread, and while Python shuts down."""
    if not MPI.Is_finalized() and TURN.acquire(blocking=False):
        try:
            close_abandoned(MPI.COMM_SELF)
        finally:
            TURN.release()

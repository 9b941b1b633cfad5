"""Ending a job after a failure: promptly, on all ranks, and with one message."""

from __future__ import annotations

import os
import sys
import time
import traceback
import warnings
from typing import TYPE_CHECKING

from parnch.errors import ParnchError
from parnch.launcher import check_world, launched_as
from parnch.ranks import explain, load_mpi

if TYPE_CHECKING:
    from mpi4py import MPI

STOPPED_EARLY, INTERRUPTED = 75, 130
_GRACE = 2.0  # seconds to wait for the other ranks to fail too
_rendezvous: list[MPI.Intracomm] = []


def start_mpi() -> MPI.Intracomm:
    """The world, checked against the launcher. From here on, a failure ends the whole job."""
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # alone, it needs no daemon
    os.environ.setdefault("OMPI_MCA_osc", "sm")  # Open MPI 5 would try UCX first, and complain.
    if os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == os.environ.get("OMPI_COMM_WORLD_SIZE", ""):
        os.environ.setdefault("OMPI_MCA_btl", "self,vader")  # One node needs no network.
    try:
        warnings.filterwarnings("ignore", "suspicious MPI")  # check_world says it once, below
        load_mpi()
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise ParnchError(
            f"MPI cannot be loaded ({str(error).splitlines()[0]}). Load your MPI module, or run "
            "`sudo apt install openmpi-bin libopenmpi-dev`. `parnch doctor` checks the rest."
        ) from None
    check_world(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
    _rendezvous.append(MPI.COMM_WORLD.Dup())
    return MPI.COMM_WORLD


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)


def interrupted() -> int:
    """The exit status after Ctrl-C. Other ranks may be waiting for this one, so they are ended."""
    if _rendezvous and _rendezvous[0].size > 1:
        _rendezvous[0].Abort(INTERRUPTED)
    return INTERRUPTED


def report_failure(error: Exception, *, alone: bool) -> int:
    """Print the one message, and return the exit status; or abort, if other ranks are stuck.

    A process that works `alone` speaks for itself, even under a launcher.
    """
    failure = _as_failure(error)
    status = failure.exit_status if failure else 1
    if not _rendezvous or _rendezvous[0].size == 1:
        # Without MPI every process meets the same failure. The others leave the first to speak
        # before their exit makes the launcher kill it.
        if alone or launched_as()[0] == 0:
            _print(failure, error)
        else:
            time.sleep(_GRACE)
        return status

    comm = _rendezvous[0]
    # Lower ranks give up sooner, so that of several failing ranks only one speaks.
    deadline = time.monotonic() + _GRACE * (1 + 2 * comm.rank / comm.size)
    arrivals = comm.Ibarrier()
    while not (everyone := arrivals.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.rank == 0 or not everyone:
        _print(failure, error, "" if everyone else f"rank {comm.rank}: ")
    if everyone and isinstance(error, ParnchError):
        return status
    # A parallel file may still be open, and closing it at exit could hang.
    time.sleep(_GRACE if everyone and comm.rank else 0.1)
    return comm.Abort(status)


def _as_failure(error: Exception) -> ParnchError | None:
    """None for a bug in parnch, which deserves its traceback."""
    if isinstance(error, OSError):
        return explain(error)
    if isinstance(error, MemoryError):
        return ParnchError(f"out of memory ({error}). Use more nodes, or fewer points.")
    if isinstance(error, ImportError):
        return ParnchError(
            f"a library cannot be loaded ({error}). `parnch doctor` says what to do."
        )
    return error if isinstance(error, ParnchError) else None


def _print(failure: ParnchError | None, error: Exception, where: str = "") -> None:
    text = failure or "internal error\n" + "".join(traceback.format_exception(error)).rstrip()
    print(f"parnch: error: {where}{text}", file=sys.stderr, flush=True)

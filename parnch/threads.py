"""Letting the threads of a user's program take turns.

MPI as parnch starts it, LLVM's compiler and FFTW's planner each serve one thread at a time.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

_P = ParamSpec("_P")
_T = TypeVar("_T")

TURN = threading.RLock()
_collective: list[threading.Thread] = []  # This is the thread that last worked with other ranks.


def in_turn(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """A public function that waits until no other thread is in one."""

    @wraps(function)
    def waiting(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with TURN:
            return function(*arguments, **keywords)

    return waiting


def require_one_thread(comm: MPI.Intracomm) -> None:
    """End a job in which two threads beside the main one work with other ranks.

    They would take their turns in another order on each rank, so even an exception could hang it.
    """
    thread = threading.current_thread()
    if comm.size == 1 or thread is threading.main_thread():
        return
    if any(each is not thread and each.is_alive() for each in _collective):
        message = "on several ranks, only one thread may run simulations. Run them one by one."
        print(f"parnch: error: {message}", file=sys.stderr, flush=True)
        comm.Abort(2)
    _collective[:] = [thread]

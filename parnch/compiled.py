"""Loops compiled by Numba and kept in its cache on disk."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from mpi4py import MPI

from parnch.ranks import node_of

_SOURCES = ("engines", "fft", "grid", "physics", "stepping", "vector")  # all that ends up in a loop
_pending: list[tuple[Any, str]] = []


def compiled(signature: str, *, reorder: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for one signature, at the next `compile_pending` or its first call.

    With `reorder`, sums may be reordered so that they vectorise. The order is fixed at compile
    time, so results repeat to the bit. A loop cannot allocate, and so need not count references
    to its arrays, which makes it much cheaper to call.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        loop = numba.njit(function, fastmath=reorder, error_model="numpy", _nrt=False)
        _pending.append((loop, signature))
        return loop

    return decorate


def compile_pending(comm: MPI.Intracomm) -> None:
    """Compile or load every loop defined so far. Collective.

    Rank 0 goes first, then one rank of each other node in case the cache is local to it. The rest
    find the cache filled and only read it.
    """
    with node_of(comm) as node:
        my_turn = 0 if comm.rank == 0 else 1 if node.rank == 0 else 2
    version = comm.bcast(_version() if comm.rank == 0 else None)
    for turn in range(3):
        while turn == my_turn and _pending:
            loop, signature = _pending.pop()
            # Numba names a cache file after its function, and misses edits to any other file.
            loop.py_func.__qualname__ += f"_{version:x}"
            with suppress(RuntimeError):  # nowhere to write: compile at every start instead
                loop.enable_caching()
            if not _load(loop, signature):
                with suppress(AttributeError, OSError):
                    loop._cache.flush()  # whatever is there may be damaged
                loop.compile(signature)
            loop.disable_compile()
        comm.Barrier()


def address_of(loop: Any) -> int:
    """Where other compiled code can call a loop as a C function, once it is compiled."""
    (result,) = loop.overloads.values()
    return int(numba.types.CompileResultWAP(result).address)


@cache
def _version() -> int:
    package = Path(__file__).parent
    files = [file for part in _SOURCES for file in sorted((package / part).rglob("*.py"))]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


def _load(loop: Any, signature: str) -> bool:
    """Take a loop from the cache without starting Numba's compiler, which would take a second.

    This leans on Numba's internals. Should they change, `compile` finds the same cache entry.
    """
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(loop.targetctx)
        if cached := loop._cache._load_overload(signature, loop.targetctx):
            loop.add_overload(cached)
    return bool(loop.signatures)

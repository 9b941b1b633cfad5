"""Drawing and saving several figures at once, each on a core of its own."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from matplotlib.figure import Figure

from parnch.analysis.figures.canvas import save

_MOST_WORKERS = 4  # a login node has many cores, and many users
_drawings: dict[Path, Callable[[], Figure]] = {}  # a forked worker inherits them


def save_all(drawings: Mapping[Path, Callable[[], Figure]]) -> Iterator[Path]:
    """Gives the paths in order, as they are written. The last figures should be the slowest."""
    # Forking spares each worker the imports, but is safe only on Linux and without MPI.
    can_fork = sys.platform == "linux" and "mpi4py.MPI" not in sys.modules
    workers = min(len(os.sched_getaffinity(0)), len(drawings), _MOST_WORKERS) if can_fork else 1
    if workers < 2:
        yield from (save(draw(), path) for path, draw in drawings.items())
        return
    _drawings.update(drawings)
    *others, slowest = drawings
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    try:
        jobs = {path: pool.submit(_save_one, path) for path in (slowest, *others[::-1])}
        yield from (jobs[path].result() for path in drawings)
    finally:
        pool.shutdown(cancel_futures=True)
        _drawings.clear()


def _save_one(path: Path) -> Path:
    return save(_drawings[path](), path)

"""Wall-clock decisions, which every rank must take alike: when to poll, and when to stop."""

import signal
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parnch.running import signals

BATCH_SECONDS = 0.05
_STOP_FILE_SECONDS = 0.5  # spares the file system's metadata server
_EXIT_SECONDS = 1.0


class WallClock:
    """Between two calls of `poll`, `elapsed` and `batch` are the same on every rank."""

    def __init__(
        self, comm: MPI.Intracomm, started: float, budget: float, stop_files: list[Path]
    ) -> None:
        self.comm, self._started, self._budget = comm, started, budget
        self._stop_files = stop_files
        self._looked = -np.inf
        self._step_seconds = 0.0
        self._request: str | None = None
        self.elapsed = 0.0
        self.batch = 1
        """How many steps to take before the next poll."""

    def poll(self, steps: int = 0) -> float:
        """Agree on the time and on requests; return the seconds since the last poll. Collective.

        `steps` is how many steps filled that interval.
        """
        now = time.monotonic() - self._started
        stop_file = False
        if self.comm.rank == 0 and now - self._looked > _STOP_FILE_SECONDS:
            self._looked, stop_file = now, any(map(Path.exists, self._stop_files))
        news = np.array([now, signals.received(), stop_file], dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        interval, self.elapsed = float(news[0]) - self.elapsed, float(news[0])
        if news[2]:
            self._request = "STOP file"
        elif news[1]:
            self._request = self._request or signal.Signals(int(news[1])).name
        if steps:
            self._step_seconds = interval / steps
            fitting = int(BATCH_SECONDS / max(self._step_seconds, 1e-9))
            self.batch = max(1, min(fitting, 4 * self.batch))
        return interval

    def reason_to_stop(self, checkpoint_seconds: float) -> str | None:
        """A request; or the budget, if another batch, a snapshot and a checkpoint may not fit."""
        # A snapshot is half a checkpoint; the rest of the factor is for a file system's bad days.
        needed = 2 * self.batch * self._step_seconds + 3 * checkpoint_seconds + _EXIT_SECONDS
        # The first batch is always taken, so that even a budget too short makes progress.
        late = self._step_seconds > 0 and self.elapsed + needed > self._budget
        return self._request or ("wall time" if late else None)

"""Becoming the one job that writes to a run directory."""

from pathlib import Path

from mpi4py import MPI

from parnch.errors import ParnchError
from parnch.ranks import on_root
from parnch.storage.checkpoints import list_checkpoints
from parnch.storage.directory import RunDirectory
from parnch.storage.lock import Lock


class WriteAccess:
    """Making one refuses a live job's directory, but writes nothing to an idle one.

    Rank 0 holds the `lock`. Every method but `release` is collective.
    """

    def __init__(self, directory: RunDirectory, comm: MPI.Intracomm) -> None:
        self._directory, self._comm = directory, comm
        self.lock: Lock | None = None
        self._found: list[Path] = []
        on_root(comm, self._look)

    def take(self, fresh: bool) -> Path | None:
        """Make and lock the directory. With `fresh`, first move an old run, and say where to."""
        return on_root(self._comm, lambda: self._take(fresh))

    def release(self) -> None:
        if self.lock:
            self.lock.release()
        self.lock = None

    def _look(self) -> None:
        if self._directory.lock.exists():
            self.lock = Lock(self._directory.lock)
        self._found = list_checkpoints(self._directory.checkpoints)

    def _take(self, fresh: bool) -> Path | None:
        directory, old = self._directory, None
        if fresh and directory.path.is_dir() and any(directory.path.iterdir()):
            self.lock = self.lock or Lock(directory.lock)
            old = directory.move_aside()
            self.release()
            RunDirectory(old).lock.unlink()
            self._found = []
        directory.create()
        self.lock = self.lock or Lock(directory.lock)
        if list_checkpoints(directory.checkpoints) != self._found:
            raise ParnchError(
                f"another job wrote to {directory.path} while this one started. Repeat the command."
            )
        return old

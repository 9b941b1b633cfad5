"""Keeping a second live job out of a run directory, without keeping out a dead job's successor.

File locks cannot be relied on across nodes. So the owner names itself in a file and touches it
every second, and a newcomer watches for that heartbeat. No two clocks are ever compared.
"""

import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from parnch.errors import ParnchError, if_flag

HEARTBEAT = 1.0
PATIENCE = 20.0  # seconds of silence after which an owner counts as dead
_LAST_GASP = 3.0  # ranks outlive a killed launcher by a second or two


class Lock:
    """Held by rank 0 from construction until `release`."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()  # the heartbeat must not depend on the current directory
        self._token = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}\n"
        while not self._create():
            seen = _look(path)
            if owner := live_owner(path, at_least=_LAST_GASP):
                raise ParnchError(
                    f"{path.parent} is in use by {owner}. Wait for that job, stop it by creating "
                    f"the file {path.with_name('STOP')}"
                    + if_flag("--out", ", or choose another --out.", ", or use another directory.")
                )
            if seen and (now := _look(path)) and now[0] == seen[0]:
                path.unlink(missing_ok=True)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def confirm(self) -> None:
        """Call before writing: a job that was frozen for a while may have been replaced."""
        if not self._is_mine():
            raise ParnchError(
                f"another job has taken over {self._path.parent}, or it was moved, so this job "
                "stops without writing. `parnch info` shows its state."
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            if self._is_mine():
                self._path.unlink()

    def _create(self) -> bool:
        try:
            with self._path.open("x", encoding="utf-8") as file:
                file.write(self._token)
        except FileExistsError:
            return False
        except OSError:
            with suppress(OSError):
                self._path.unlink()
            raise
        return True

    def _is_mine(self) -> bool:
        seen = _look(self._path)
        return seen is not None and seen[0] == self._token

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):
                if self._is_mine():
                    os.utime(self._path)


def live_owner(path: Path, patience: float | None = None, at_least: float = 0.0) -> str | None:
    """Who holds a lock, if its heartbeat is seen after `at_least` seconds and before `patience`."""
    start, previous = time.monotonic(), _look(path)
    while seen := _look(path):
        host, pid, *_ = [*seen[0].split(), "?", "?"]
        if host == socket.gethostname() and not _is_running(pid):
            break
        waited = time.monotonic() - start
        if seen != previous and waited >= at_least:
            return f"process {pid} on {host}"
        if waited > (patience or PATIENCE):
            break
        previous = seen
        time.sleep(0.1)
    return None


def _look(path: Path) -> tuple[str, int] | None:
    """The owner and the last beat. Opening the file makes NFS fetch both afresh."""
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            return file.read(), os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None


def _is_running(pid: str) -> bool:
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return False
    except (PermissionError, ValueError):
        return True
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][:1] != "Z"
    return True

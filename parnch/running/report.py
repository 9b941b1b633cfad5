"""What rank 0 tells the user, on the console and in run.log."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from threading import Event, Thread
from time import monotonic

from parnch.case.duration import format_duration
from parnch.launcher import output_is_terminal

_BAR_SECONDS = 0.2
_FORESIGHT = 20  # Adaptive steps say nothing of a time beyond so many times that reached.
_LINE_SECONDS = (2.0, 300.0)  # plain lines thin out from the first interval to the second


def is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, where a line can be drawn again."""
    return type(sys.stdout).__module__.startswith("ipykernel") or output_is_terminal()


class Report:
    """Methods may be called on every rank; only rank 0 speaks."""

    def __init__(self, rank: int, quiet: bool, name: str = "") -> None:
        """A `name` tells this run's warnings from those of others."""
        self._root, self._prefix = rank == 0, f"{name}: " if name else ""
        self._console = self._root and not quiet
        self._terminal = self._console and is_watched()
        self._log: Path | None = None
        self._unlogged: list[str] = []
        self._bar_shown = 0  # its length
        self._shown_at = 0.0
        self._marks: list[tuple[float, float]] = []

    @contextmanager
    def logging_to(self, path: Path) -> Iterator[None]:
        """Log all that was said before, all that is said within, and any failure."""
        self._log = path
        try:
            yield
        except Exception as error:
            self.clear_bar()
            self.note(f"failed: {error}")
            raise

    @contextmanager
    def busy_with(self, work: str) -> Iterator[None]:
        """If what is done within takes long, say now and then that it is still under way."""
        is_done, started = Event(), monotonic()

        def tell() -> None:
            wait = _LINE_SECONDS[0]
            while not is_done.wait(wait):
                print(f"{work}: {format_duration(monotonic() - started)} so far", flush=True)
                wait = min(2 * wait, _LINE_SECONDS[1])

        if self._console:
            Thread(target=tell, daemon=True).start()
        try:
            yield
        finally:
            is_done.set()

    def note(self, text: str) -> None:
        """For the log alone."""
        if self._root:
            stamp = datetime.now().astimezone().isoformat(timespec="seconds")
            self._unlogged += [f"{stamp} {line}\n" for line in text.splitlines()]
            self._flush()

    def say(self, text: str) -> None:
        self.note(text)
        if self._console:
            self.clear_bar()
            print(text, flush=True)

    def warn(self, text: str) -> None:
        self.note(f"warning: {text}")
        if self._root:
            self.clear_bar()
            print(f"warning: {self._prefix}{text}", file=sys.stderr, flush=True)

    def progress(
        self,
        elapsed: float,
        time: float,
        end: float,
        step: int,
        energy: float | None = None,
        *,
        is_adaptive: bool = False,
    ) -> None:
        if not self._console:
            return
        first, last = _LINE_SECONDS
        interval = _BAR_SECONDS if self._terminal else min(max(first, elapsed / 4), last)
        if self._marks and elapsed - self._shown_at < interval:
            return
        self._shown_at = elapsed
        left = self._time_left(elapsed, time, end)
        if left is None:
            return
        measured = "" if energy is None else f"E = {energy:.6g}  "
        text = f"{time / end:4.0%}  t = {time:.6g}  step {step}  {measured}"
        is_known = not is_adaptive or end <= _FORESIGHT * time
        text = f"{text}{format_duration(left)} left" if is_known else text.rstrip()
        if self._terminal:
            columns = shutil.get_terminal_size().columns - 1
            width = min(max(columns - 64, 10), 40)
            bar = ("#" * round(width * time / end)).ljust(width, "-")
            line = f"[{bar}] {text}"[:columns].ljust(self._bar_shown)
            print("\r" + line, end="", flush=True)
            self._bar_shown = len(line)
        else:
            print(text, flush=True)

    def clear_bar(self) -> None:
        if self._bar_shown:
            print("\r" + " " * self._bar_shown + "\r", end="", flush=True)
            self._bar_shown = 0

    def _time_left(self, elapsed: float, time: float, end: float) -> float | None:
        """From the recent speed only, since adaptive steps speed up."""
        self._marks = [*self._marks[-(49 if self._terminal else 1) :], (elapsed, time)]
        then, time_then = self._marks[0]
        return (end - time) * (elapsed - then) / (time - time_then) if time > time_then else None

    def _flush(self) -> None:
        if self._log and self._unlogged:
            # A full disk is reported by the next output, on all ranks at once.
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="replace") as file:
                file.writelines(self._unlogged)
            self._unlogged.clear()

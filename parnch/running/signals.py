"""Signals that ask a run to stop. A handler only notes the signal; ranks act between steps."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
BEFORE_WRITING = (signal.SIGUSR1, signal.SIGTERM)
"""Until a run has something to save, Ctrl-C should end it at once."""

_received: list[int] = []
_blocks: list[Sequence[int]] = []  # These are the signals of each `catching` that is open.


def received() -> int:
    """The number of the first stop signal, or 0."""
    return _received[0] if _received else 0


@contextmanager
def catching(until_exit: bool = False, which: Sequence[int] = STOP_SIGNALS) -> Iterator[None]:
    """Note stop signals instead of dying of them. Nests, keeping what the outer block noted.

    With `until_exit` they are ignored afterwards, so that a late one cannot spoil the exit status.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = [signal.signal(each, lambda n, _: _received.append(n)) for each in which]
    _blocks.append(which)
    _restart_system_calls()
    try:
        yield
    finally:
        _blocks.pop()
        if not _blocks:
            _received.clear()
        for number, handler in zip(which, previous, strict=True):
            signal.signal(number, signal.SIG_IGN if until_exit else handler or signal.SIG_DFL)
        _restart_system_calls()


def _restart_system_calls() -> None:
    """Python lets a signal break a write, and MPI-IO does not try it again."""
    for number in (each for block in _blocks for each in block):
        signal.siginterrupt(number, False)

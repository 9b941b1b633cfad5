"""The failures that a user can mend. Each message names the cause and the mend."""

from contextvars import ContextVar

FLAGS: ContextVar[frozenset[str]] = ContextVar("flags", default=frozenset())
"""The flags of the command that is running. A call from Python has none."""


def if_flag(flag: str, advice: str, otherwise: str) -> str:
    """Advice that names a flag only where the user can pass it."""
    return advice if flag in FLAGS.get() else otherwise


def start_again() -> str:
    """How to begin anew in place of an old run, as a clause."""
    return if_flag(
        "--fresh",
        "choose another --out, or pass --fresh to move the old run aside",
        "start a new run in another directory",
    )


class ParnchError(Exception):
    """A failure of I/O or the environment, and the base of the other failures."""

    exit_status = 1


class InputError(ParnchError):
    """A mistake in a case, an argument or an input file."""

    exit_status = 2


class BlowUpError(ParnchError):
    """The solution left every sensible bound, or the adaptive step shrank without end."""

    exit_status = 3


class ParnchWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""

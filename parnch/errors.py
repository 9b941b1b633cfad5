"""The failures that a user can mend. Each message names the cause and the mend."""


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

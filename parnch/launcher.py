"""What can be learnt about the launcher (mpirun, srun) without starting MPI."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from parnch.errors import ParnchError

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher meant them."""
    # `srun --pty` counts several tasks, but what is typed at its prompt runs once.
    # An srun that is typed there inherits the prompt's variable, but gives its tasks a rank.
    is_prompt = "SLURM_PTY_PORT" in os.environ and "PMIX_RANK" not in os.environ
    for rank, size in _VARIABLES[: -1 if is_prompt else None]:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def can_launch() -> bool:
    """Whether this process may start ranks: srun can be nested, but only one task should."""
    return launched_as()[0] == 0 and not any(
        os.environ.get(size, "1") != "1" for _, size in _VARIABLES[:1]
    )


def check_world(size: int, library: str) -> None:
    """Refuse the many one-rank worlds that another MPI's launcher starts."""
    meant = launched_as()[1]
    if size == 1 and meant > 1:
        raise ParnchError(
            f"{meant} processes were launched, but each is alone in its own MPI world: the "
            f"launcher does not belong to the MPI that mpi4py uses ({library}). Use that MPI's "
            "mpirun, or srun --mpi=pmix. `parnch doctor` shows both."
        )


def output_is_terminal() -> bool:
    """Whether a person is watching.

    Open MPI gives ranks a terminal even when its own output goes to a file, and MPICH never does,
    so under a launcher it is the launcher's output that counts.
    """
    if launched_as()[1] == 1 and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return sys.stdout.isatty()
    process = Path(f"/proc/{os.getppid()}")
    with suppress(OSError):
        while not (process / "comm").read_text().startswith(_LAUNCHERS):
            parent = (process / "stat").read_text().rpartition(") ")[2].split()[1]
            process = Path(f"/proc/{parent}")
        return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return False

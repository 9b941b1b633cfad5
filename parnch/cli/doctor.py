"""`parnch doctor`."""

from argparse import Namespace

from parnch.cli import options
from parnch.cli.failure import start_mpi
from parnch.launcher import launched_as


def register(commands: options.Commands) -> None:
    options.add_command(
        commands,
        "doctor",
        "check MPI, the launcher, FFTW and parallel HDF5, and say how to mend each",
        "parnch doctor\nsrun -N 2 parnch doctor     # tries the job's own ranks and file system",
        execute,
        parallel=True,
    )


def execute(arguments: Namespace) -> int:
    from parnch.inspection import health

    rank, size = launched_as()
    findings = health.check_ranks(start_mpi()) if size > 1 else health.check_installation()
    failed = False
    for verdict, subject, text in findings:
        failed |= verdict == "FAIL"
        if rank == 0:
            print(f"{verdict:6}{subject:10}{text}")
    return int(failed)

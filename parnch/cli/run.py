"""`parnch run` and `parnch resume`."""

from __future__ import annotations

import gc
import signal
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from parnch.cli import options, sweep
from parnch.cli.failure import STOPPED_EARLY, start_mpi
from parnch.errors import InputError
from parnch.launcher import launched_as
from parnch.running import signals

if TYPE_CHECKING:
    from parnch.case.schema import Case

_COLLECT_AFTER = 50_000  # The trees of many fields are so many objects, and hold no cycles.


def register(commands: options.Commands) -> None:
    run = options.add_command(
        commands,
        "run",
        "run a case; the same command again resumes it",
        "parnch run coarsening-3d --set time.end=100 --out runs/short\n"
        "parnch run coarsening-3d-large --dry-run --ranks 64",
        execute_run,
        parallel=True,
    )
    run.add_argument("case", nargs="?", metavar="CASE", help="a TOML file or a built-in case")
    run.add_argument("--out", metavar="DIR", help="the run directory (default: runs/CASE)")
    run.add_argument("--fresh", action="store_true", help="move an old run aside and start again")
    options.add_origin(run)
    run.add_argument("--dry-run", action="store_true", help="print the run's needs, and stop")
    run.add_argument(
        "--ranks", type=options.count, metavar="P", help="ranks to assume in a dry run"
    )

    resume = options.add_command(
        commands,
        "resume",
        "continue a run or a sweep from its directory alone",
        "parnch resume runs/short --set time.end=1000 --wall-time 90m",
        execute_resume,
        parallel=True,
    )
    resume.add_argument("directory", type=Path, metavar="DIR")
    for parser in (run, resume):
        options.add_settings(parser)
        options.add_wall_time(parser)


def execute_run(arguments: Namespace) -> int:
    def load() -> Case:
        from parnch.setup.loading import load_case

        default = "parnch.toml" if Path("parnch.toml").exists() else "quickstart"
        return load_case(arguments.case or default, options.overrides_from_origin(arguments))

    if arguments.dry_run:
        from parnch.inspection.forecast import forecast

        rank, size = launched_as()
        if rank == 0:
            print(forecast(load(), arguments.ranks or size))
        return 0
    if arguments.ranks:
        raise InputError(
            f"--ranks is for --dry-run only. To run, use `mpirun -n {arguments.ranks} parnch ...`."
        )
    return _run(load, arguments.out, arguments, arguments.fresh)


def execute_resume(arguments: Namespace) -> int:
    # A single run imports nothing here, since its stop signals are not yet caught.
    if not (path := arguments.directory.expanduser()).joinpath("case.toml").exists():
        from parnch.storage.sweeps import is_sweep

        if is_sweep(path):
            return sweep.resume(arguments)

    def load() -> Case:
        from parnch.running.resuming import saved_case

        return saved_case(arguments.directory, options.overrides(arguments))

    return _run(load, arguments.directory, arguments, fresh=False)


def _run(
    load: Callable[[], Case], out: Path | str | None, arguments: Namespace, fresh: bool
) -> int:
    # Once before MPI starts, so that an early signal is kept; the run does it again after.
    with signals.catching(until_exit=True, which=signals.BEFORE_WRITING):
        comm = start_mpi()
        gc.disable()  # imports make many objects and no garbage
        from parnch.ranks import on_root
        from parnch.running.report import Report
        from parnch.running.runner import run_since

        gc.freeze()
        gc.set_threshold(_COLLECT_AFTER)
        gc.enable()

        with Report(comm.rank, quiet=False).busy_with("setting up the case"):
            case = on_root(comm, load)
        outcome = run_since(arguments.started, case, out, arguments.wall_time, fresh, comm)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # A second one must not spoil the status.
    return 0 if outcome.finished else STOPPED_EARLY

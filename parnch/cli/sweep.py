"""`parnch sweep`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from parnch.cli import options
from parnch.cli.failure import STOPPED_EARLY, start_mpi
from parnch.running import signals

if TYPE_CHECKING:
    from parnch.running.sweep import Agenda


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "sweep",
        "run every combination of some values; the same command again resumes them",
        "mpirun -n 8 parnch sweep coarsening-2d --vary kernel.delta=0.05,0.1 "
        "--vary initial.seed=1..8 --out runs/deltas",
        execute,
        parallel=True,
    )
    add = parser.add_argument
    add("case", metavar="CASE", help="a TOML file or a built-in case")
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B",
        help="values, or whole numbers as in 1..8",
    )
    add("--out", type=Path, metavar="DIR", help="(default: runs/CASE-sweep)")
    add(
        "--ranks-per-run",
        type=options.count,
        metavar="P",
        help="(default: as few as leaves no rank idle)",
    )
    options.add_origin(parser)
    options.add_settings(parser)
    options.add_wall_time(parser)


def execute(arguments: Namespace) -> int:
    def agenda() -> Agenda:
        from parnch.case.loading import read_tables
        from parnch.case.variations import combinations
        from parnch.running.sweep import new_runs
        from parnch.storage.sweep_record import Request

        overrides = options.overrides_from_origin(arguments)
        request = Request(*read_tables(arguments.case), overrides, str(Path.cwd()))
        return new_runs(request, list(combinations(arguments.vary)))

    out = arguments.out or Path("runs", f"{Path(arguments.case).stem}-sweep")
    return _sweep(out, agenda, arguments, arguments.ranks_per_run)


def resume(arguments: Namespace) -> int:
    """`parnch resume`, given a sweep."""

    def agenda() -> Agenda:
        from parnch.running.sweep import all_runs

        return all_runs(options.overrides(arguments))

    return _sweep(arguments.directory, agenda, arguments, None)


def _sweep(
    path: Path, agenda: Callable[[], Agenda], arguments: Namespace, ranks_per_run: int | None
) -> int:
    with signals.catching(until_exit=True, which=signals.BEFORE_WRITING):
        comm = start_mpi()
        from parnch.running.runner import budget_seconds
        from parnch.running.sweep import Sweep
        from parnch.storage.sweep_record import Status

        sweep = Sweep(path, comm, arguments.started, budget_seconds(arguments.wall_time))
        results = sweep.run(agenda, ranks_per_run)
    if any(result.status in (Status.STOPPED, Status.WAITING) for result in results):
        return STOPPED_EARLY
    return max((result.exit_status for result in results), default=0)

"""`parnch sweep`."""

from argparse import Namespace
from pathlib import Path

from parnch.cli import options
from parnch.cli.failure import start_mpi
from parnch.cli.run import STOPPED_EARLY
from parnch.running import signals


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
    with signals.catching(until_exit=True):
        comm = start_mpi()
        from parnch.ranks import on_root
        from parnch.running.sweep import Sweep
        from parnch.setup.variations import combinations

        overrides = on_root(comm, lambda: options.overrides_from_origin(arguments))
        members = on_root(comm, lambda: combinations(arguments.case, overrides, arguments.vary))
        sweep = Sweep(
            members, arguments.out or Path("runs", f"{Path(arguments.case).stem}-sweep"), comm
        )
        results = sweep.run(arguments.started, arguments.wall_time, arguments.ranks_per_run)
    if any(result.status in ("stopped", "waiting") for result in results):
        return STOPPED_EARLY
    return max(result.exit_status for result in results)

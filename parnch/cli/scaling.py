"""`parnch scaling`."""

from argparse import Namespace
from pathlib import Path

from parnch.cli import options
from parnch.errors import InputError
from parnch.launcher import can_launch


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "scaling",
        "run strong and weak scaling studies, and gather them; it starts the ranks itself",
        "parnch scaling --ranks 1 2 4 8 --points 256 256 256 --mode strong",
        execute,
    )
    add = parser.add_argument
    add("--ranks", nargs="+", type=options.count, metavar="P", help="without it, only gather")
    options.add_points(parser, 128)
    modes, kinds = ["strong", "weak"], ["slab", "pencil"]
    add("--mode", nargs="+", choices=modes, default=modes, help="(default: both)")
    add("--decomposition", nargs="+", choices=kinds, default=kinds, help="(default: both)")
    add("--launcher", default="mpirun -n {ranks}", help="(default: 'mpirun -n {ranks}')")
    add("--repeats", type=options.count, default=10, help="take the best of these (default: 10)")
    add(
        "--out",
        type=Path,
        default=Path("runs/scaling"),
        metavar="DIR",
        help="(default: %(default)s)",
    )
    options.add_settings(parser)


def execute(arguments: Namespace) -> None:
    from parnch.cli.study import save_study
    from parnch.export.tables import format_table
    from parnch.timing import scaling

    out = arguments.out
    if arguments.ranks:
        _measure(arguments)
    rows = scaling.gather(out)
    print(format_table(rows))
    save_study(out / "scaling", rows, lambda studies: studies.scaling(rows))


def _measure(arguments: Namespace) -> None:
    from parnch.timing import scaling

    if not can_launch():
        raise InputError("`parnch scaling` starts its own ranks. Run it without mpirun or srun.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    passed_on = ["--repeats", str(arguments.repeats), *(f"--set={s}" for s in arguments.settings)]
    plan = scaling.plan(arguments.mode, arguments.decomposition, arguments.ranks, arguments.points)
    scaling.reserve_folder(arguments.out, arguments.settings)
    for point in plan:
        ranks = f"{point.ranks} ranks" if point.ranks > 1 else "1 rank"
        name = f"{point.mode}, {point.decomposition}, {ranks}"
        if obstacle := point.obstacle():
            print(f"{name}: left out, since {obstacle}")
        elif point.file(arguments.out).exists():
            print(f"{name}: already in {point.file(arguments.out)}")
        else:
            print(f"{name}: measuring")
            scaling.measure(point, arguments.out, arguments.launcher, passed_on)

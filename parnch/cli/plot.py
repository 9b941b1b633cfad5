"""`parnch plot`."""

import math
from argparse import Namespace
from itertools import product
from pathlib import Path

from parnch.cli import options
from parnch.errors import InputError


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "plot",
        "draw one run's curves and fields, or overlay several runs",
        "parnch plot runs/quickstart --times 5 20 --format pdf --movie",
        execute,
    )
    add = parser.add_argument
    add("directories", nargs="+", type=Path, metavar="DIR")
    add("--times", nargs="+", type=float, default=[], metavar="T", help="the snapshots to draw")
    options.add_window(parser)
    add("--format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    add(
        "--movie", nargs="?", const="gif", choices=("gif", "mp4"), help="also animate the snapshots"
    )
    add("--out", type=Path, metavar="DIR", help="(default: DIR/plots, or ./plots for several runs)")


def execute(arguments: Namespace) -> None:
    from parnch.analysis.figures import canvas, fields, gallery
    from parnch.storage.results import open_run

    runs = [open_run(path) for path in arguments.directories]
    if arguments.movie and (len(runs) > 1 or not len(runs[0].times)):
        raise InputError("--movie needs a single run that has snapshots. Give one directory.")
    out = arguments.out or (runs[0].path / "plots" if len(runs) == 1 else Path("plots"))
    for run, asked in product(runs, arguments.times):
        if not math.isclose(drawn := run.snapshot_time(asked), asked, rel_tol=1e-5):
            print(f"{run.path}: drawing t = {drawn:g}, the step nearest to t = {asked:g}")
    times = [runs[0].snapshot_time(t) if len(runs) == 1 else t for t in arguments.times]
    for name, figure in gallery.gallery(runs, times, arguments.window):
        print(f"wrote {canvas.save(figure, out / f'{name}.{arguments.format}')}")
    if arguments.movie:
        times = times or runs[0].times.tolist()
        print(f"wrote {fields.movie(runs[0], times, out / f'movie.{arguments.movie}')}")

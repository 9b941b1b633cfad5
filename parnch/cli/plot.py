"""`parnch plot`."""

import gc
import math
import time
from argparse import Namespace
from itertools import product
from pathlib import Path

from parnch.cli import options
from parnch.cli.failure import warn
from parnch.errors import InputError

_QUIET_SECONDS = 2.0
_MORE_SNAPSHOTS = (
    "For more, run the case again with a schedule such as output.snapshots = { per_decade = 20 }."
)


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "plot",
        "draw one run's curves and fields, or overlay several runs or a sweep's",
        "parnch plot runs/quickstart --times 5 20 --format pdf --movie",
        execute,
    )
    add = parser.add_argument
    add("directories", nargs="+", type=Path, metavar="DIR")
    add("--times", nargs="+", type=float, default=[], metavar="T", help="the snapshots to draw")
    options.add_window(parser)
    options.add_field(parser)
    add("--format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    add(
        "--movie", nargs="?", const="gif", choices=("gif", "mp4"), help="also animate the snapshots"
    )
    add("--out", type=Path, metavar="DIR", help="(default: DIR/plots, or ./plots for several runs)")


def execute(arguments: Namespace) -> None:
    gc.disable()  # imports make many objects and no garbage
    from parnch.analysis.ensembles import ensembles
    from parnch.analysis.figures import gallery, movies, saving
    from parnch.storage.sweep_record import open_runs
    from parnch.storage.sweeps import is_sweep

    gc.freeze()
    gc.enable()

    paths = arguments.directories
    runs = [
        run.of_field(arguments.field) if arguments.field else run for run in open_runs(paths, warn)
    ]
    if arguments.movie and (len(runs) > 1 or not len(runs[0].times)):
        raise InputError("--movie needs a single run that has snapshots. Give one directory.")
    if arguments.movie and len(arguments.times or runs[0].times) == 1:
        warn(
            "the movie will have one frame, since it has one for each snapshot drawn. "
            + ("Give more --times, or none." if arguments.times else _MORE_SNAPSHOTS)
        )
    out = arguments.out or (paths[0].expanduser() / "plots" if len(paths) == 1 else Path("plots"))
    groups = (
        ensembles(runs)
        if any(is_sweep(each.expanduser()) for each in paths)
        else [[run] for run in runs]
    )
    for run, asked in product(runs, arguments.times):
        if not math.isclose(drawn := run.snapshot_time(asked), asked, rel_tol=1e-5):
            print(f"{run.path}: drawing t = {drawn:g}, the step nearest to t = {asked:g}")
    times = [runs[0].snapshot_time(t) if len(runs) == 1 else t for t in arguments.times]
    figures = gallery.gallery(groups, times, arguments.window, _Progress("surface"))
    prefix = f"{runs[0].field}_" if runs[0].field else ""
    drawings = {out / f"{prefix}{name}.{arguments.format}": draw for name, draw in figures.items()}
    for path in saving.save_all(drawings):
        print(f"wrote {path}")
    if arguments.movie:
        times, path = times or runs[0].times.tolist(), out / f"{prefix}movie.{arguments.movie}"
        print(f"wrote {movies.movie(runs[0], times, path, _Progress('frame'))}")


class _Progress:
    """Says now and then how far a slow figure has come."""

    def __init__(self, part: str) -> None:
        self._part, self._shown_at = part, time.monotonic()

    def __call__(self, done: int, parts: int) -> None:
        if time.monotonic() - self._shown_at > _QUIET_SECONDS:
            print(f"drawing {self._part} {done + 1} of {parts}", flush=True)
            self._shown_at = time.monotonic()

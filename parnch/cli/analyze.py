"""`parnch analyze`."""

import sys
from argparse import Namespace
from pathlib import Path

from parnch.cli import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "analyze",
        "fit power laws to the energy and the length scale",
        "parnch analyze runs/seed-* --window 10 1000 --csv fits.csv",
        execute,
    )
    parser.add_argument("directories", nargs="+", type=Path, metavar="DIR")
    options.add_window(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the table here")


def execute(arguments: Namespace) -> None:
    from parnch.analysis.coarsening import SAMPLES, default_window, fit_table, window_doubts
    from parnch.analysis.tabulation import format_table, write_csv
    from parnch.storage.results import open_run

    runs = [open_run(path) for path in arguments.directories]
    first, last = arguments.window or default_window(runs)
    rows = fit_table(runs, (first, last))
    for doubt in window_doubts(runs, (first, last)):
        print(f"warning: {doubt}", file=sys.stderr)
    print(f"prefactor * t^exponent over t = {first:g} to {last:g}, on {SAMPLES} log-spaced samples")
    print(format_table(rows))
    if arguments.csv:
        write_csv(arguments.csv, [row | {"window_from": first, "window_to": last} for row in rows])
        print(f"wrote {arguments.csv}")

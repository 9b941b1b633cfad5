"""`parnch analyze`."""

from __future__ import annotations

import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from parnch.cli import options
from parnch.cli.failure import warn
from parnch.errors import InputError

if TYPE_CHECKING:
    from parnch.storage.results import Run


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "analyze",
        "fit power laws to the energy and the length scale, and measure the phases' shapes",
        "parnch analyze runs/seed-* --window 10 1000 --csv fits.csv\n"
        "parnch analyze runs/quickstart --morphology",
        execute,
    )
    add = parser.add_argument
    add("directories", nargs="+", type=Path, metavar="DIR", help="runs, or sweeps")
    options.add_window(parser)
    options.add_field(parser)
    add("--csv", type=Path, metavar="FILE", help="also write the table of fits here")
    add("--morphology", action="store_true", help="measure each snapshot, into DIR/morphology.csv")
    add("--level", type=float, metavar="U", help="of the interfaces; this implies --morphology")


def execute(arguments: Namespace) -> None:
    from parnch.storage.sweeps import open_runs

    found = {
        path: [view for run in open_runs([path], warn) for view in run.each_field(arguments.field)]
        for path in arguments.directories
    }
    if arguments.level is not None and not math.isfinite(arguments.level):
        raise InputError(f"--level {arguments.level} must be a finite value of the field.")
    arguments.morphology |= arguments.level is not None
    for path, runs in found.items() if arguments.morphology else ():
        for field in dict.fromkeys(run.field for run in runs):
            _morphology(path, [run for run in runs if run.field == field], arguments.level)
    try:
        _fits([run for path in arguments.directories for run in found[path]], arguments)
    except InputError as error:
        if not arguments.morphology or arguments.window or arguments.csv:
            raise
        print(f"no fits: {error}")


def _fits(runs: list[Run], arguments: Namespace) -> None:
    from parnch.analysis.coarsening import SAMPLES, default_window, fit_table, window_warnings
    from parnch.export.tables import format_table, write_csv

    first, last = arguments.window or default_window(runs)
    rows = fit_table(runs, (first, last), chosen=bool(arguments.window))
    for message in window_warnings(runs, (first, last)):
        warn(message)
    print(f"prefactor * t^exponent over t = {first:g} to {last:g}, on {SAMPLES} log-spaced samples")
    print(format_table(rows))
    if arguments.csv:
        write_csv(arguments.csv, [row | {"window_from": first, "window_to": last} for row in rows])
        print(f"wrote {arguments.csv}")


def _morphology(path: Path, runs: list[Run], chosen: float | None) -> None:
    """For one run, or for each run of a sweep and then for all. They are views of one field."""
    from parnch.analysis.ensembles import ensembles
    from parnch.analysis.figures import canvas, curves, shapes
    from parnch.analysis.morphology import measure
    from parnch.export.tables import format_table, write_csv

    measured, prefix = {}, f"{runs[0].field}_" if runs[0].field else ""
    for run in runs:
        run.snapshot_time(None)  # refuses a run that has none
        grid = run.case.grid
        level, origin = run.level() if chosen is None else (chosen, "as --level says")
        print(f"{run.label}: the interfaces are at {level:.6g}, {origin}")
        found = {each.time: measure(each.read, grid, level) for each in run.snapshots}
        rows = [{"time": time, **figures._asdict()} for time, (figures, _) in found.items()]
        write_csv(table := run.path / f"{prefix}morphology.csv", rows)
        volumes = [
            {"time": time, "volume": v} for time, (_, each) in found.items() for v in each.tolist()
        ]
        write_csv(run.path / f"{prefix}domains.csv", volumes, ["time", "volume"])
        print(f"wrote {table}")
        measured[run.path] = shapes.Measured(rows, found[run.times[-1]][1])
    if path.expanduser() == runs[0].path:
        print(format_table([dict(list(row.items())[:5]) for row in rows]))
    else:
        everything = [{"run": each.name, **row} for each in measured for row in measured[each].rows]
        write_csv(path / f"{prefix}morphology.csv", everything)
    groups = ensembles(runs)
    figures = {"morphology": shapes.morphology(groups, measured)}
    figures["structure-factor-scaled"] = curves.scaled_structure_factors(groups, ())
    for name, figure in figures.items():
        print(f"wrote {canvas.save(figure, path / 'plots' / f'{prefix}{name}.png')}")

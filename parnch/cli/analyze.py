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

_MOST_ROWS = 20  # Of many snapshots, so many are printed.


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "analyze",
        "fit power laws to the energy and the length scale, follow drops, and count phases",
        "parnch analyze runs/seed-* --window 10 1000 --csv fits.csv\n"
        "parnch analyze runs/quickstart --morphology",
        execute,
    )
    add = parser.add_argument
    add("directories", nargs="+", type=Path, metavar="DIR", help="runs, or sweeps")
    options.add_window(parser)
    options.add_field(parser)
    add("--csv", type=Path, metavar="FILE", help="also write the table of fits here")
    add("--morphology", action="store_true", help="measure and follow the domains of each snapshot")
    add("--phases", action="store_true", help="each phase's share and composition, into phases.csv")
    add("--level", type=float, metavar="U", help="of the interfaces; this implies --morphology")


def execute(arguments: Namespace) -> None:
    from parnch.storage.sweep_record import open_runs

    opened = {path: open_runs([path], warn) for path in arguments.directories}
    found = {
        path: [view for run in runs for view in run.each_field(arguments.field)]
        for path, runs in opened.items()
    }
    if arguments.level is not None and not math.isfinite(arguments.level):
        raise InputError(f"--level {arguments.level} must be a finite value of the field.")
    arguments.morphology |= arguments.level is not None
    for path, runs in found.items() if arguments.morphology else ():
        for field in dict.fromkeys(run.field for run in runs):
            _morphology(path, [run for run in runs if run.field == field], arguments.level)
    for path, runs in opened.items() if arguments.phases else ():
        _phases(path, runs)
    try:
        _fits([run for path in arguments.directories for run in found[path]], arguments)
    except InputError as error:
        if not (arguments.morphology or arguments.phases) or arguments.window or arguments.csv:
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
    from parnch.analysis.figures import canvas, curves, drops, shapes
    from parnch.analysis.shape_study import ShapeStudy
    from parnch.export.tables import format_table, write_csv

    studies, prefix = {}, f"{runs[0].field}_" if runs[0].field else ""
    for run in runs:
        run.snapshot_time(None)  # refuses a run that has none
        level, origin = run.level() if chosen is None else (chosen, "as --level says")
        print(f"{run.label}: the interfaces are at {level:.6g}, {origin}")
        studies[run.path] = study = ShapeStudy(run, level)
        study.write(prefix)
        print(f"wrote {run.path / f'{prefix}morphology.csv'}, and beside it the domains and events")
    if path.expanduser() == runs[0].path:
        some = study.rows[:: -1 - len(study.rows) // _MOST_ROWS][::-1]
        shown = [*list(some[0])[:5], "wetted_area", "contact_angle"]
        print(format_table([{name: row[name] for name in shown if name in row} for row in some]))
    else:
        everything = [{"run": each.name, **row} for each in studies for row in studies[each].rows]
        write_csv(path / f"{prefix}morphology.csv", everything)
    groups = ensembles(runs)
    figures = {
        "morphology": shapes.morphology(groups, studies),
        "radii": drops.radii(studies),
        "sizes": drops.sizes(groups, studies),
        "structure-factor-scaled": curves.scaled_structure_factors(groups, ()),
    }
    for name, figure in figures.items():
        print(f"wrote {canvas.save(figure, path / 'plots' / f'{prefix}{name}.png')}")


def _phases(path: Path, runs: list[Run]) -> None:
    """For one run, or for each run of a sweep and then for all."""
    from parnch.analysis.phases import phase_table
    from parnch.export.tables import format_table, write_csv

    everything = []
    for run in runs:
        last, rows = run.snapshot_time(None), phase_table(run)
        write_csv(run.path / "phases.csv", rows)
        print(format_table([row for row in rows if row["time"] == last]))
        print(f"wrote {run.path / 'phases.csv'}")
        everything += [{"run": run.path.name, **row} for row in rows]
    if path.expanduser() != runs[0].path:
        columns = dict.fromkeys(name for row in everything for name in row)
        write_csv(path / "phases.csv", everything, list(columns))

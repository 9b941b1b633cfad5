"""Error against work for each scheme, in FFT pairs and in seconds. It takes about five minutes.

python benchmarks/work_precision.py [DIR]
"""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from mpi4py import MPI

import parnch
from parnch.analysis.figures.canvas import save
from parnch.case.schema import Case
from parnch.export.tables import Rows, format_table, write_csv
from parnch.solver.solver import Solver
from parnch.storage.checkpoints import list_checkpoints, verify
from parnch.storage.results import Run

PHYSICS = {"domain.points": 256, "domain.size": "2*pi", "model.epsilon": 0.1, "kernel.delta": 0.05}
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)
ETD2 = {"time.scheme": "etd2"}  # Otherwise a run might go over to BDF.
SERIES: dict[str, list[dict[str, Any]]] = {
    "fixed ETD1": [{"time.scheme": "etd1", "time.step": s} for s in (0.2, 0.05, 0.0125)],
    "fixed ETDRK2": [{"time.scheme": "etdrk2", "time.step": s} for s in (0.4, 0.1, 0.025)],
    "fixed ETD2": [{"time.step": s} for s in (0.2, 0.1, 0.05, 0.025, 0.0125)],
    "adaptive ETD2": [ETD2 | {"time.tolerance": t} for t in TOLERANCES],
    "adaptive ETD2, κ = 3": [ETD2 | {"time.tolerance": t, "time.kappa": 3} for t in TOLERANCES],
    "adaptive BDF": [{"time.tolerance": t, "time.scheme": "bdf"} for t in TOLERANCES],
}
ROUNDS = 3


def run(out: Path, changes: dict[str, Any]) -> Run:
    output = {"output.diagnostics": {"every": 2}, "output.snapshots": {"every": 2}}
    parnch.run(parnch.load_case("coarsening-2d", PHYSICS | output | changes), out, quiet=True)
    return parnch.open_run(out)


def cost(case: Case, stops: Iterable[float]) -> tuple[int, float]:
    """The FFT pairs and the seconds of the steps alone, with no output."""
    with Solver(case, MPI.COMM_SELF) as solver:
        start = time.perf_counter()
        for stop in stops:
            solver.advance(stop)
        return solver.pairs, time.perf_counter() - start


def deep_quenches() -> Iterator[dict[str, Any]]:
    """Both adaptive schemes on a logarithm, whose wells grow stiffer as θ falls."""
    for theta, mobility in [(0.6, "1"), (0.4, "1"), (0.2, "1"), (0.2, "1 - u^2")]:
        changes = {"potential.theta": theta, "model.mobility": mobility}
        cases = [
            parnch.load_case("deep-quench-2d", changes | {"time.scheme": scheme})
            for scheme in ("etd2", "bdf")
        ]
        rounds = [[cost(case, [case.time.end]) for case in cases] for _ in range(ROUNDS)]
        (etd_pairs, etd_seconds), (pairs, seconds) = np.median(rounds, axis=0)
        yield {
            "theta": theta,
            "mobility": mobility,
            "pairs, ETD2": int(etd_pairs),
            "pairs, BDF": int(pairs),
            "time of BDF over ETD2": seconds / etd_seconds,
        }


def main(out: Path) -> None:
    run(out / "start", {"time.end": 10})
    start = {"initial.type": "file", "initial.path": out / "start/snapshots/u_000005.h5"}
    common = start | {"time.end": 100}
    reference = run(out / "reference", common | {"time.step": 0.0004})
    members = [(series, common | changes) for series in SERIES for changes in SERIES[series]]
    rows = []
    for series, changes in members:
        setting = changes.get("time.tolerance") or changes["time.step"]
        result = run(
            out / re.sub(r"[^\w.]+", "-", f"{series} {setting:g}", flags=re.ASCII), changes
        )
        energy = result.diagnostics["energy"] / reference.diagnostics["energy"]
        drift = ((result.snapshot(t) - reference.snapshot(t)).std() for t in reference.times)
        rows.append(
            {
                "series": series,
                "setting": setting,
                "pairs": verify(list_checkpoints(result.path / "checkpoints")[0]).recorded.pairs,
                "energy_error": float(np.abs(energy - 1).max()),
                "field_error": float(max(drift)),
            }
        )
    # All are timed in turns, so that a noisy spell on the machine falls on all alike.
    cases = [parnch.load_case("coarsening-2d", PHYSICS | changes) for _, changes in members]
    rounds = [[cost(case, range(2, 101, 2))[1] for case in cases] for _ in range(ROUNDS)]
    for row, median in zip(rows, np.median(rounds, axis=0), strict=True):
        row["seconds"] = float(median)
    print(format_table(rows))
    write_csv(out / "work-precision.csv", rows)
    print("wrote", save(draw(rows), out / "work-precision.png", dpi=100))
    print(format_table(list(deep_quenches())))


def draw(rows: Rows) -> Figure:
    figure = Figure(figsize=(8.4, 6.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    errors = {
        "energy_error": "largest relative error in $E(t)$",
        "field_error": "largest RMS error in $u$",
    }
    works = {"pairs": "FFT pairs", "seconds": "seconds on one core"}
    for axes, (error, work) in zip(grid.flat, product(errors, works), strict=True):
        for series, marker in zip(SERIES, "^vsodP", strict=True):
            points = [(row[work], row[error]) for row in rows if row["series"] == series]
            axes.loglog(*zip(*points, strict=True), marker=marker, markersize=4, label=series)
        at_default = [(row[work], row[error]) for row in rows if row["setting"] == 1e-4]
        axes.plot(*zip(*at_default, strict=True), "ko", ms=10, mfc="none", label="tolerance 1e-4")
        axes.set(xlabel=works[work], ylabel=errors[error])
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/work-precision"))

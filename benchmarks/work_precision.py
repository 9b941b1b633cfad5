"""Error against work for fixed and adaptive steps. It resumes, and takes a few minutes.

python benchmarks/work_precision.py [DIR]
"""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import parnch
from parnch.analysis.figures.canvas import panels, save
from parnch.export.tables import Rows, format_table, write_csv
from parnch.storage.checkpoints import list_checkpoints, verify
from parnch.storage.results import Run

PHYSICS = {"domain.points": 256, "domain.size": "2*pi", "model.epsilon": 0.1, "kernel.delta": 0.05}
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)
SERIES: dict[str, list[dict[str, Any]]] = {
    "fixed ETD1": [{"time.scheme": "etd1", "time.step": s} for s in (0.2, 0.05, 0.0125)],
    "fixed ETDRK2": [{"time.scheme": "etdrk2", "time.step": s} for s in (0.4, 0.1, 0.025)],
    "fixed ETD2": [{"time.step": s} for s in (0.2, 0.1, 0.05, 0.025, 0.0125)],
    "adaptive ETD2": [{"time.tolerance": t} for t in TOLERANCES],
    "adaptive ETD2, κ = 3": [{"time.tolerance": t, "time.kappa": 3} for t in TOLERANCES],
}


def run(out: Path, changes: dict[str, Any]) -> Run:
    output = {"output.diagnostics": {"every": 2}, "output.snapshots": {"every": 2}}
    parnch.run(parnch.load_case("coarsening-2d", PHYSICS | output | changes), out, quiet=True)
    return parnch.open_run(out)


def main(out: Path) -> None:
    run(out / "start", {"time.end": 10})
    start = {"initial.type": "file", "initial.path": out / "start/snapshots/u_000005.h5"}
    common = start | {"time.end": 100}
    reference = run(out / "reference", common | {"time.step": 0.002})
    rows = []
    for series, members in SERIES.items():
        for changes in members:
            setting = changes.get("time.tolerance") or changes["time.step"]
            result = run(
                out / re.sub(r"[^\w.]+", "-", f"{series} {setting:g}", flags=re.ASCII),
                common | changes,
            )
            energy = result.diagnostics["energy"] / reference.diagnostics["energy"]
            drift = ((result.snapshot(t) - reference.snapshot(t)).std() for t in reference.times)
            rows.append(
                {
                    "series": series,
                    "setting": setting,
                    "pairs": verify(
                        list_checkpoints(result.path / "checkpoints")[0]
                    ).recorded.pairs,
                    "energy_error": float(np.abs(energy - 1).max()),
                    "field_error": float(max(drift)),
                }
            )
    print(format_table(rows))
    write_csv(out / "work-precision.csv", rows)
    print("wrote", save(draw(rows), out / "work-precision.png", dpi=110))


def draw(rows: Rows) -> Figure:
    figure, grid = panels(2, (4.0, 3.6))
    labels = {
        "energy_error": "largest relative error in $E(t)$",
        "field_error": "largest RMS error in $u$",
    }
    for axes, (column, label) in zip(grid, labels.items(), strict=True):
        for series, marker in zip(SERIES, "^vsod", strict=True):
            points = [(row["pairs"], row[column]) for row in rows if row["series"] == series]
            axes.loglog(*zip(*points, strict=True), marker=marker, markersize=4, label=series)
        for row in rows:
            if row["series"] == "adaptive ETD2" and np.log10(row["setting"]) % 1 == 0:
                text, place = (
                    f"{row['setting']:.0e}".replace("-0", "-"),
                    (row["pairs"], row[column]),
                )
                axes.annotate(text, place, (-20, -9), textcoords="offset points", size=8, c="C3")
        axes.set(xlabel="FFT pairs", ylabel=label)
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_xticks([300, 1000, 3000, 10000], ["300", "1000", "3000", "10000"])
    grid[0].legend(frameon=False, fontsize=8)
    return figure


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/work-precision"))

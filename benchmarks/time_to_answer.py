"""Wall time from launch to t = 1000 for the paper's 3D case, against the plain fixed-step code.

    python benchmarks/time_to_answer.py [DIR]

Each setting's error is the largest relative one in E(t), against a tight tolerance. The plain code
is `parnch.timing.plain`. It takes the paper's steps of 0.01, so its E(t) is that of parnch's fixed
steps, and its time is a projection: 100,000 of its steps, at their speed in `parnch bench`.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import parnch
from parnch.export.tables import format_table

MPIRUN = ["mpirun", "-n", "2", sys.executable, "-m", "parnch"]
ROWS = "output={diagnostics={per_decade=10, start=0.1}}"
SETTINGS = {
    "reference": ["time.tolerance=1e-5"],
    "fixed": [],
    **{f"tolerance {each}": [f"time.tolerance={each}"] for each in (1e-4, 3e-4, 1e-3)},
}


def launch(*words: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [*MPIRUN, *words], check=True, stdout=subprocess.DEVNULL, stdin=subprocess.DEVNULL
    )
    return time.perf_counter() - start


def main(out: Path) -> None:
    rows, energies = [], {}
    for name, settings in SETTINGS.items():
        words = [
            "run",
            "coarsening-3d",
            "--out",
            str(out / name),
            *(f"--set={each}" for each in (ROWS, *settings)),
        ]
        timed = name.startswith("tolerance")
        seconds = launch(*words, *["--fresh"] * timed)
        table = parnch.open_run(out / name).diagnostics
        energies[name] = np.interp(np.geomspace(0.1, 1000, 41), table["time"], table["energy"])
        errors = np.abs(energies[name] / energies["reference"] - 1)
        plain = np.nan
        if timed:  # straight afterwards, so that both meet much the same noise
            launch(
                "bench",
                "--points",
                "80",
                "80",
                "80",
                "--compare",
                "--json",
                str(out / "bench.json"),
            )
            plain = 1e5 * json.loads((out / "bench.json").read_text())["plain_step"]
        row = {
            "setting": name,
            "steps": table["step"][-1],
        }
        row |= {"E to t = 100": float(errors[:31].max()), "to 1000": float(errors.max())}
        rows.append(
            row | {"seconds": seconds if timed else np.nan, "plain": plain, "gain": plain / seconds}
        )
    print(format_table(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/time-to-answer"))

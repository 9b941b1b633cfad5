"""The nonlocal solution tends to the local one as the kernel narrows.

    python validation/local_limit.py [--out DIR]

The exit status is 1 if a rate is not as docs/validation.md describes it.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import parnch
from parnch.analysis.figures import canvas
from report import as_text, table

START = "0.3*cos(2*pi*x) + 0.2*cos(2*pi*y) + 0.2*cos(2*pi*x)*cos(2*pi*y) - 0.2"
LOCAL = {
    "domain": {"points": [512, 512], "size": 1, "origin": 0},
    "model": {"epsilon": 0.1},
    "kernel": {"type": "local"},
    "initial": {"type": "formula", "formula": START},
    "time": {"end": 0.1, "step": 1e-6, "tolerance": 1e-6},
}
DELTAS = 0.08 / 2 ** np.arange(5)
KERNELS = {  # Each has its boundary, its rule at a wall, and the rate that theory gives it.
    "periodic": ("periodic", "mirror", 2),
    "mirrored": ("no-flux", "mirror", 2),
    "cut": ("no-flux", "cut", 1),
}


def solution(changes: dict[str, Any]) -> np.ndarray:
    with parnch.Simulation(parnch.load_case(LOCAL, changes), MPI.COMM_SELF) as simulation:
        simulation.advance()
        return simulation.local_field()[1]


def distances(boundary: str, walls: str) -> np.ndarray:
    """The RMS distance from the local solution, for each δ."""
    box = {"domain.boundary": boundary}
    local = solution(box)
    others = (solution(box | {"kernel": {"delta": delta, "walls": walls}}) for delta in DELTAS)
    return np.array([np.sqrt(np.mean((u - local) ** 2)) for u in others])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/local-limit"))
    out, (figure, axes) = parser.parse_args().out, canvas.single()
    rows, agrees = [["δ", *(f"{each:g}" for each in DELTAS), "last rate"]], True
    for (name, (boundary, walls, order)), style in zip(KERNELS.items(), "o+s", strict=True):
        found = distances(boundary, walls)
        rate = np.log2(found[-2] / found[-1])
        rows.append([name, *(f"{each:.2e}" for each in found), f"{rate:.2f}"])
        axes.loglog(DELTAS, found, f"{style}-", fillstyle="none", label=f"{name}: rate {rate:.2f}")
        agrees &= abs(rate - order) < 0.15
    axes.set(xlabel="$δ$", ylabel="distance from the local solution")
    canvas.label_logarithmic_axes(axes)
    axes.legend(frameon=False)
    canvas.save(figure, out / "figures/local-limit.png", dpi=100)
    print(as_text([(table("The local limit", rows), agrees)]))
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())

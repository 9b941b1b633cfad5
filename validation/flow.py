"""Coarsening of two liquids in 3D: the crossover from diffusion to flow.

    mpirun -n 2 python validation/flow.py [--out DIR]

The same command resumes. The exit status is 1 if a result is not as docs/validation.md describes.
"""

import argparse
import sys
from fractions import Fraction
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import parnch
from experiments import run_to_the_end
from parnch.analysis.coarsening import separation_time
from parnch.analysis.figures import canvas
from parnch.case.schema import Case
from parnch.ranks import abort_on_uncaught_exception
from parnch.storage.results import Run
from report import as_text, table

KERNELS: dict[str, dict[str, Any]] = {
    "local": {"type": "local"},
    "Gaussian": {"type": "gaussian", "delta": 0.7, "quadrature": "exact"},
}
ENDS = {0.25: 130, 1: 400, 4: 1400, 16: 3600, 64: 6000}
"""For each viscosity, the time at which the domains are about a third as large as the box."""
FORMED = 9  # From this length on, the domains are large beside an interface.


def case_of(kernel: str, viscosity: float) -> Case:
    changes = {"kernel": KERNELS[kernel], "flow.viscosity": viscosity, "time.end": ENDS[viscosity]}
    return parnch.load_case("liquid-coarsening", changes | {"output.snapshots": {}})


def tension(kernel: str) -> float:
    """The energy of a flat interface at rest."""
    line = {"points": [128], "size": 32, "boundary": "no-flux"}
    changes = {"domain": line, "flow": None, "initial": {"type": "formula", "formula": "tanh(x)"}}
    case = parnch.load_case(case_of(kernel, 1), changes | {"solver.precision": "float64"})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance()
        return simulation.energy()


def scaled_growth(run: Run, sigma: float) -> np.ndarray:
    """Times since the separation, and lengths σV/E, in the units that M, η and σ give."""
    assert run.case.flow
    viscosity, columns = run.case.flow.viscosity, run.diagnostics
    unit, lengths = viscosity**0.5, sigma * run.case.grid.volume / columns["energy"]  # M is 1.
    times = (columns["time"] - separation_time(run)) * sigma / (viscosity * unit)
    return np.array([times, lengths / unit])[:, lengths >= FORMED]


def gap(first: np.ndarray, second: np.ndarray) -> float:
    """The largest relative difference of two such lengths, over the times that both have."""
    times, lengths = first[:, (second[0, 0] <= first[0]) & (first[0] <= second[0, -1])]
    return float(np.abs(np.interp(times, *second) / lengths - 1).max())


def report(out: Path) -> int:
    figure, panels = canvas.panels(len(KERNELS), (3.9, 3.3))
    rows, agrees = [["kernel", "exponents, from η = 64 to 1/4", "largest gap", "(η/σ) dL/dt"]], True
    for axes, kernel in zip(panels, KERNELS, strict=True):
        sigma, viscosities = tension(kernel), sorted(ENDS, reverse=True)
        curves = [scaled_growth(parnch.open_run(out / f"{kernel}-{v}"), sigma) for v in viscosities]
        for viscosity, curve in zip(viscosities, curves, strict=True):
            axes.loglog(*curve, label=f"η = {viscosity:g}")
        for times, start, power, style in (
            ([0.3, 8], 1.2, "1/3", ":"),
            ([200, 900], 14, "1", "-."),
        ):
            lengths = start * np.divide(times, times[0]) ** float(Fraction(power))
            axes.loglog(times, lengths, style, color="black", label=f"$t^{{{power}}}$")
        axes.set(title=f"{kernel} kernel", xlabel="$(t - t_0)\\,σ/ηℓ$", ylabel="$L/ℓ$")
        canvas.label_logarithmic_axes(axes)
        exponents = [np.polyfit(np.log(t), np.log(length), 1)[0] for t, length in curves]
        largest = max(gap(*pair) for pair in pairwise(curves))
        speed = np.polyfit(curves[-1][0], curves[-1][1], 1)[0]
        listed = ", ".join(f"{each:.2f}" for each in exponents)
        rows.append([kernel, listed, f"{largest:.0%}", f"{speed:.3f}"])
        agrees &= abs(exponents[0] - 1 / 3) < 0.05 and exponents[-1] > 0.7 and largest < 0.12
    panels[0].legend(frameon=False, fontsize=8)
    canvas.save(figure, out / "figures/crossover.png", dpi=100)
    print(as_text([(table("Coarsening with flow", rows), agrees)]))
    return 0 if agrees else 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/flow"))
    out, comm = parser.parse_args().out, MPI.COMM_WORLD
    abort_on_uncaught_exception()
    for kernel, viscosity in product(KERNELS, ENDS):
        run_to_the_end(case_of(kernel, viscosity), out / f"{kernel}-{viscosity}", comm)
    return report(out) if comm.rank == 0 else 0


if __name__ == "__main__":
    sys.exit(main())

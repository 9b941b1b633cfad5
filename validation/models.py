"""The models beyond the paper: the gallery, PFHub's benchmarks, a deep quench, and float32.

    mpirun -n 2 python validation/models.py [--out DIR]

Ranks share out the runs, one rank to a run, and the same command resumes. The exit status is 1 if
a result is not as docs/validation.md describes it.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.integrate import solve_ivp

import parnch
from experiments import published, run_to_the_end
from overview import overview
from parnch.analysis.coarsening import fit
from parnch.analysis.convergence import converge_to_formula
from parnch.analysis.figures import canvas, fields, phases, surfaces
from parnch.case.formula import Formula
from parnch.ranks import abort_on_uncaught_exception
from parnch.solver.solver import Solver
from report import Finding, as_text, table

GALLERY = (
    "film-3d surface-diffusion nucleation patterned-quench allen-cahn active-droplets anisotropic"
    " polymer-solution deep-quench-3d elastic-precipitates travelling-bands"
    " active-model-b-plus soft-crystal phase-field-crystal cooled-alloy wetting"
    " round-cell pfhub-1c porous-solid thread sheared-drop hele-shaw liquid-coarsening"
)
PHASES = "ternary ternary-3d core-shell pfhub-2b cell-sorting"  # Each phase gets a colour.
UPLOADS_2B = {  # E at the times 1, 10, 100, 1000 and 10000, from usnistgov/pfhub
    "A. M. Jokisaari, MOOSE": (3496, 2216, 806, 577, 340),
    "I. Yashchuk, FEniCS": (3487, 2118, 867, 637, 388),
}
REFINEMENTS_2B = [(128, 1e-4), (192, 1e-4), (384, 1e-4), (256, 1e-5)]
# The times, and E at them in the uploads to usnistgov/pfhub.
IN_A_T: dict[str, tuple[tuple[int, ...], dict[str, tuple[float, ...]]]] = {
    "pfhub-1c": (
        (20, 50, 100, 200, 500, 1000),
        {
            "Frichtl, MOOSE": (21.37, 17.90, 14.37, 11.86, 9.720, 8.343),
            "Jokisaari, MOOSE": (21.20, 17.91, 14.02, 11.53, 9.395, 8.742),
        },
    ),
    "pfhub-2c": (
        (20, 50, 100, 200),
        {
            "Jokisaari, MOOSE": (160.7, 88.1, 73.6, 63.9),
            "Yashchuk, FEniCS": (160.3, 89.2, 74.6, 63.8),
        },
    ),
}
SPACINGS_IN_A_T = (1, 0.5, 0.25)
RADII = (4.95, 5.0, 5.05)
SEEDS = (1, 2)
MOBILITIES = {"constant": "1", "degenerate": "(1 - u^2)^2"}
WINDOW = (2e3, 2e4)
DEEP_QUENCH = {  # These energies are from a separate solver in NumPy, on 192² points.
    "1": (-2.881, -4.132, -5.098, -6.982, -7.996, -8.600),
    "1 - u^2": (-2.423, -3.989, -4.334, -4.967, -5.450, -6.459),
}
EXACT_7A = (
    "(1 - tanh((y - 0.25 - 0.0075*t*sin(8*pi*x) - 0.03*sin(22*pi*x + pi*t/16))/sqrt(0.0008)))/2"
)


def runs() -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each run's directory, its built-in case, and the changes to that."""
    for name in [*GALLERY.split(), *PHASES.split(), "pfhub-1b"]:
        yield name, name, {}
    for points, tolerance in REFINEMENTS_2B:
        yield (
            f"pfhub-2b-{points}",
            "pfhub-2b",
            {"domain.points": points, "time.tolerance": tolerance},
        )
    for (name, (times, _)), spacing in product(IN_A_T.items(), SPACINGS_IN_A_T):
        cells = [round(length / spacing) for length in (100, 120)]
        until = {"time.end": times[-1], "output.snapshots.at": [], "output.diagnostics.at": times}
        yield f"{name}-{spacing}", name, until | {"domain.points": cells}
    for radius in RADII:
        yield (
            f"pfhub-8a-{radius}",
            "pfhub-8a",
            {"initial.formula": f"(1 - tanh((hypot(x, y) - {radius})/sqrt(2)))/2"},
        )
    yield "nucleation-cold", "nucleation", {"noise.temperature": 0.01}
    for name, seed in product(MOBILITIES, SEEDS):
        larger = {"domain.points": 512, "domain.size": 512, "initial.seed": seed}
        yield f"{name}-{seed}", "surface-diffusion", larger | {"model.mobility": MOBILITIES[name]}
    for case in ("coarsening-2d", "coarsening-3d"):
        for precision in ("float64", "float32"):
            yield (
                f"{case}-{precision}",
                case,
                {"time.tolerance": 1e-4, "solver.precision": precision},
            )


def pfhub_1b(out: Path) -> tuple[Finding, Figure]:
    ours = parnch.open_run(out / "pfhub-1b").diagnostics
    times, theirs = np.array(
        [list(map(float, row.values())) for row in published("pfhub1b_moose")]
    ).T
    energies = np.interp(times, ours["time"], ours["energy"])
    rows = [
        [f"{t:g}", f"{a:.2f}", f"{b:.2f}", f"{a / b - 1:+.2%}"]
        for t, a, b in zip(times, energies, theirs, strict=True)
    ]
    figure, axes = canvas.single()
    axes.loglog(ours["time"][1:], ours["energy"][1:], label="parnch")
    axes.loglog(times, theirs, "o", color="0.4", markersize=4, label="MOOSE (Frichtl)")
    axes.set(xlabel="$t$", ylabel="free energy")
    canvas.label_logarithmic_axes(axes)
    axes.legend(frameon=False)
    agrees = bool((np.abs(energies / theirs - 1)[times <= 1000] < 0.02).all())
    return (table("PFHub 1b", [["t", "parnch", "MOOSE", "difference"], *rows]), agrees), figure


def pfhub_2b(out: Path) -> Finding:
    times, names = [0, 1, 10, 100, 1000, 10000], [f"pfhub-2b-{n}" for n, _ in REFINEMENTS_2B]
    rows, energies = [["E at t =", *map(str, times)]], {}
    for name in [*names[:2], "pfhub-2b", *names[2:]]:
        run = parnch.open_run(out / name)
        energies[name] = np.interp(times, run.diagnostics["time"], run.diagnostics["energy"])
        label = f"{run.case.grid.points[0]}², tolerance {run.case.time.tolerance:g}"
        rows.append([label, *(f"{each:.1f}" for each in energies[name])])
    rows += [[name, "", *map(str, values)] for name, values in UPLOADS_2B.items()]
    has_converged = all(
        np.allclose(energies["pfhub-2b"], energies[each], 2e-3) for each in names[2:]
    )
    lowest, highest = sorted(values[1] for values in UPLOADS_2B.values())
    return table("PFHub 2b", rows), has_converged and lowest < energies["pfhub-2b"][2] < highest


def in_a_t(out: Path, name: str) -> Finding:
    """PFHub 1c or 2c. The differences between the spacings must fall, and E be near an upload."""
    times, uploads = IN_A_T[name]
    rows, energies = [["E at t =", *map(str, times)]], []
    for spacing in SPACINGS_IN_A_T:
        ours = parnch.open_run(out / f"{name}-{spacing}").diagnostics
        energies.append(np.interp(times, ours["time"], ours["energy"]))
        rows.append([f"h = {spacing}", *(f"{each:.2f}" for each in energies[-1])])
    rows += [[author, *map(str, values)] for author, values in uploads.items()]
    coarse, fine = np.linalg.norm(np.diff(energies, axis=0), axis=1)
    gaps = np.abs(energies[-1] / np.array(list(uploads.values())) - 1).min(axis=0)
    return table(f"PFHub {name[-2:]}", rows), bool(fine < coarse / 2 and gaps.max() < 0.02)


def pfhub_7a() -> Finding:
    case, exact = parnch.load_case("pfhub-7a"), Formula(EXACT_7A, ("x", "y", "t"))
    in_time = converge_to_formula(case, MPI.COMM_SELF, exact, "step", [0.1, 0.05, 0.025, 0.0125])
    fine = parnch.load_case(case, {"time.step": 0.005})
    in_space = converge_to_formula(fine, MPI.COMM_SELF, exact, "points", [96, 128, 160, 192])
    rows = [
        ["step, at 256 x 64", "L² error", "rate", "points along x, at the step 0.005", "L² error"]
    ]
    rows += [
        [
            f"{a['step']:g}",
            f"{a['l2_error']:.2e}",
            f"{a['l2_rate']:.2f}".replace("nan", ""),
            str(b["points"]),
            f"{b['l2_error']:.2e}",
        ]
        for a, b in zip(in_time.rows(), in_space.rows(), strict=True)
    ]
    return table("PFHub 7a", rows), abs(in_time.rates("l2")[2] - 2) < 0.2


def radial_fraction(radius: float, times: list[float], cells: int) -> np.ndarray:
    """PFHub 8a in r alone, by finite volumes and a stiff solver."""
    edges = np.linspace(0, 40, cells + 1)
    r, h = (edges[1:] + edges[:-1]) / 2, 40 / cells

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        flux = np.pad(edges[1:-1] * np.diff(u) / h, 1)
        return np.diff(flux) / (r * h) - 2 * u * (1 - u) * (1 - 2 * u) + 2**0.5 * (u * (1 - u)) ** 2

    start = (1 - np.tanh((r - radius) / 2**0.5)) / 2
    options = {"rtol": 1e-10, "atol": 1e-12, "lband": 1, "uband": 1}
    return (
        2
        * np.pi
        * h
        * r
        @ solve_ivp(rate, (0, times[-1]), start, "LSODA", times, **options).y
        / 1e4
    )


def pfhub_8a(out: Path) -> Finding:
    rows, agrees, times = (
        [["radius", "t", "parnch", "radial solution", "difference"]],
        True,
        [100.0, 200.0],
    )
    for radius in RADII:
        ours = parnch.open_run(out / f"pfhub-8a-{radius}").diagnostics
        coarse, fine = (radial_fraction(radius, times, cells) for cells in (2000, 4000))
        for time, exact in zip(times, (4 * fine - coarse) / 3, strict=True):
            mine = float(np.interp(time, ours["time"], ours["mean"]))
            agrees &= abs(mine - exact) < 1e-3 * max(exact, 0.008)
            rows.append(
                [
                    f"{radius:g}",
                    f"{time:g}",
                    f"{abs(mine):.6f}",
                    f"{abs(exact):.6f}",
                    f"{mine - exact:+.0e}",
                ]
            )
    return table("PFHub 8a", rows), agrees


def deep_quench() -> Finding:
    rows, worst = [["mobility", "t", "parnch", "reference", "difference", "FFT pairs"]], 0.0
    for mobility, energies in DEEP_QUENCH.items():
        case = parnch.load_case("deep-quench-2d", {"model.mobility": mobility})
        with Solver(case, MPI.COMM_SELF) as solver:
            for time, theirs in zip((0.3, 0.5, 1, 2, 3, 5), energies, strict=True):
                solver.advance(time)
                ours, pairs = solver.measure().energy, solver.pairs
                figures = f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs - 1:+.2%}", f"{pairs}"
                rows.append([mobility, f"{time:g}", *figures])
                worst = max(worst, abs(ours / theirs - 1))
    return table("A deep quench", rows), worst < 0.01


def exponents(out: Path) -> Finding:
    names = {text: [f"{name}-{seed}" for seed in SEEDS] for name, text in MOBILITIES.items()}
    rows, means = [["mobility", "exponents of E, by seed", "of the length"]], []
    for mobility, group in names.items():
        laws = [
            [fit(parnch.open_run(out / name), column, WINDOW).exponent for name in group]
            for column in ("energy", "length_scale")
        ]
        rows.append([mobility, *(", ".join(f"{each:.3f}" for each in law) for law in laws)])
        means.append(-np.mean(laws[0]))
    return table(f"Coarsening from t = {WINDOW[0]:g} to {WINDOW[1]:g}", rows), bool(
        means[1] < means[0] - 0.04
    )


def nucleation(out: Path) -> Finding:
    hot, cold = (
        parnch.open_run(out / name).snapshot() for name in ("nucleation", "nucleation-cold")
    )
    rows = [
        ["temperature", "0.04", "0.01"],
        [
            "share of points above u = 0.5 at the end",
            *(f"{(u > 0.5).mean():.3f}" for u in (hot, cold)),
        ],
    ]
    return table("Nucleation", rows), bool((hot > 0.5).mean() > 0.05 and cold.max() < 0.5)


def single_precision(out: Path) -> Finding:
    rows, agrees = [["case", "up to t", "E", "length", "steps in float64, float32"]], True
    for case in ("coarsening-2d", "coarsening-3d"):
        double, single = (
            parnch.open_run(out / f"{case}-{each}").diagnostics for each in ("float64", "float32")
        )
        gaps = [
            np.abs(np.interp(double["time"], single["time"], single[name]) / double[name] - 1)
            for name in ("energy", "length_scale")
        ]
        for end in (10, 100, double["time"][-1]):
            last = np.searchsorted(double["time"], end)
            steps = (
                f"{double['step'][last]}, {single['step'][np.searchsorted(single['time'], end)]}"
            )
            rows.append(
                [case, f"{end:g}", *(f"{gap[: last + 1].max():.0e}" for gap in gaps), steps]
            )
        agrees &= gaps[0][double["time"] <= 100].max() < 0.01
    return table("Largest relative difference of float32 from float64", rows), agrees


def short_steps(out: Path) -> Finding:
    """500 steps from the 2D run's state at t = 100, and how far float32's change of u is off."""
    start = {
        "initial": {"type": "file", "path": out / "coarsening-2d-float64/snapshots/u_000002.h5"}
    }
    rows, warned = [["step"], ["error in the change of u"], ["warned"]], []
    for step in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        changes = []
        for precision in ("float64", "float32"):
            setup = start | {"time.start": 100, "time.step": step, "solver.precision": precision}
            with (
                warnings.catch_warnings(record=True, action="always") as caught,
                parnch.Simulation(
                    parnch.load_case("coarsening-2d", setup), MPI.COMM_SELF
                ) as simulation,
            ):
                before = simulation.local_field()[1]
                simulation.advance(steps=500)
                simulation.energy()
                changes.append(simulation.local_field()[1] - before)
        error = float(np.linalg.norm(changes[1] - changes[0]) / np.linalg.norm(changes[0]))
        warned.append(bool(caught) or error < 0.05)
        for row, cell in zip(
            rows, (f"{step:g}", f"{error:.0e}", "yes" if caught else "no"), strict=True
        ):
            row.append(cell)
    return table("Short steps in float32, at t = 100", rows), all(warned)


def report(out: Path) -> int:
    walls, figure = pfhub_1b(out)
    canvas.save(figure, out / "figures/pfhub-1b.png", dpi=100)
    for name in [*GALLERY.split(), *PHASES.split()]:
        run = parnch.open_run(out / name)
        usual = surfaces.surfaces if run.case.grid.dimension == 3 else fields.images
        draw = phases.coloured if name in PHASES.split() else usual
        canvas.save(draw(run.each_field(), run.times.tolist()), out / f"figures/{name}.png", dpi=80)
        print(f"{name} took {run.diagnostics['wall_time'][-1]:.0f} s")
    canvas.save(overview(out), out / "figures/overview.png", dpi=90)
    findings = [
        walls,
        pfhub_2b(out),
        *(in_a_t(out, name) for name in IN_A_T),
        pfhub_7a(),
        pfhub_8a(out),
        deep_quench(),
        exponents(out),
        nucleation(out),
        single_precision(out),
        short_steps(out),
    ]
    print(as_text(findings))
    return int(not all(good for _, good in findings))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/models"))
    out, comm = parser.parse_args().out, MPI.COMM_WORLD
    abort_on_uncaught_exception()
    for name, case, changes in list(runs())[comm.rank :: comm.size]:
        run_to_the_end(parnch.load_case(case, changes), out / name, MPI.COMM_SELF)
    comm.Barrier()
    return report(out) if comm.rank == 0 else 0


if __name__ == "__main__":
    sys.exit(main())

"""The time to a given error, beside Dedalus, py-pde and exponax. It takes about 15 minutes.

    python benchmarks/other_codes.py PEERS DEDALUS [DIR]

PEERS is an environment that holds py-pde and exponax, and DEDALUS one that holds Dedalus. Each
code gets the same grid and one core, and is timed without its set-up and compiling.
"""

import argparse
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from peer_run import Problem
from scipy.signal import resample

import parnch
from parnch.analysis.figures.canvas import save
from parnch.export.tables import Rows, format_table, write_csv

TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
STEPS = 2.0, 1.0, 0.5, 0.25, 0.125, 0.0625, 0.03125, 0.015625
PEERS = {
    ("dedalus", "SBDF2"): STEPS,
    ("dedalus", "RK443"): STEPS,
    ("exponax", "ETDRK2"): STEPS,
    ("exponax", "ETDRK4"): STEPS,
    ("py-pde", "euler"): (1e-3, 1e-4),
}
LONG_ENOUGH = 15.0  # A series ends with the first run that takes so many seconds.


def problems() -> dict[str, Problem]:
    """PFHub 1a is written for u = (c − 0.5)/0.2. The 3D case starts from smoothed noise."""
    with parnch.Simulation(parnch.load_case("pfhub-1a", {"domain.points": 128})) as simulation:
        pfhub = (np.asarray(simulation.gather()) - 0.5) / 0.2
    noise = on_grid(np.random.default_rng(1).uniform(-0.1, 0.1, (16, 16, 16)), 64)
    return {
        "PFHub 1a, 128²": Problem(
            pfhub, 200.0, 4.0, 2.5, np.array([20.0, 50, 100, 200, 500, 1000])
        ),
        "3D, 64³": Problem(noise, 64.0, 1.0, 1.0, np.array([10.0, 20, 50, 100])),
    }


def on_grid(u: np.ndarray, points: int) -> np.ndarray:
    """The same Fourier series, on so many points along each axis."""
    for axis in range(u.ndim):
        u = resample(u, points, axis=axis)
    return u


def energy(u: np.ndarray, problem: Problem) -> float:
    """For each volume. All the codes' fields are judged by this one formula."""
    u = on_grid(u, 2 * len(problem.start))
    k = 2 * np.pi * np.fft.fftfreq(len(u), problem.size / len(u))
    k2 = sum(each**2 for each in np.meshgrid(*[k] * u.ndim, sparse=True))
    gradient = (k2 * np.abs(np.fft.fftn(u, norm="forward")) ** 2).sum()
    return float(((u**2 - 1) ** 2 / 4).mean() + problem.gamma / 2 * gradient)


def own_run(problem: Problem, start: np.ndarray, timing: dict[str, Any]) -> tuple[float, list[Any]]:
    case = {
        "domain": {"points": start.shape, "size": problem.size},
        "model": {"epsilon": problem.gamma**0.5, "mobility": problem.diffusivity},
        "kernel": {"type": "local"},
        "time": {"end": problem.times[-1], "step": 0.01, **timing},
    }
    with parnch.Simulation(parnch.load_case(case)) as simulation:
        simulation.set_field(start)
        began, fields = time.perf_counter(), []
        for stop in problem.times:
            simulation.advance(stop)
            fields.append(simulation.gather())
        return time.perf_counter() - began, fields


def runs(
    problem: Problem, arguments: argparse.Namespace
) -> Iterator[tuple[str, float, float, Any]]:
    """The name of each one's series, its setting, its seconds and its fields."""
    for tolerance in TOLERANCES:
        own_run(problem, problem.start, {"tolerance": tolerance})  # This compiles what it needs.
        yield "parnch", tolerance, *own_run(problem, problem.start, {"tolerance": tolerance})
    source, target = arguments.out / "problem.npz", arguments.out / "result.npz"
    np.savez(source, **problem._asdict())
    for (code, method), settings in PEERS.items():
        python = (arguments.dedalus if code == "dedalus" else arguments.peers) / "bin/python"
        for setting in settings:
            script = Path(__file__).with_name("peer_run.py")
            command = [python, script, code, method, str(setting), source, target]
            # No setting of this process's MPI may reach that of another environment.
            clean = {name: os.environ[name] for name in ("PATH", "HOME")} | {"OMP_NUM_THREADS": "1"}
            subprocess.run(command, env=clean, check=True, stdout=subprocess.DEVNULL)
            with np.load(target) as result:
                seconds, fields = float(result["seconds"]), result["fields"]
            if np.abs(fields).max() < 2:  # Otherwise the step is beyond its stability.
                yield f"{code}, {method}", setting, seconds, fields
                if seconds > LONG_ENOUGH:
                    break


def draw(rows: Rows) -> Figure:
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    names = dict.fromkeys(row["problem"] for row in rows)
    all_series = dict.fromkeys(row["series"] for row in rows)
    for axes, name in zip(figure.subplots(1, len(names), sharey=True), names, strict=True):
        for series, marker in zip(all_series, "o^vsdP", strict=False):
            own = [row for row in rows if (row["problem"], row["series"]) == (name, series)]
            seconds, errors = ([row[key] for row in own] for key in ("seconds", "error"))
            axes.loglog(seconds, errors, marker=marker, markersize=4, label=series)
        axes.set(
            title=name, xlabel="seconds on one core", ylabel="largest relative error in $E(t)$"
        )
        axes.xaxis.set(major_formatter="{x:g}")
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path, metavar="PEERS")
    parser.add_argument("dedalus", type=Path, metavar="DEDALUS")
    parser.add_argument("out", type=Path, nargs="?", default=Path("runs/other-codes"))
    arguments, rows = parser.parse_args(), []
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for name, problem in problems().items():
        finer = on_grid(problem.start, 3 * len(problem.start) // 2)
        reference = own_run(problem, finer, {"tolerance": 1e-7, "scheme": "bdf"})[1]
        exact = np.array([energy(u, problem) for u in reference])
        for series, setting, seconds, fields in runs(problem, arguments):
            error = float(np.abs([energy(u, problem) for u in fields] / exact - 1).max())
            row = {"problem": name, "series": series, "setting": setting}
            rows.append(row | {"seconds": seconds, "error": error})
            print(*rows[-1].values(), flush=True)
    print(format_table(rows))
    write_csv(arguments.out / "other-codes.csv", rows)
    print("wrote", save(draw(rows), arguments.out / "other-codes.png", dpi=100))


if __name__ == "__main__":
    main()

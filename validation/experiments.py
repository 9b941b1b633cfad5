"""The experiments of Zhang and Wang, and PFHub 1a, as independent tasks that each resume."""

import csv
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import parnch
from parnch.analysis.convergence import converge_in_time
from parnch.case.schema import Case
from parnch.files.atomic import write_text

REFERENCE_STEP = 0.001 / 256
EPSILONS_1D = (0.25, 0.2, 0.15, 0.11, 0.1, 0.09)
DELTAS_SQUARED_1D = (0.03, 0.02, 0.01, 0)
DELTAS_2D = (0.05, 0.1, 0.15)


def published(name: str) -> list[dict[str, str]]:
    with (Path(__file__).with_name("data") / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


@dataclass(frozen=True)
class Column:
    """One column of Tables 1 to 3."""

    table: int
    scheme: str
    dimension: int
    epsilon_squared: float
    delta_squared: float
    errors: tuple[float, ...]

    @property
    def small_grid(self) -> dict[str, Any]:
        if self.dimension == 2:
            return {"domain.points": 64}
        return {"domain.points": 24, "kernel.quadrature": "exact"}

    def case(self, changes: dict[str, Any]) -> Case:
        paper = {
            "model.epsilon": self.epsilon_squared**0.5,
            "kernel.delta": self.delta_squared**0.5,
            "time.scheme": self.scheme,
        }
        return parnch.load_case(f"convergence-{self.dimension}d", paper | changes)

    def file(self, out: Path) -> Path:
        return out / f"table{self.table}-delta-squared{self.delta_squared:g}.json"


def columns() -> Iterator[Column]:
    for key, rows in groupby(published("paper_errors"), lambda row: list(row.values())[:5]):
        errors = tuple(float(row["h_minus_1_error"]) for row in rows)
        yield Column(int(key[0]), key[1], int(key[2]), float(key[3]), float(key[4]), errors)


def interface_name(epsilon: float, delta_squared: float) -> str:
    return f"interface-epsilon{epsilon:g}-delta-squared{delta_squared:g}"


def energy_name(epsilon: float, delta: float) -> str:
    return f"energy-epsilon{epsilon:g}-delta{delta:g}"


def tasks(out: Path, quick: bool) -> Iterator[tuple[float, Callable[[], None]]]:
    """Each task, with its rough cost in minutes of one core."""

    def run(name: str, case: str, changes: dict[str, Any]) -> Callable[[], None]:
        return partial(_run, out / name, case, changes)

    for column in columns():
        yield column.dimension - 1.5, partial(_converge, column, out, quick)

    pairs = {(e, 0.01) for e in EPSILONS_1D} | {(0.1, d) for d in DELTAS_SQUARED_1D}
    for epsilon, squared in sorted(pairs):
        changes: dict[str, Any] = {"model.epsilon": epsilon, "time.step": 2e-3 if quick else 1e-4}
        changes |= {"kernel.delta": squared**0.5} if squared else {"kernel.type": "local"}
        yield 0.1, run(interface_name(epsilon, squared), "interface-1d", changes)

    # Quick mode takes adaptive steps, and in 2D a quarter of the box.
    faster = {"time.tolerance": 1e-3} if quick else {}
    smaller = faster | ({"domain.points": 256, "domain.size": "2*pi"} if quick else {})
    pairs = {(float(row["epsilon"]), 0.05) for row in published("paper_power_law")}
    for epsilon, delta in sorted(pairs | {(0.1, delta) for delta in DELTAS_2D}):
        changes = {"model.epsilon": epsilon, "kernel.delta": delta, "time.end": 100}
        changes |= {"output.snapshots": {}}
        yield 1, run(energy_name(epsilon, delta), "coarsening-2d", changes | smaller)
    yield 16, run("coarsening-2d", "coarsening-2d", smaller)
    yield (
        20,
        run("coarsening-3d", "coarsening-3d", faster | ({"domain.points": 48} if quick else {})),
    )
    yield (
        1,
        run("pfhub-1a", "pfhub-1a", {"time.end": 1000, "time.tolerance": 1e-5} if quick else {}),
    )


def run_to_the_end(case: Case, path: Path, comm: MPI.Intracomm) -> None:
    """A run that is stopped ends the script, since its report would be of half a run."""
    if not parnch.run(case, path, comm=comm, quiet=True).finished:
        raise parnch.ParnchError(f"{path} was stopped. The same command goes on from there.")


def _run(path: Path, case: str, changes: dict[str, Any]) -> None:
    run_to_the_end(parnch.load_case(case, changes), path, MPI.COMM_SELF)
    print(f"done: {path}", flush=True)


def _converge(column: Column, out: Path, quick: bool) -> None:
    """A column's errors on a small grid, and the evidence that the paper's grid gives the same."""
    if column.file(out).exists():
        return
    case = column.case(column.small_grid)
    levels, reference = (3, 0.005 / 64) if quick else (len(column.errors), REFERENCE_STEP)
    if quick and column.scheme == "etd1":  # first order: a coarser reference would show
        reference = REFERENCE_STEP * 8
    errors = converge_in_time(case, MPI.COMM_SELF, levels, reference).errors["h_minus_1"]
    evidence = None if quick else _grid_evidence(column, out)
    write_text(column.file(out), json.dumps({"errors": errors, "evidence": evidence}))
    print(f"done: {column.file(out)}", flush=True)


def _grid_evidence(column: Column, out: Path) -> str:
    small, paper = column.case(column.small_grid), column.case({})
    if column.dimension == 2:
        ours, theirs = (
            np.array(converge_in_time(case, MPI.COMM_SELF, 4).errors["h_minus_1"])
            for case in (small, paper)
        )
        gap = np.abs(ours / theirs - 1).max()
        return f"At N = 256, successive differences from τ to τ/16 change by {gap:.0e}, relatively."
    path = out / f"{column.file(out).stem}-small-grid"
    parnch.run(small, path, comm=MPI.COMM_SELF, quiet=True)
    interpolated = column.case(
        {"initial.type": "file", "initial.path": path / "snapshots/u_000000.h5"}
    )
    difference = _field(paper, 0.5) - _field(interpolated, 0)
    # On this box |k| ≥ π, so the H⁻¹ norm is at most the ℓ² norm over π.
    gap = np.sqrt(paper.grid.volume * np.mean(difference**2)) / np.pi
    return f"At N = 256 with the sampled kernel, the solution changes by {gap:.0e} in H⁻¹."


def _field(case: Case, time: float) -> np.ndarray:
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance(time)
        return simulation.local_field()[1]

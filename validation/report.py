"""The finished experiments as tables beside the published ones, and as figures."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import experiments
import parnch
from parnch.analysis.coarsening import fit
from parnch.analysis.figures import canvas, curves, fields, surfaces
from parnch.storage.results import Run

WINDOW = (1.0, 100.0)

Finding = tuple[str, bool]
"""Markdown, and whether it is as docs/validation.md says that it should be."""

# (table, δ²): the first row that should agree with the paper, and how closely.
_EXPECTED = {
    (1, 0.1): (0, 0.001),
    (1, 0.01): (0, 0.001),
    (2, 0.01): (0, 0.04),
    (3, 0.01): (4, 0.015),
    (3, 0.04): (6, 0.02),
}


def findings(out: Path) -> Iterator[Finding]:
    for column in experiments.columns():
        yield _convergence(column, out)
    yield _power_laws(out)
    yield _pfhub(parnch.open_run(out / "pfhub-1a"))
    energies = [f"{run.diagnostics['energy'][-1]:.6f}" for run in _interfaces(out)[0]]
    rows = [["ε", *map(str, experiments.EPSILONS_1D)], ["E", *energies]]
    yield table("1D energies at t = 20, δ = 0.1", rows), True


def figures(out: Path) -> Iterator[tuple[str, Figure]]:
    yield "interfaces", _interface_figure(out)
    flat, solid = (parnch.open_run(out / f"coarsening-{d}d") for d in (2, 3))
    yield "coarsening-2d", fields.images([flat], flat.times.tolist())
    yield "coarsening-3d", surfaces.surfaces([solid], solid.times.tolist())
    yield "surface", surfaces.surfaces([solid], [50])
    yield "energy-3d", curves.history([[solid]], "energy", (2, 200))
    for name, pairs in [
        ("energy-epsilon", [(epsilon, 0.05) for epsilon in (0.1, 0.08, 0.06, 0.04)]),
        ("energy-delta", [(0.1, delta) for delta in experiments.DELTAS_2D]),
    ]:
        runs = [parnch.open_run(out / experiments.energy_name(*pair)) for pair in pairs]
        yield name, curves.history([[run] for run in runs], "energy", WINDOW)
    yield "pfhub-1a", _pfhub_figure(parnch.open_run(out / "pfhub-1a"))


def as_text(found: Iterable[Finding]) -> str:
    return "\n\n".join(text + ("" if good else "\n\nNOT AS EXPECTED") for text, good in found)


def table(title: str, rows: list[list[str]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _convergence(column: experiments.Column, out: Path) -> Finding:
    result = json.loads(column.file(out).read_text())
    ours = np.array(result["errors"])
    theirs = np.array(column.errors[: len(ours)])
    rates = np.log2(ours[:-1] / ours[1:])
    rows = [["step", "parnch", "rate", "paper", "difference"]] + [
        [
            f"τ/{2**k}",
            f"{a:.4e}",
            f"{rates[k - 1]:.3f}" if k else "",
            f"{b:.4e}",
            f"{a / b - 1:+.3%}",
        ]
        for k, (a, b) in enumerate(zip(ours, theirs, strict=True))
    ]
    title = f"Table {column.table}, ε² = {column.epsilon_squared:g}, δ² = {column.delta_squared:g}"
    text = table(title, rows)
    if result["evidence"]:
        text += f"\n\n{result['evidence']}"
    if expected := _EXPECTED.get((column.table, column.delta_squared)):
        # Quick mode's coarser reference is itself about 1 % away.
        allowed = expected[1] + (0 if result["evidence"] else 0.03)
        return text, bool((np.abs(ours / theirs - 1)[expected[0] :] <= allowed).all())
    return text, bool((np.abs(rates - 2) < 0.1).all())


def _power_laws(out: Path) -> Finding:
    rows, agrees = (
        [["ε", "m, parnch", "m, paper", "b, parnch", "b, paper", "difference in b"]],
        True,
    )
    for row in experiments.published("paper_power_law"):
        epsilon, delta, exponent, prefactor = map(float, row.values())
        run = parnch.open_run(out / experiments.energy_name(epsilon, delta))
        law = fit(run, "energy", WINDOW)
        ours = law.prefactor * (4 * np.pi) ** 2 / run.case.grid.volume
        agrees &= abs(law.exponent - exponent) <= 0.05 and abs(ours / prefactor - 1) <= 0.15
        numbers = f"{epsilon:g} {law.exponent:.3f} {exponent:.3f} {ours:.2f} {prefactor:.2f}"
        rows.append([*numbers.split(), f"{ours / prefactor - 1:+.1%}"])
    text = table(f"Table 4, fitted over t = {WINDOW[0]:g} to {WINDOW[1]:g}", rows)
    if run.case.grid != parnch.load_case("coarsening-2d").grid:
        return f"{text}\n\nNot judged: quick mode's box is too small for these statistics.", True
    return text, agrees


def _meumapps() -> np.ndarray:
    rows = experiments.published("pfhub1a_meumapps")
    return np.array([list(map(float, row.values())) for row in rows]).T


def _pfhub(run: Run) -> Finding:
    times, theirs = _meumapps()
    history = run.diagnostics
    ours = np.interp(times, history["time"], history["energy"], right=np.nan)
    differences = ours / theirs - 1
    worst = np.abs(differences[times <= 1000]).max()
    shown = np.isin(times, [0, 10, 50, 100, 200, 500, 1000, 1e4, 1e5]) & np.isfinite(ours)
    rows = [["t", "parnch", "MEUMAPPS", "difference"]] + [
        [f"{t:g}", f"{a:.2f}", f"{b:.2f}", f"{d:+.2%}"]
        for t, a, b, d in np.array([times, ours, theirs, differences]).T[shown]
    ]
    summary = (
        f"Up to t = 1000 the largest difference is {worst:.2%}. The run to t = "
        f"{history['time'][-1]:g} took {history['step'][-1]} steps."
    )
    return f"{table('PFHub 1a', rows)}\n\n{summary}", bool(worst <= 0.015)


def _pfhub_figure(run: Run) -> Figure:
    figure, axes = canvas.single()
    axes.loglog(*_meumapps()[:, 1:], ".", color="0.5", label="MEUMAPPS (S. DeWitt)")
    axes.loglog(run.diagnostics["time"][1:], run.diagnostics["energy"][1:], label="parnch")
    axes.set(xlabel="$t$", ylabel="free energy")
    axes.legend(frameon=False)
    canvas.label_logarithmic_axes(axes)
    return figure


def _interfaces(out: Path) -> list[list[Run]]:
    by_epsilon = [(epsilon, 0.01) for epsilon in experiments.EPSILONS_1D]
    by_delta = [(0.1, squared) for squared in experiments.DELTAS_SQUARED_1D]
    return [
        [parnch.open_run(out / experiments.interface_name(*pair)) for pair in pairs]
        for pairs in (by_epsilon, by_delta)
    ]


def _interface_figure(out: Path) -> Figure:
    figure, grid = canvas.panels(6, (3.2, 2.7))
    for runs, (whole, close, energy) in zip(_interfaces(out), (grid[:3], grid[3:]), strict=True):
        for run, label in zip(runs, canvas.labels([[run] for run in runs]), strict=True):
            (x,), u = run.coordinates, run.snapshot()
            whole.plot(x, u, linewidth=1)
            following = np.roll(u, -1)
            i = np.argmax((u < 0) & (following >= 0))
            crossing = x[i] + (x[1] - x[0]) * u[i] / (u[i] - following[i])
            distance = (x - crossing + 1) % 2 - 1
            close.plot(np.sort(distance), u[np.argsort(distance)], linewidth=1)
            history = run.diagnostics
            energy.semilogx(history["time"][1:], history["energy"][1:], linewidth=1, label=label)
        whole.set(xlabel="$x$", ylabel="$u$ at $t = 20$")
        close.set(xlabel="distance from an interface", xlim=(-0.3, 0.3))
        energy.set(xlabel="$t$", ylabel="energy")
        energy.legend(fontsize=7, frameon=False)
        canvas.label_logarithmic_axes(energy)
    return figure

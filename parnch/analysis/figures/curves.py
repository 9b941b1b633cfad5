"""Curves of one run or several: energy, length scale, structure factor and 1D profiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parnch.analysis.coarsening import Window, fit
from parnch.analysis.figures.canvas import run_labels, single
from parnch.storage.results import Run

_LAWS = {"energy": ("energy $E$", -1 / 3, "-1/3"), "length_scale": ("length scale", 1 / 3, "1/3")}


def history(runs: Sequence[Run], column: str, window: Window | None) -> Figure:
    """A diagnostic against time; with a window, also its fits and the one-third law."""
    name, slope, power = _LAWS[column]
    figure, axes = single()
    heights = []
    for run, label in zip(runs, run_labels(runs), strict=True):
        time, values = run.diagnostics["time"], run.diagnostics[column]
        (line,) = axes.plot(time[time > 0], values[time > 0], linewidth=1.3, label=label)
        if window and np.isfinite((law := fit(run, column, window)).exponent):
            ends = np.array(window)
            axes.plot(ends, law(ends), "--", color=line.get_color(), linewidth=0.8)
            line.set_label(f"{label}: ${law.prefactor:.4g}\\,t^{{{law.exponent:.3f}}}$")
            heights.append(law(np.sqrt(ends.prod())))
    if window and heights:
        ends = np.array(window)
        guide = 1.3 * max(heights) * (ends / np.sqrt(ends.prod())) ** slope
        axes.plot(ends, guide, ":", color="black", label=f"$t^{{{power}}}$")
    positive = all((run.diagnostics[column] > 0).all() for run in runs)
    axes.set(xlabel="$t$", ylabel=name, xscale="log", yscale="log" if positive else "linear")
    axes.legend(fontsize=8, frameon=False)
    return figure


def structure_factors(runs: Sequence[Run], times: Sequence[float]) -> Figure:
    figure, axes = single()
    top = 0.0
    for run, time, style in _series(runs, times):
        k, values = run.structure_factor(time)
        axes.plot(k, values, linewidth=1.2, **style)
        top = max(top, values.max())
    if top > 0:
        axes.set(xscale="log", yscale="log", ylim=(top * 1e-10, top * 3))
    axes.set(xlabel="$k$", ylabel="structure factor $S(k)$")
    axes.legend(fontsize=8, frameon=False)
    return figure


def profiles(runs: Sequence[Run], times: Sequence[float]) -> Figure:
    figure, axes = single(6.0)
    for run, time, style in _series(runs, times):
        axes.plot(run.coordinates[0], run.snapshot(time), linewidth=1.2, **style)
    axes.set(xlabel="$x$", ylabel="$u$")
    figure.legend(fontsize=8, frameon=False, loc="outside right upper")
    return figure


def _series(
    runs: Sequence[Run], times: Sequence[float]
) -> list[tuple[Run, float, dict[str, object]]]:
    """One run at several times, or several runs at one time: the last given, or each one's own."""
    if len(runs) > 1:
        drawn = [run.snapshot_time(times[-1]) if times else run.times[-1] for run in runs]
        return [
            (run, time, {"label": f"{label}, $t = {time:.4g}$"})
            for run, time, label in zip(runs, drawn, run_labels(runs), strict=True)
        ]
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(times)))
    return [
        (runs[0], time, {"label": f"$t = {time:.4g}$", "color": colour})
        for time, colour in zip(times, colours, strict=True)
    ]

"""Curves of runs, or of ensembles of them: energy, length, structure factor and 1D profiles."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parnch.analysis.coarsening import PowerLaw, Window, fit, separation_time
from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures.canvas import (
    band,
    field_label,
    label_logarithmic_axes,
    labels,
    shade_solid,
    single,
    some_times,
)
from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.parameters import Reals
from parnch.storage.results import Run

_NAMES = {"energy": "energy $E$", "length_scale": "length scale"}
_OF_DIFFUSION, _OF_FLOW = Fraction(1, 3), Fraction(1)  # Lengths grow as these powers of the time.
_Series = list[tuple[Ensemble, float, dict[str, Any]]]


def history(groups: Sequence[Ensemble], column: str, window: Window | None) -> Figure:
    """A diagnostic against time; with a window, also its fits and the laws of coarsening."""
    figure, axes = single()
    heights, positive = [], True
    for group, label in zip(groups, labels(groups), strict=True):
        tables = [(run.diagnostics["time"], run.diagnostics[column]) for run in group]
        line = band(
            axes, [(time[time > 0], values[time > 0]) for time, values in tables], label=label
        )
        positive &= not any((values <= 0).any() or np.isnan(values).all() for _, values in tables)
        if window and np.isfinite((law := _mean_law(group, column, window)).exponent):
            ends = np.array(window)
            axes.plot(ends, law(ends), "--", color=line.get_color(), linewidth=0.8)
            line.set_label(f"{label}: ${law.prefactor:.4g}\\,t^{{{law.exponent:.3f}}}$")
            heights.append(law(np.sqrt(ends.prod())))
    if window and heights:
        ends = np.array(window)
        for exponent, style in _expected_exponents([group[0].case for group in groups]):
            power = -exponent if column == "energy" else exponent
            guide = 1.3 * max(heights) * (ends / np.sqrt(ends.prod())) ** float(power)
            axes.plot(ends, guide, style, color="black", label=f"$t^{{{power}}}$")
    scale = "log" if positive else "linear"
    axes.set(xlabel="$t$", ylabel=_NAMES[column], xscale="log", yscale=scale)
    label_logarithmic_axes(axes)
    axes.legend(fontsize=8, frameon=False)
    return figure


def average(groups: Sequence[Ensemble], name: str) -> Figure:
    """An average or a figure of a flow against time, which is logarithmic if the rows are so."""
    figure, axes = single()
    is_logarithmic = bool(groups[0][0].case.output.diagnostics.per_decade)
    for group, label in zip(groups, labels(groups), strict=True):
        tables = [(run.diagnostics["time"], run.diagnostics[name]) for run in group]
        shown = [(t[t > 0], values[t > 0]) for t, values in tables] if is_logarithmic else tables
        band(axes, shown, label=label)
    axes.set(xlabel="$t$", ylabel=name, xscale="log" if is_logarithmic else "linear")
    label_logarithmic_axes(axes)
    axes.legend(fontsize=8, frameon=False)
    return figure


def structure_factors(groups: Sequence[Ensemble], times: Sequence[float]) -> Figure:
    """S(k) at some times, on logarithmic axes."""
    figure, axes = single()
    for group, time, style in _series(groups, times):
        band(axes, [run.structure_factor(time) for run in group], **style)
    _finish(axes, 1e-10, "$k$", "structure factor $S(k)$")
    return figure


def scaled_structure_factors(groups: Sequence[Ensemble], times: Sequence[float]) -> Figure:
    """While a pattern only grows, these fall on one curve. k₁ is the first moment of S."""

    def scaled(run: Run, time: float) -> tuple[Reals, Reals]:
        k, values = run.structure_factor(time)
        first = k @ values / values.sum() if values.any() else 1.0
        return k / first, values * first**run.case.grid.dimension

    figure, axes = single()
    run = groups[0][0]
    coarsening = run.times[run.times > (separation_time(run) or 0)]
    if not times and len(groups) == 1 and len(coarsening):
        times = some_times(coarsening)
    for group, time, style in _series(groups, times):
        band(axes, [scaled(run, time) for run in group], marker=".", markersize=3, **style)
    power = f"^{run.case.grid.dimension}" if run.case.grid.dimension > 1 else ""
    _finish(axes, 1e-6, "$k/k_1$", f"$k_1{power}\\,S(k)$")
    return figure


def profiles(groups: Sequence[Ensemble], times: Sequence[float]) -> Figure:
    """u(x) of 1D runs at some times."""
    figure, axes = single(6.0)
    for (run,), time, style in _series(groups, times):
        axes.plot(run.coordinates[0], run.snapshot(time), linewidth=1.2, **style)
    shade_solid(axes, groups[0][0].case.grid, groups[0][0].snapshot())
    axes.set(
        xlabel="$x$",
        ylabel=field_label(groups[0][0].field)
        if len({run.field for (run,) in groups}) == 1
        else "",
    )
    figure.legend(fontsize=8, frameon=False, loc="outside right upper")
    return figure


def _expected_exponents(cases: Sequence[Case]) -> Iterator[tuple[Fraction, str]]:
    """Those of the length, each with the style of its line."""
    if any(each.model.dynamics == "conserved" for each in cases[0].each_field):
        yield _OF_DIFFUSION, ":"
    if any(case.flow and case.flow.viscosity for case in cases):
        yield _OF_FLOW, "-."


def _mean_law(group: Ensemble, column: str, window: Window) -> PowerLaw:
    if any(separation_time(run) is None for run in group):
        return PowerLaw(np.nan, np.nan)
    laws = [fit(run, column, window) for run in group]
    exponent, logarithm = np.mean([(law.exponent, np.log(law.prefactor)) for law in laws], axis=0)
    return PowerLaw(exponent, np.exp(logarithm))


def _finish(axes: Axes, depth: float, xlabel: str, ylabel: str) -> None:
    if (top := max(np.asarray(line.get_ydata()).max() for line in axes.lines)) > 0:
        axes.set(xscale="log", yscale="log", ylim=(top * depth, top * 3))
        # The frame ends where the last curve leaves it at the bottom.
        points = np.vstack([line.get_xydata() for line in axes.lines])
        axes.set_xlim(right=1.3 * points[points[:, 1] >= top * depth, 0].max())
    axes.set(xlabel=xlabel, ylabel=ylabel)
    label_logarithmic_axes(axes)
    axes.legend(fontsize=8, frameon=False)


def _series(groups: Sequence[Ensemble], times: Sequence[float]) -> _Series:
    """One ensemble at several times, or several at one time: the last given, or each one's own."""
    shared = [
        np.array(sorted(set.intersection(*(set(run.times) for run in group)))) for group in groups
    ]
    if not all(map(len, shared)):
        raise InputError(
            "the runs of an ensemble have no snapshot time in common. Let them finish."
        )
    if len(groups) > 1:
        drawn = [
            group[0].snapshot_time(times[-1]) if times else own[-1]
            for group, own in zip(groups, shared, strict=True)
        ]
        return [
            (group, time, {"label": f"{label}, $t = {time:.5g}$"})
            for group, time, label in zip(groups, drawn, labels(groups), strict=True)
        ]
    times = [groups[0][0].snapshot_time(time) for time in times] or some_times(shared[0])
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(times)))
    return [
        (groups[0], time, {"label": f"$t$ = {time:.5g}", "color": colour})
        for time, colour in zip(times, colours, strict=True)
    ]

"""Figures of convergence and scaling studies."""

from itertools import groupby

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from parnch.analysis.figures.canvas import label_logarithmic_axes, panels, single
from parnch.export.tables import Rows

_NORMS = {
    "h_minus_1_error": "$H^{-1}$",
    "l2_error": r"$\ell^2$",
    "max_h_minus_1_error": r"$\ell^\infty(0,T;H^{-1})$",
    "l2_l2_error": r"$\ell^2(0,T;\ell^2)$",
}


def convergence(rows: Rows, order: int) -> Figure:
    """The errors of a convergence study, against the step or the number of points."""
    figure, axes = single(6.4)
    in_time = "step" in rows[0]
    values = np.array([row["step" if in_time else "points"] for row in rows])
    for (column, label), marker in zip(_NORMS.items(), "os^v", strict=True):
        if column in rows[0]:
            errors = [row[column] or np.nan for row in rows]
            axes.semilogy(values, errors, marker=marker, markersize=4, linewidth=1, label=label)
    if in_time:
        guide = (rows[-1]["h_minus_1_error"] or 1) / 2 * (values / values[-1]) ** order
        axes.loglog(values, guide, ":", color="black", label=f"order {order}")
    label_logarithmic_axes(axes)
    labelled = values[:: 1 + len(values) // 6]
    axes.set_xticks(labelled, [f"{value:.3g}" if in_time else str(value) for value in labelled])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel=r"step $\tau$" if in_time else "points along $x$", ylabel="error")
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def scaling(rows: Rows) -> Figure:
    """A step's time, the efficiency and a checkpoint's time, against the number of ranks."""
    figure, (step, efficiency, checkpoint) = panels(3, (3.4, 3.4))
    columns = {step: "step_ms", efficiency: "efficiency", checkpoint: "checkpoint_s"}
    series = groupby(
        rows, key=lambda row: f"{row['mode']}, {row['decomposition']}, {row['base_grid']}"
    )
    for number, (name, group) in enumerate(series):
        points = list(group)
        ranks = np.array([row["ranks"] for row in points])
        crowded = np.array([row["oversubscribed"] for row in points])
        for axes, column in columns.items():
            values, colour = np.array([row[column] for row in points]), f"C{number}"
            axes.plot(ranks[~crowded], values[~crowded], "o-", label=name, color=colour)
            axes.plot(ranks[crowded], values[crowded], "x", color=colour)
    if any(row["oversubscribed"] for row in rows):
        step.plot([], [], "x", color="black", label="oversubscribed: not a measure of speed")
    step.set(yscale="log", ylabel="time per step (ms)")
    label_logarithmic_axes(step)
    counts = sorted({row["ranks"] for row in rows})
    for axes in columns:
        axes.set(xscale="log", xlabel="ranks", xlim=(counts[0] / 1.1, counts[-1] * 1.1))
        axes.set_xticks(counts, map(str, counts))
        axes.xaxis.set_minor_locator(NullLocator())
    efficiency.axhline(1, color="black", linestyle=":")
    efficiency.set(ylabel="parallel efficiency", ylim=(0, None))
    checkpoint.set(ylabel="checkpoint write (s)", ylim=(0, None))
    figure.legend(
        *step.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure

"""The figure of a morphology study."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures.canvas import band, label_logarithmic_axes, labels, panels
from parnch.analysis.shape_study import ShapeStudy
from parnch.parameters import Reals

_COLUMNS = {
    "volume_fraction": "volume fraction",
    "interface_area": "{interface}",
    "domains": "domains",
    "euler_characteristic": "Euler characteristic",
    "mean_domain_radius": "mean radius of a domain",
}
_WORDS = {  # By the dimension, these name the measures of an interface and of a domain.
    1: {"interface": "interfaces", "domain": "length"},
    2: {"interface": "interface length", "domain": "area"},
    3: {"interface": "interface area", "domain": "volume"},
}


def morphology(groups: Sequence[Ensemble], measured: Mapping[Path, ShapeStudy]) -> Figure:
    """A start at t = 0 is left out where there is more, since noise would set the scales."""
    figure, (*grid, sizes) = panels(6, (3.1, 2.6))
    volumes = [
        np.concatenate([measured[run.path].snapshots[-1].volumes for run in group])
        for group in groups
    ]
    for group, label in zip(groups, labels(groups), strict=True):
        tables = [measured[run.path].rows for run in group]
        tables = [[row for row in rows if row["time"] > 0] or rows for rows in tables]
        for axes, column in zip(grid, _COLUMNS, strict=True):
            curves = [np.array([(row["time"], row[column]) for row in rows]).T for rows in tables]
            band(
                axes,
                [(time, values) for time, values in curves],
                marker="o",
                markersize=3,
                label=label,
            )
    dimension = groups[0][0].case.grid.dimension
    counts = ["domains", "euler_characteristic"] + ["interface_area"] * (dimension == 1)
    for axes, (column, name) in zip(grid, _COLUMNS.items(), strict=True):
        axes.set(
            xlabel="$t$",
            ylabel=name.format(**_WORDS[dimension]),
            xscale="log" if 0 < 30 * axes.dataLim.x0 < axes.dataLim.x1 else "linear",
        )
        label_logarithmic_axes(axes)
        # With zero in the frame, a quantity that hardly changes also looks so.
        axes.update_datalim([(1, 0)], updatex=False)
        axes.autoscale_view(scalex=False)
        if column != "euler_characteristic":
            axes.set_ylim(bottom=0)
        if column in counts:
            _label_whole_numbers(axes)
    grid[0].set(ylim=(0, 1))
    grid[0].legend(fontsize=7, frameon=False)
    _histograms(sizes, volumes)
    sizes.set(xlabel=f"{_WORDS[dimension]['domain']} of a domain, at the last time", ylabel="count")
    return figure


def _histograms(axes: Axes, volumes: Sequence[Reals]) -> None:
    edges = np.linspace(0, np.concatenate(volumes).max(initial=0) or 1, 16)
    for each in volumes:
        axes.hist(each, edges.tolist(), histtype="step", linewidth=1.3)
    _label_whole_numbers(axes)


def _label_whole_numbers(axes: Axes) -> None:
    axes.yaxis.set_major_locator(
        MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )

"""The figure of a morphology study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures.canvas import band, labels, panels
from parnch.export.tables import Rows
from parnch.parameters import Reals

_COLUMNS = {
    "volume_fraction": "volume fraction",
    "interface_area": "interface area",
    "domains": "domains",
    "euler_characteristic": "Euler characteristic",
    "mean_domain_radius": "mean radius of a domain",
}


class Measured(NamedTuple):
    """A run's morphology: a row for each snapshot, and the domains' volumes in the last."""

    rows: Rows
    last_volumes: Reals


def morphology(groups: Sequence[Ensemble], measured: Mapping[Path, Measured]) -> Figure:
    """A start at t = 0 is left out where there is more, since noise would set the scales."""
    figure, (*grid, sizes) = panels(6, (3.1, 2.6))
    volumes = [
        np.concatenate([measured[run.path].last_volumes for run in group]) for group in groups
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
    for axes, name in zip(grid, _COLUMNS.values(), strict=True):
        axes.set(
            xlabel="$t$",
            ylabel=name,
            xscale="log" if 0 < 30 * axes.dataLim.x0 < axes.dataLim.x1 else "linear",
        )
    grid[0].set(ylim=(0, 1))
    grid[0].legend(fontsize=7, frameon=False)
    edges = np.histogram_bin_edges(np.concatenate(volumes), 15)
    for each in volumes:
        sizes.hist(each, edges.tolist(), histtype="step", linewidth=1.3)
    sizes.set(xlabel="volume of a domain, at the last time", ylabel="count")
    return figure

"""The figures of domains that are followed through the snapshots."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures.canvas import MOST_PANELS, labels, panels, single
from parnch.analysis.ripening import lifshitz_slyozov
from parnch.analysis.shape_study import ShapeStudy
from parnch.analysis.tracking import Change
from parnch.parameters import Reals

_LATE = 1 / 3  # The sizes are those of the snapshots from this share of the last time on.
_MARKS = {Change.BIRTH: "^", Change.SPLIT: "s", Change.MERGE: "o", Change.DEATH: "x"}


def radii(studies: Mapping[Path, ShapeStudy]) -> Figure:
    """A panel for each of the first few runs."""
    shown = list(studies.items())[:MOST_PANELS]
    figure, grid = panels(len(shown), (4.4, 3.4))
    for axes, (path, study) in zip(grid, shown, strict=True):
        _draw_radii(axes, study)
        if len(studies) > 1:
            axes.set_title(path.name, fontsize=8, parse_math=False)
    return figure


def _draw_radii(axes: Axes, study: ShapeStudy) -> None:
    """A start at t = 0 is left out where there is more, since it may be all noise."""
    tracks: dict[int, list[tuple[float, float]]] = {}
    for each in [each for each in study.snapshots if each.time > 0] or study.snapshots:
        for number, radius in zip(each.ids, each.radii.tolist(), strict=True):
            tracks.setdefault(number, []).append((each.time, radius))
    colours = colormaps["tab10"](np.array(list(tracks), dtype=int) % 10)
    axes.add_collection(LineCollection(list(tracks.values()), colors=colours, linewidths=0.9))
    if tracks:  # A domain that is seen only once has no line.
        times, last = np.transpose([each[-1] for each in tracks.values()])
        axes.scatter(times, last, s=4, c=colours)
    for change, mark in _MARKS.items():
        end = 0 if change in (Change.BIRTH, Change.SPLIT) else -1
        events = (each for each in study.events if each.event is change and each.since > 0)
        if places := [tracks[each.id][end] for each in events]:
            x, y = np.transpose(places)
            axes.plot(x, y, f"k{mark}", ms=3.5, fillstyle="none", mew=0.6, label=change.value)
    axes.autoscale_view()
    axes.set(xlabel="$t$", ylabel="radius of each domain", ylim=(0, None))
    if axes.lines:
        axes.legend(fontsize=7, frameon=False)


def sizes(groups: Sequence[Ensemble], studies: Mapping[Path, ShapeStudy]) -> Figure:
    """The late snapshots of each ensemble together, each scaled by its own mean radius."""
    figure, axes = single()
    for group, label in zip(groups, labels(groups), strict=True):
        scaled = [each for run in group for each in _scaled_radii(studies[run.path])]
        if scaled:
            together = np.concatenate(scaled)
            edges = np.linspace(0, max(2, together.max()), 17).tolist()
            text = f"{label}\n{len(together)} radii in {len(scaled)} snapshots"
            axes.hist(together, edges, density=True, histtype="step", linewidth=1.3, label=text)
    if (dimension := groups[0][0].case.grid.dimension) > 1:
        theory = f"Lifshitz and Slyozov, {dimension}D"
        axes.plot(*lifshitz_slyozov(dimension), "k--", linewidth=1, label=theory)
    axes.set(xlabel="radius / mean radius", ylabel="probability density", xlim=(0, None))
    axes.set_ylim(bottom=0)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7, frameon=False, loc="upper left")
    return figure


def _scaled_radii(study: ShapeStudy) -> Iterator[Reals]:
    """A domain that reaches around the box is no drop."""
    for each in study.snapshots:
        drops = each.radii[np.isfinite(each.centres).all(axis=1)]
        if each.time >= _LATE * study.snapshots[-1].time and len(drops) > 1:
            yield drops / drops.mean()

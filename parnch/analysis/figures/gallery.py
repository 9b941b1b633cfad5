"""Which figures suit which runs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from parnch.analysis.coarsening import Window, default_window
from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures import curves, fields, phases, surfaces
from parnch.analysis.figures.canvas import Progress, silent, some_times
from parnch.errors import InputError
from parnch.storage.results import Run


def gallery(
    groups: Sequence[Ensemble],
    times: Sequence[float],
    window: Window | None,
    progress: Progress = silent,
) -> dict[str, Callable[[], Figure]]:
    """How to draw each figure: overlaid curves for several runs, and for one its fields as well."""
    runs = [run for group in groups for run in group]
    if not all(len(run.diagnostics["time"]) > 1 for run in runs):
        raise InputError("a run has no results to plot yet. Let it run; `parnch info` shows it.")
    dimensions = {run.case.grid.dimension for run in runs}
    views = [
        list(views)
        for group in groups
        for views in zip(*(run.each_field() for run in group), strict=True)
    ]
    if not window and dimensions != {1}:
        with suppress(InputError):  # nothing has coarsened yet, so there is nothing to fit
            window = default_window([run for group in views for run in group])
    figures: dict[str, Callable[[], Figure]] = {
        "energy": partial(
            curves.history,
            [[_first_field(run) for run in group] for group in groups],
            "energy",
            window,
        ),
        "length": partial(curves.history, views, "length_scale", window),
    }
    for name in runs[0].case.further_columns:
        if all(name in run.diagnostics for run in runs):
            figures[f"average-{name}"] = partial(curves.average, groups, name)
    if not all(len(run.times) for run in runs):
        return figures

    for view in runs[0].each_derived() if len(runs) == 1 else ():
        figures[f"field-{view.field}"] = partial(_derived_field, view, times)
    figures["structure-factor"] = partial(curves.structure_factors, views, times)
    figures["structure-factor-scaled"] = partial(curves.scaled_structure_factors, views, times)
    if dimensions == {1}:
        figures["profiles"] = partial(
            curves.profiles, [[run] for group in views for run in group], times
        )
    elif len(runs) == 1:
        times = times or some_times(runs[0].times)
        own = runs[0].each_field()
        figures["fields"] = partial(fields.images, own, times)
        if own[1:]:
            figures["phases"] = partial(phases.coloured, own, times)
        if dimensions == {3}:
            figures["slices"] = partial(fields.orthogonal_slices, own, times[-1])
            figures["surfaces"] = partial(surfaces.surfaces, own, times, progress)
    return figures


def _derived_field(view: Run, times: Sequence[float]) -> Figure:
    """It has no phases, so its colours span the values that are drawn."""
    times = [time for time in times if time in view.times] or some_times(view.times)
    if view.case.grid.dimension == 1:
        return curves.profiles([[view]], times)
    drawn = np.array([view.snapshot(t, fields.plane_index(view.case.grid, 2)) for t in times])
    finite = drawn[np.isfinite(drawn)]
    view.phases = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    return fields.images([view], times)


def _first_field(run: Run) -> Run:
    """It says when the run separated. The energy is no field's, so the view does not name it."""
    view = copy(run.each_field()[0])
    view.phases, view.field = view.phases, None
    return view

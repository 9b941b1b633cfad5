"""Which figures suit which runs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from matplotlib.figure import Figure

from parnch.analysis.coarsening import Window, default_window
from parnch.analysis.ensembles import Ensemble
from parnch.analysis.figures import curves, fields
from parnch.analysis.figures.canvas import Progress, silent, some_times
from parnch.errors import InputError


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
    if not window and dimensions != {1}:
        with suppress(InputError):  # nothing has coarsened yet, so there is nothing to fit
            window = default_window(runs)
    figures: dict[str, Callable[[], Figure]] = {
        "energy": partial(curves.history, groups, "energy", window),
        "length": partial(curves.history, groups, "length_scale", window),
    }
    if not all(len(run.times) for run in runs):
        return figures

    figures["structure-factor"] = partial(curves.structure_factors, groups, times)
    figures["structure-factor-scaled"] = partial(curves.scaled_structure_factors, groups, times)
    if dimensions == {1}:
        figures["profiles"] = partial(curves.profiles, [[run] for run in runs], times)
    elif len(runs) == 1:
        times = times or some_times(runs[0].times)
        figures["fields"] = partial(fields.images, runs[0], times)
        if dimensions == {3}:
            figures["slices"] = partial(fields.orthogonal_slices, runs[0], times[-1])
            figures["surfaces"] = partial(fields.surfaces, runs[0], times, progress)
    return figures

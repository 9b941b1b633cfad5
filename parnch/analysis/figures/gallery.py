"""Which figures suit which runs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from parnch.analysis.coarsening import Window, default_window
from parnch.analysis.figures import curves, fields
from parnch.errors import InputError
from parnch.storage.results import Run

MOST_PANELS = 6


def gallery(
    runs: Sequence[Run], times: Sequence[float], window: Window | None
) -> Iterator[tuple[str, Figure]]:
    """Named figures: overlaid curves for several runs, and for one run its fields as well."""
    if not all(len(run.diagnostics["time"]) > 1 for run in runs):
        raise InputError("a run has no results to plot yet. Let it run; `parnch info` shows it.")
    dimensions = {run.case.grid.dimension for run in runs}
    if not window and dimensions != {1}:
        with suppress(InputError):  # nothing has coarsened yet, so there is nothing to fit
            window = default_window(runs)
    yield "energy", curves.history(runs, "energy", window)
    yield "length", curves.history(runs, "length_scale", window)
    if not all(len(run.times) for run in runs):
        return

    run = runs[0]
    if len(runs) == 1 and not times:
        picks = np.linspace(0, len(run.times) - 1, min(len(run.times), MOST_PANELS))
        times = run.times[picks.round().astype(int)].tolist()
    yield "structure-factor", curves.structure_factors(runs, times)
    if dimensions == {1}:
        yield "profiles", curves.profiles(runs, times)
    elif len(runs) == 1:
        yield "fields", fields.images(run, times)
        if dimensions == {3}:
            yield "slices", fields.orthogonal_slices(run, times[-1])
            yield "surfaces", fields.surfaces(run, times)

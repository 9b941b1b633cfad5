"""A run's snapshots as a movie."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from parnch.analysis.figures.canvas import Progress, silent, single, some_times
from parnch.analysis.figures.fields import draw_lines, draw_plane, set_title
from parnch.analysis.figures.phases import Palette
from parnch.analysis.figures.surfaces import draw_surface
from parnch.errors import ParnchError
from parnch.storage.results import Run

_DPI = 100


def movie(run: Run, times: Sequence[float], path: Path, progress: Progress = silent) -> Path:
    """One frame for each time, as GIF or MP4."""
    from matplotlib import animation

    gif = path.suffix == ".gif"
    if not gif and not animation.FFMpegWriter.isAvailable():
        raise ParnchError("an MP4 movie needs ffmpeg. Install it, or use --movie gif.")
    writer = animation.PillowWriter(fps=5) if gif else animation.FFMpegWriter(fps=10)
    draw = _painter(run.each_field(), times)
    figure, axes = single(5, 5)
    path.parent.mkdir(parents=True, exist_ok=True)
    with writer.saving(figure, str(path), dpi=_DPI):
        for i, time in enumerate(times):
            progress(i, len(times))
            axes.clear()
            draw(axes, time)
            set_title(axes, time)
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the frames would jitter
    return path


def _painter(fields: list[Run], times: Sequence[float]) -> Callable[[Axes, float], object]:
    """Several fields are drawn as curves in 1D, and otherwise by the colours of their phases."""
    dimension = fields[0].case.grid.dimension
    if dimension == 1:
        return lambda axes, time: draw_lines(axes, fields, time)
    if fields[1:]:
        return Palette(fields, some_times(np.array(times))).draw
    draw = draw_plane if dimension == 2 else partial(draw_surface, pixels=5 * _DPI)
    return lambda axes, time: draw(axes, fields[0], time)

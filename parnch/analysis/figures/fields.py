"""Pictures of the field. Only the points that are drawn are read from a snapshot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D, Bbox

from parnch.analysis.figures.canvas import DPI, Margins, Progress, picture_panels, silent, single
from parnch.analysis.figures.rays import Sight, Volume, look_at_zero
from parnch.case.schema import Case
from parnch.errors import ParnchError
from parnch.grid.box import AXES
from parnch.parameters import Index, Reals
from parnch.storage.results import Run

MOST_PIXELS = 1024  # along an axis of an image
MOST_VOXELS = 128  # along an axis under a surface
_SIDES = np.array([[0.93, 0.55, 0.25], [0.25, 0.52, 0.80]])  # facing high u, and low u
_MOVIE_DPI = 100
_MOST_TICKS = 4
_BAR = 1.2  # inches, for a colour bar and its labels


def _direction(elevation: float, azimuth: float) -> Reals:
    up, around = np.radians([elevation, azimuth])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


_TOWARDS_VIEWER, _LIGHT = _direction(24, -56), _direction(49, -81)
_PICTURE = np.column_stack([_direction(0, -56 + 90), _direction(24 + 90, -56)])
"""Takes a point of the box to its place in the picture."""


@dataclass(frozen=True)
class Still:
    """A field in memory, to be drawn as a run's snapshot is."""

    case: Case
    u: Reals

    def snapshot(self, time: float, index: Index = ()) -> Reals:
        return self.u[index]


def overview(still: Still, time: float) -> Figure:
    """The profile in 1D, the image in 2D, and three slices in 3D."""
    if still.case.grid.dimension == 3:
        return orthogonal_slices(still, time)
    figure, axes = single(4.6, 3.8)
    if still.case.grid.dimension == 1:
        _draw_line(axes, still, time)
    else:
        figure.colorbar(_draw_plane(axes, still, time), shrink=0.8, label="$u$")
    _set_title(axes, time)
    return figure


def images(run: Run, times: Sequence[float]) -> Figure:
    """The field at each time; in 3D, its middle plane in z."""
    width, height = run.case.grid.size[:2]
    shape = float(np.clip(height / width, 0.4, 1))
    figure, grid = picture_panels(len(times), (2.3, 2.3 * shape), Margins(0.9, _BAR, 0.55, 0.2))
    for axes, time in zip(grid, times, strict=True):
        image = _draw_plane(axes, run, time, normal=2)
        _set_title(axes, time)
        axes.label_outer()
    _add_colour_bar(figure, image)
    return figure


def orthogonal_slices(run: Run | Still, time: float) -> Figure:
    """The three planes through the middle of a 3D field."""
    figure, grid = picture_panels(3, (2.3, 2.3), Margins(0.9, _BAR, 0.55, 0.9))
    for axes, normal in zip(grid, (2, 1, 0), strict=True):
        image = _draw_plane(axes, run, time, normal)
        size = run.case.grid.size[normal]
        position = run.case.grid.coordinates(normal)[run.case.grid.points[normal] // 2]
        position = round(position / size, 9) * size + 0
        _set_title(axes, time, f"${AXES[normal]}$ = {position:.3g}, ")
    _add_colour_bar(figure, image)
    return figure


def surfaces(run: Run, times: Sequence[float], progress: Progress = silent) -> Figure:
    """The surface midway between the phases, u = 0 for the usual potentials."""
    side = 5.0 if len(times) == 1 else 2.7
    figure, grid = picture_panels(len(times), (side, side), Margins(0.1, 0.1, 0.05, 0.1))
    for i, (axes, time) in enumerate(zip(grid, times, strict=True)):
        progress(i, len(times))
        _draw_surface(axes, run, time, round(0.9 * side * DPI))
        _set_title(axes, time)
    return figure


def movie(run: Run, times: Sequence[float], path: Path, progress: Progress = silent) -> Path:
    """One frame for each time, as GIF or MP4."""
    from matplotlib import animation

    gif = path.suffix == ".gif"
    if not gif and not animation.FFMpegWriter.isAvailable():
        raise ParnchError("an MP4 movie needs ffmpeg. Install it, or use --movie gif.")
    writer = animation.PillowWriter(fps=5) if gif else animation.FFMpegWriter(fps=10)
    draw_surface = partial(_draw_surface, pixels=5 * _MOVIE_DPI)
    draw = (_draw_line, _draw_plane, draw_surface)[run.case.grid.dimension - 1]
    figure, axes = single(5, 5)
    path.parent.mkdir(parents=True, exist_ok=True)
    with writer.saving(figure, str(path), dpi=_MOVIE_DPI):
        for i, time in enumerate(times):
            progress(i, len(times))
            axes.clear()
            draw(axes, run, time)
            _set_title(axes, time)
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the frames would jitter
    return path


def _add_colour_bar(figure: Figure, image: AxesImage) -> None:
    width, panels = (
        figure.get_figwidth(),
        Bbox.union([each.get_position(original=True) for each in figure.axes]),
    )
    place = 1 - (_BAR - 0.2) / width, panels.y0, 0.12 / width, panels.height
    figure.colorbar(image, figure.add_axes(place), label="$u$", ticks=MaxNLocator(_MOST_TICKS))


def _set_title(axes: Axes, time: float, place: str = "") -> None:
    """Told where it goes, matplotlib need not measure every tick to find room for it."""
    axes.set_title(f"{place}$t$ = {time:.5g}", y=1)


def _draw_line(axes: Axes, run: Run | Still, time: float) -> None:
    low, high = run.case.potential.phases
    margin = 0.1 * (high - low)
    axes.plot(run.case.grid.coordinates(0), run.snapshot(time))
    axes.set(xlabel="$x$", ylabel="$u$", ylim=(low - margin, high + margin))


def _draw_plane(axes: Axes, run: Run | Still, time: float, normal: int = 2) -> AxesImage:
    grid = run.case.grid
    strides = [math.ceil(n / MOST_PIXELS) for n in grid.points]
    index = [
        grid.points[axis] // 2 if axis == normal else slice(None, None, strides[axis])
        for axis in reversed(range(grid.dimension))
    ]
    across, up = (axis for axis in range(3) if axis != normal)
    edges = []
    for axis in (across, up):
        drawn, half = (
            grid.coordinates(axis)[:: strides[axis]],
            strides[axis] * grid.spacing[axis] / 2,
        )
        edges += [drawn[0] - half, drawn[-1] + half]
    low, high = run.case.potential.phases
    axes.set(xlabel=f"${AXES[across]}$", ylabel=f"${AXES[up]}$")
    axes.locator_params(nbins=_MOST_TICKS)
    values = run.snapshot(time, tuple(index))
    left, right, bottom, top = edges
    extent = left, right, bottom, top
    return axes.imshow(values, "RdBu_r", vmin=low, vmax=high, origin="lower", extent=extent)


def _draw_surface(axes: Axes, run: Run, time: float, pixels: int) -> None:
    """`pixels` is about how many the panel has along its longer side."""
    grid, level = run.case.grid, run.case.potential.middle
    strides = np.ceil(np.array(grid.points) / MOST_VOXELS).astype(int)
    values = run.snapshot(time, tuple(slice(None, None, n) for n in strides[::-1])).T - level
    for axis, wall in enumerate(grid.walls):  # the periodic or the mirror image closes the box
        widths = [(int(wall), 1) if each == axis else (0, 0) for each in range(3)]
        values = np.pad(values, widths, "edge" if wall else "wrap")
    # Rays work in single precision, so both the box and u are scaled to about 1.
    size, spacing = np.divide(grid.size, max(grid.size)), strides * grid.spacing / max(grid.size)
    corners = np.array(list(np.ndindex(2, 2, 2))) * size
    (left, bottom), (right, top) = (end(corners @ _PICTURE, axis=0) for end in (np.min, np.max))
    if values.min() < 0 < values.max():
        volume = Volume(values / np.ptp(values), -spacing * grid.walls / 2, spacing, size)
        pixel = max(right - left, top - bottom) / pixels
        sight = look_at_zero(volume, _TOWARDS_VIEWER, pixel)
        # Pixel [i, j] of an image lies at (j, i).
        placing = Affine2D.from_values(*np.ravel([*sight.steps[::-1], sight.corner] @ _PICTURE))
        axes.imshow(
            _shaded(sight), transform=placing + axes.transData, interpolation="bilinear", zorder=2
        )
    _draw_box(axes, size)
    margin = 0.02 * max(right - left, top - bottom)
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect=1)
    axes.set_axis_off()


def _shaded(sight: Sight) -> np.ndarray:
    """RGBA, by which side of the surface shows and by a light above the viewer's left shoulder."""
    lengths = np.sqrt(np.einsum("ij,ij->i", sight.gradients, sight.gradients)) + 1e-30
    faces_low = sight.gradients @ _TOWARDS_VIEWER < 0
    light = np.clip(np.where(faces_low, -1, 1) * (sight.gradients @ _LIGHT) / lengths, 0, 1)
    levels = np.linspace(0, 1, 1024)[:, None]
    shades = np.minimum(_SIDES[:, None] * (0.35 + 0.65 * levels) + 0.2 * levels**20, 1)
    palette = np.pad(255 * shades, [(0, 0), (0, 0), (0, 1)], constant_values=255).astype(np.uint8)
    # Each colour is moved as one word. Where there is no surface, it is a transparent white.
    words = np.full(sight.is_met.shape, np.array([255, 255, 255, 0], np.uint8).view(np.uint32)[0])
    words[sight.is_met] = palette.view(np.uint32).take(
        (1024 * faces_low + 1023 * light).astype(int)
    )
    return words[..., None].view(np.uint8)


def _draw_box(axes: Axes, size: np.ndarray) -> None:
    hidden_corner = _TOWARDS_VIEWER < 0
    for corner in np.ndindex(2, 2, 2):
        for axis in np.flatnonzero(np.array(corner) == 0):
            ends = np.array([corner, corner], dtype=bool)
            ends[1, axis] = True
            behind = (ends == hidden_corner).all(axis=1).any()
            axes.plot(*(ends * size @ _PICTURE).T, color="0.3", lw=0.6, zorder=1 if behind else 3)

"""Pictures of the field. Only the points that are drawn are read from a snapshot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import animation
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from skimage.measure import marching_cubes

from parnch.analysis.figures.canvas import panels, single
from parnch.case.schema import Case
from parnch.errors import ParnchError
from parnch.grid.box import AXES
from parnch.parameters import Reals
from parnch.storage.results import Run

MOST_PIXELS = 1024  # along an axis of an image
MOST_VOXELS = 128  # along an axis under a surface
_SIDES = np.array([[0.93, 0.55, 0.25], [0.25, 0.52, 0.80]])  # facing high u, and low u
_ELEVATION, _AZIMUTH = 24, -56


@dataclass(frozen=True)
class Still:
    """A field in memory, to be drawn as a run's snapshot is."""

    case: Case
    u: Reals

    def snapshot(self, time: float, index: Any = ()) -> Reals:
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
    axes.set_title(f"$t = {time:.5g}$")
    return figure


def images(run: Run, times: Sequence[float]) -> Figure:
    """The field at each time; in 3D, its middle plane in z."""
    figure, grid = panels(len(times), (2.6, 2.8))
    for axes, time in zip(grid, times, strict=True):
        image = _draw_plane(axes, run, time, normal=2)
        axes.set_title(f"$t = {time:.5g}$")
        axes.label_outer()
    figure.colorbar(image, ax=grid, shrink=0.8, aspect=30, label="$u$")
    return figure


def orthogonal_slices(run: Run | Still, time: float) -> Figure:
    figure, grid = panels(3, (3.0, 2.9))
    for axes, normal in zip(grid, (2, 1, 0), strict=True):
        image = _draw_plane(axes, run, time, normal)
        size = run.case.grid.size[normal]
        position = run.case.grid.coordinates(normal)[run.case.grid.points[normal] // 2]
        position = round(position / size, 9) * size + 0
        axes.set_title(f"${AXES[normal]} = {position:.3g}$, $t = {time:.5g}$")
    figure.colorbar(image, ax=grid, shrink=0.8, label="$u$")
    return figure


def surfaces(run: Run, times: Sequence[float]) -> Figure:
    """The surface midway between the phases, u = 0 for the usual potentials."""
    size = (5.0, 5.4) if len(times) == 1 else (2.8, 3.0)
    figure, grid = panels(len(times), size, projection="3d", computed_zorder=False)
    for axes, time in zip(grid, times, strict=True):
        _draw_surface(axes, run, time)
        axes.set_title(f"$t = {time:.5g}$")
    return figure


def movie(run: Run, times: Sequence[float], path: Path) -> Path:
    """One frame for each time, as GIF or MP4."""
    gif = path.suffix == ".gif"
    if not gif and not animation.FFMpegWriter.isAvailable():
        raise ParnchError("an MP4 movie needs ffmpeg. Install it, or use --movie gif.")
    writer = animation.PillowWriter(fps=5) if gif else animation.FFMpegWriter(fps=10)
    dimension = run.case.grid.dimension
    figure, axes = single(5, 5)
    if dimension == 3:
        axes.remove()
        axes = figure.add_subplot(projection="3d", computed_zorder=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with writer.saving(figure, str(path), dpi=100):
        for time in times:
            axes.clear()
            (_draw_line, _draw_plane, _draw_surface)[dimension - 1](axes, run, time)
            axes.set_title(f"$t = {time:.5g}$")
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the frames would jitter
    return path


def _draw_line(axes: Any, run: Run | Still, time: float) -> None:
    low, high = run.case.potential.phases
    margin = 0.1 * (high - low)
    axes.plot(run.case.grid.coordinates(0), run.snapshot(time))
    axes.set(xlabel="$x$", ylabel="$u$", ylim=(low - margin, high + margin))


def _draw_plane(axes: Any, run: Run | Still, time: float, normal: int = 2) -> Any:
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
    values = run.snapshot(time, tuple(index))
    return axes.imshow(values, "RdBu_r", vmin=low, vmax=high, origin="lower", extent=edges)


def _draw_surface(axes: Any, run: Run, time: float) -> None:
    grid, level = run.case.grid, run.case.potential.middle
    strides = np.ceil(np.array(grid.points) / MOST_VOXELS).astype(int)
    values = run.snapshot(time, tuple(slice(None, None, n) for n in strides[::-1])).T
    for axis, wall in enumerate(grid.walls):  # the periodic or the mirror image closes the box
        widths = [(int(wall), 1) if each == axis else (0, 0) for each in range(3)]
        values = np.pad(values, widths, "edge" if wall else "wrap")
    # Marching cubes works in single precision, so both the box and u are scaled to about 1.
    low, high = np.zeros(3), np.divide(grid.size, max(grid.size))
    if values.min() < level < values.max():
        spacing = tuple(strides * grid.spacing / max(grid.size))
        values = (values - level) / np.ptp(values)
        vertices, faces, normals, _ = marching_cubes(values, 0, spacing=spacing)
        colours = _shaded(normals[faces].mean(axis=1) / spacing)
        triangles = np.clip(vertices - np.multiply(spacing, grid.walls) / 2, low, high)[faces]
        mesh = Poly3DCollection(triangles, facecolors=colours, edgecolors=colours, linewidths=0.2)
        mesh.set(rasterized=True, zorder=2)
        axes.add_collection3d(mesh)
    _draw_box(axes, low, high)


def _shaded(normals: np.ndarray) -> np.ndarray:
    """Colours of triangles, by which side shows and by a light above the viewer's left shoulder."""
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    facing = normals @ _direction(_ELEVATION, _AZIMUTH) > 0
    towards = np.where(facing[:, None], normals, -normals)
    light = np.clip(towards @ _direction(_ELEVATION + 25, _AZIMUTH - 25), 0, 1)[:, None]
    return np.clip(_SIDES[facing.astype(int)] * (0.35 + 0.65 * light) + 0.2 * light**20, 0, 1)


def _direction(elevation: float, azimuth: float) -> np.ndarray:
    up, around = np.radians([elevation, azimuth])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def _draw_box(axes: Any, low: np.ndarray, high: np.ndarray) -> None:
    hidden_corner = _direction(_ELEVATION, _AZIMUTH) < 0
    for corner in np.ndindex(2, 2, 2):
        for axis in np.flatnonzero(np.array(corner) == 0):
            ends = np.array([corner, corner], dtype=bool)
            ends[1, axis] = True
            behind = (ends == hidden_corner).all(axis=1).any()
            axes.plot(*np.where(ends, high, low).T, color="0.3", lw=0.6, zorder=1 if behind else 3)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=1.08 if high.min() > 0.7 else 0.92)
    axes.set_proj_type("ortho")
    axes.view_init(_ELEVATION, _AZIMUTH)
    axes.set_axis_off()

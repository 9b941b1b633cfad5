"""Pictures of fields in a plane. Only the points that are drawn are read from a snapshot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from parnch.analysis.figures.canvas import (
    SOLID,
    Margins,
    field_label,
    picture_panels,
    shade_solid,
    single,
)
from parnch.case.schema import Case
from parnch.grid.box import AXES, Grid
from parnch.parameters import Index, Reals
from parnch.setup.loading import setup_of
from parnch.storage.results import Run

MOST_PIXELS = 1024  # along an axis of an image
_MOST_TICKS = 4
_MOST_ROWS = 6  # More fields than this are drawn only at the last time.
_STREAM = "#ffd54a"  # It shows on both of the dark colours of the phases.
_BAR = 1.2  # inches, for a colour bar and its labels


@dataclass(frozen=True)
class Still:
    """A field in memory, to be drawn as a run's snapshot is."""

    case: Case
    u: Reals
    field: str | None = None
    velocity: Reals | None = None

    @property
    def phases(self) -> tuple[float, float]:
        if setup_of(self.case).has_phases_of_potential:
            return self.case.potential.phases
        return float(np.nanmin(self.u)), float(np.nanmax(self.u))

    def snapshot(self, time: float, index: Index = (), *, field: str | None = None) -> Reals:
        """A `field` that is named is a component of the velocity."""
        if field and self.velocity is not None:
            return self.velocity[self.case.velocity_names.index(field)][index]
        return self.u[index]


Fields = Sequence[Run | Still]


def overview(stills: Sequence[Still], time: float) -> Figure:
    """The profiles in 1D, the images in 2D, and three slices of each field in 3D."""
    dimension = stills[0].case.grid.dimension
    if dimension == 3:
        return orthogonal_slices(stills, time)
    if dimension == 2 and stills[1:]:
        return images(stills, [time])
    figure, axes = single(4.6, 3.8)
    if dimension == 1:
        draw_lines(axes, stills, time)
    else:
        figure.colorbar(
            draw_plane(axes, stills[0], time), shrink=0.8, label=field_label(stills[0].field)
        )
    set_title(axes, time)
    return figure


def images(fields: Fields, times: Sequence[float]) -> Figure:
    """Each field at each time; in 3D, its middle plane in z. Several fields have a row each."""
    size = panel_size(fields[0].case.grid)
    if fields[1:] and (len(times) == 1 or len(fields) > _MOST_ROWS):
        figure, grid = picture_panels(len(fields), size, Margins(0.9, _BAR, 0.55, _BAR))
        for axes, field in zip(grid, fields, strict=True):
            _add_colour_bar(figure, [axes], draw_plane(axes, field, times[-1]), field)
            set_title(axes, times[-1], f"{field.field}, ")
            axes.label_outer()
        return figure
    columns = len(times) if fields[1:] else None
    figure, grid = picture_panels(
        len(fields) * len(times), size, Margins(0.9, _BAR, 0.55, 0.2), columns
    )
    for i, field in enumerate(fields):
        row = grid[i * len(times) : (i + 1) * len(times)]
        for axes, time in zip(row, times, strict=True):
            image = draw_plane(axes, field, time)
            set_title(axes, time, f"{field.field}, " if field.field else "")
            axes.label_outer()
        _add_colour_bar(figure, row, image, field)
    return figure


def orthogonal_slices(fields: Fields, time: float) -> Figure:
    """The three planes through the middle of each of the first few fields in 3D."""
    fields, box = fields[:_MOST_ROWS], fields[0].case.grid
    figure, grid = picture_panels(3 * len(fields), (2.3, 2.3), Margins(0.9, _BAR, 0.55, 0.9), 3)
    for i, field in enumerate(fields):
        for axes, normal in zip(row := grid[3 * i : 3 * i + 3], (2, 1, 0), strict=True):
            image, size = draw_plane(axes, field, time, normal), box.size[normal]
            position = round(box.coordinates(normal)[box.points[normal] // 2] / size, 9) * size + 0
            set_title(axes, time, f"${AXES[normal]}$ = {position:.3g}, ")
            if field is not fields[-1]:
                axes.set(xlabel="", xticklabels=[])
        _add_colour_bar(figure, row, image, field)
    return figure


def panel_size(grid: Grid) -> tuple[float, float]:
    """In inches, for a picture of the plane of x and y."""
    return 2.3, 2.3 * float(np.clip(grid.size[1] / grid.size[0], 0.4, 1))


def set_title(axes: Axes, time: float, place: str = "") -> None:
    """Told where it goes, matplotlib need not measure every tick to find room for it."""
    axes.set_title(f"{place}$t$ = {time:.5g}", y=1)


def draw_lines(axes: Axes, fields: Fields, time: float) -> None:
    """The profile of each field in 1D."""
    low, high = min(each.phases[0] for each in fields), max(each.phases[1] for each in fields)
    margin = 0.1 * (high - low or abs(high) or 1)
    for each in fields:
        axes.plot(each.case.grid.coordinates(0), each.snapshot(time), label=each.field)
    shade_solid(axes, fields[0].case.grid, fields[0].snapshot(time))
    axes.set(
        xlabel="$x$",
        ylabel="" if fields[1:] else field_label(fields[0].field),
        ylim=(low - margin, high + margin),
    )
    if fields[1:]:
        axes.legend(fontsize=8, loc="upper right")


def draw_plane(axes: Axes, run: Run | Still, time: float, normal: int = 2) -> AxesImage:
    """The middle plane across an axis."""
    grid, (low, high) = run.case.grid, run.phases
    values, extent = run.snapshot(time, plane_index(grid, normal)), frame_plane(axes, grid, normal)
    colours = colormaps["RdBu_r"].with_extremes(bad=SOLID)
    image = axes.imshow(values, colours, vmin=low, vmax=high, origin="lower", extent=extent)
    draw_streamlines(axes, run, time, normal)
    return image


def draw_streamlines(axes: Axes, run: Run | Still, time: float, normal: int = 2) -> None:
    """Those of any flow, within the middle plane. Their width grows with the speed."""
    grid, names = run.case.grid, run.case.velocity_names
    within = [axis for axis in range(len(names)) if axis != normal]
    v = np.array([run.snapshot(time, plane_index(grid, normal), field=names[a]) for a in within])
    if not v.any():
        return
    across, up = v.astype(float) / np.abs(v).max()
    x, y = (grid.coordinates(axis)[:: _stride(grid, axis)] for axis in within)
    limits, sides = (axes.get_xlim(), axes.get_ylim()), np.array([np.ptp(x), np.ptp(y)])
    density = tuple(np.maximum(0.9 * sides / sides.max(), 0.3))
    widths = 0.15 + 0.85 * np.hypot(across, up)
    axes.streamplot(
        x, y, across, up, density=cast(Any, density), linewidth=widths, color=_STREAM, arrowsize=0.5
    )
    axes.set(xlim=limits[0], ylim=limits[1])


def plane_index(grid: Grid, normal: int, layer: int | None = None) -> tuple[int | slice, ...]:
    """The points that are drawn of one `layer` across an axis, by default the middle one."""
    return tuple(
        slice(None, None, _stride(grid, axis))
        if axis != normal
        else grid.points[axis] // 2
        if layer is None
        else layer
        for axis in reversed(range(grid.dimension))
    )


def frame_plane(axes: Axes, grid: Grid, normal: int = 2) -> tuple[float, float, float, float]:
    """Label the axes of a plane, and give the extent of its image."""
    across, up = (axis for axis in range(3) if axis != normal)
    edges = []
    for axis in (across, up):
        stride = _stride(grid, axis)
        drawn, half = grid.coordinates(axis)[::stride], stride * grid.spacing[axis] / 2
        edges += [drawn[0] - half, drawn[-1] + half]
    axes.set(xlabel=f"${AXES[across]}$", ylabel=f"${AXES[up]}$")
    axes.locator_params(nbins=_MOST_TICKS)
    axes.locator_params(
        "x", prune="upper"
    )  # A label at the very edge would run into the next panel.
    left, right, bottom, top = edges
    return left, right, bottom, top


def _stride(grid: Grid, axis: int) -> int:
    return math.ceil(grid.points[axis] / MOST_PIXELS)


def _add_colour_bar(
    figure: Figure, panels: Sequence[Axes], image: AxesImage, field: Run | Still
) -> None:
    """To the right of some panels."""
    box = Bbox.union([each.get_position(original=True) for each in panels])
    place = box.x1 + 0.15 / figure.get_figwidth(), box.y0, 0.12 / figure.get_figwidth(), box.height
    figure.colorbar(
        image,
        figure.add_axes(place),
        label=field_label(field.field),
        ticks=MaxNLocator(_MOST_TICKS),
    )

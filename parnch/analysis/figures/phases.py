"""One picture of several fields, in which each phase has a colour.

A phase is a composition that fills some of the box: a cluster among the points where the fields are
flat. So it needs no knowledge of the free energy, and there may be more phases than fields.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from parnch.analysis.figures.box_view import PICTURE, TOWARDS_VIEWER, draw_box
from parnch.analysis.figures.canvas import Margins, picture_panels
from parnch.analysis.figures.fields import frame_plane, panel_size, plane_index, set_title
from parnch.parameters import Reals
from parnch.storage.results import Run

# The first seven are Okabe and Ito's, which the colour-blind can tell apart.
_NAMES = """#0072b2 #e69f00 #009e73 #cc79a7 #56b4e9 #d55e00 #f0e442
#555555 #8c564b #9467bd #bbbbbb #17becf"""
_COLOURS = to_rgba_array(_NAMES.split())[:, :3]
_APART = 0.35  # Two phases differ by this share of the range of some field.
_FLAT = 0.2  # In a phase, the fields change by less than this share of their steepest.
_MOST_POINTS = 20_000
_SHADES = (0.72, 0.86, 1.0)  # These are for the faces across x, y and z.
_LEGEND = 2.3  # inches


def coloured(fields: Sequence[Run], times: Sequence[float]) -> Figure:
    """At each time: the plane in 2D, and three faces of the box in 3D."""
    grid, palette = fields[0].case.grid, Palette(fields, times[-1])
    size, margins = panel_size(grid), Margins(0.9, _LEGEND, 0.55, 0.2)
    if grid.dimension == 3:
        size, margins = (2.7, 2.7), Margins(0.1, _LEGEND, 0.05, 0.1)
    figure, panels = picture_panels(len(times), size, margins)
    for axes, time in zip(panels, times, strict=True):
        palette.draw(axes, time)
        set_title(axes, time)
        axes.label_outer()
    patches = [
        Patch(color=colour, label=label)
        for colour, label in zip(_COLOURS, palette.labels(), strict=False)
    ]
    left = 1 - (_LEGEND - 0.1) / figure.get_figwidth()
    figure.legend(
        handles=patches, loc="center left", bbox_to_anchor=(left, 0.5), frameon=False, fontsize=8
    )
    return figure


class Palette:
    """The phases that some fields have at a time."""

    def __init__(self, fields: Sequence[Run], time: float) -> None:
        self._fields, self._grid = fields, fields[0].case.grid
        ends = np.array([each.phases for each in fields])
        self._low, self._range = (
            ends[:, 0],
            np.where(np.ptp(ends, axis=1) > 0, np.ptp(ends, axis=1), 1),
        )
        # In 3D, each plane comes with its neighbour, which shows how the fields change along z.
        firsts = np.linspace(0, self._grid.points[-1] - 2, 6 if self._grid.dimension == 3 else 1)
        pairs = [[self._plane(time, 2, int(z) + up) for up in (0, 1)] for z in firsts]
        self._centres = _clusters(np.array(pairs))

    def labels(self) -> list[str]:
        """For each phase, the values of the three fields that it has most of."""
        found = []
        for centre in self._centres:
            values, most = self._low + centre * self._range, sorted(np.argsort(-centre)[:3])
            values = np.where(np.abs(values) > 1e-3 * self._range, values, 0)
            found.append(", ".join(f"{self._fields[i].field} = {values[i]:.2g}" for i in most))
        return found

    def draw(self, axes: Axes, time: float) -> None:
        grid = self._grid
        if grid.dimension == 2:
            axes.imshow(
                self._colours(self._plane(time, 2, None)),
                origin="lower",
                extent=frame_plane(axes, grid),
            )
            return
        size = np.divide(grid.size, max(grid.size))
        for normal, is_far in enumerate(TOWARDS_VIEWER > 0):
            sides = np.delete(np.diag(size), normal, axis=0)
            placing = Affine2D.from_values(
                *np.ravel([*sides, np.diag(size)[normal] * is_far] @ PICTURE)
            )
            colours = _SHADES[normal] * self._colours(
                self._plane(time, normal, -1 if is_far else 0)
            )
            # Outside its face, an image is left transparent only if it has an alpha channel.
            opaque = np.dstack([colours, np.ones(colours.shape[:2])])
            axes.imshow(
                opaque,
                origin="lower",
                extent=(0, 1, 0, 1),
                transform=placing + axes.transData,
                interpolation="bilinear",
                zorder=2,
            )
        draw_box(axes, size)

    def _plane(self, time: float, normal: int, layer: int | None) -> Reals:
        """[row, column, field], each as a share of its range."""
        index = plane_index(self._grid, normal, layer)
        return (
            np.dstack([each.snapshot(time, index) for each in self._fields]) - self._low
        ) / self._range

    def _colours(self, plane: Reals) -> Reals:
        """That of the nearest phase, which blends into the next across an interface."""
        distances = np.dstack([((plane - centre) ** 2).sum(axis=-1) for centre in self._centres])
        weights = 1 / (distances + 1e-6) ** 2
        return np.clip(
            weights / weights.sum(axis=-1, keepdims=True) @ _COLOURS[: len(self._centres)], 0, 1
        )


def _clusters(pairs: Reals) -> Reals:
    """[phase, field], from planes [pair, which of the two, row, column, field].

    The flattest point that is far from all the phases so far founds the next.
    """
    slopes = np.abs(np.gradient(pairs, axis=(1, 2, 3))).max(axis=(0, -1))[:, 0].ravel()
    points = pairs[:, 0].reshape(-1, pairs.shape[-1])
    flat = np.argsort(slopes)[: max(np.count_nonzero(slopes <= _FLAT * slopes.max()), 1)]
    points, centres = points[flat[:: 1 + len(flat) // _MOST_POINTS]], list[Reals]()
    least = (
        len(points) / 500
    )  # Fewer points than this are a triple junction, or the last of a drop.
    while len(points) and len(centres) < len(_COLOURS):
        is_near = np.abs(points - points[0]).max(axis=1) < _APART
        centre = np.median(points[is_near], axis=0)
        is_near |= np.abs(points - centre).max(axis=1) < _APART
        if np.count_nonzero(is_near) >= least:
            centres.append(centre)
        points = points[~is_near]
    # The order, and so the colours, go by the field that each has most of.
    return np.array(
        sorted(centres or [pairs[0, 0, 0, 0]], key=lambda c: (c.max() < 0.5, c.argmax(), *-c))
    )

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
    grid, palette = fields[0].case.grid, Palette(fields, times)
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
    """The phases that some fields have at any of some times."""

    def __init__(self, fields: Sequence[Run], times: Sequence[float]) -> None:
        self._fields, self._grid = fields, fields[0].case.grid
        self._low, high = np.array([each.phases for each in fields]).T
        self._range = np.where(high > self._low, high - self._low, 1)
        # In 3D, each plane comes with its neighbour, which shows how the fields change along z.
        firsts = np.linspace(0, self._grid.points[-1] - 2, 6 if self._grid.dimension == 3 else 1)
        centres: list[Reals] = []
        for time in reversed(times):  # The latest phases are the purest.
            pairs = [[self._plane(time, 2, int(z) + up) for up in (0, 1)] for z in firsts]
            points = _flat_points(np.array(pairs))
            centres += [each for each in _clusters(points) if _lies_beyond(each, centres)]
        # The order, and so the colours, go by the field that each has most of.
        self._centres = sorted(
            centres[: len(_COLOURS)], key=lambda c: (c.max() < 0.5, c.argmax(), *-c)
        )

    def labels(self) -> list[str]:
        """The values of each phase. Of many fields, it names those that it is rich in."""
        found = []
        for centre in self._centres:
            values, most = self._low + centre * self._range, np.argsort(-centre)[:3].tolist()
            values = np.where(np.abs(values) > 1e-3 * self._range, values, 0)
            most = sorted(i for i in most if len(centre) <= 3 or i == most[0] or centre[i] > 0.3)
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


def _flat_points(pairs: Reals) -> Reals:
    """[point, field], the flattest first, from planes [pair, which of two, row, column, field]."""
    slopes = np.abs(np.gradient(pairs, axis=(1, 2, 3))).max(axis=(0, -1))[:, 0].ravel()
    flat = np.argsort(slopes)[: max(np.count_nonzero(slopes <= _FLAT * slopes.max()), 1)]
    return pairs[:, 0].reshape(-1, pairs.shape[-1])[flat[:: 1 + len(flat) // _MOST_POINTS]]


def _clusters(points: Reals) -> list[Reals]:
    """Their centres. The first point that is far from all so far founds the next."""

    def are_near(centre: Reals) -> np.ndarray:
        return np.asarray(np.abs(points - centre).max(axis=1) < _APART)

    # Fewer points than this are a triple junction, or the last of a drop.
    least, centres = len(points) / 500, list[Reals]()
    while len(points):
        centre = np.median(points[are_near(points[0])], axis=0)
        is_taken = are_near(points[0]) | are_near(centre)
        if np.count_nonzero(is_taken) >= least or not centres:
            centres.append(centre)
        points = points[~is_taken]
    return centres


def _lies_beyond(centre: Reals, later: Sequence[Reals]) -> bool:
    """An earlier composition that lies between the later phases was only on its way to them."""
    if not later:
        return True
    nearest = np.clip(centre, np.min(later, axis=0), np.max(later, axis=0))
    return bool(np.abs(centre - nearest).max() > _APART)

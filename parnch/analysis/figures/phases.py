"""One picture of several fields, in which each phase has a colour."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from parnch.analysis.figures.box_view import PICTURE, TOWARDS_VIEWER, draw_box
from parnch.analysis.figures.canvas import SOLID, Margins, picture_panels
from parnch.analysis.figures.fields import (
    draw_streamlines,
    frame_plane,
    panel_size,
    plane_index,
    set_title,
)
from parnch.analysis.phases import APART, PhaseFinder
from parnch.expressions.tree import Numbers
from parnch.storage.results import Run

# The first seven are Okabe and Ito's, which the colour-blind can tell apart.
_NAMES = """#0072b2 #e69f00 #009e73 #cc79a7 #56b4e9 #d55e00 #f0e442
#555555 #8c564b #9467bd #bbbbbb #17becf"""
_COLOURS = to_rgba_array(_NAMES.split())[:, :3]
_RICH = 0.15  # Of many components, a label names those that a phase has this share of.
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
    patches += [Patch(color=SOLID, label="solid")] * bool(fields[0].case.domain.mask)
    left = 1 - (_LEGEND - 0.1) / figure.get_figwidth()
    figure.legend(
        handles=patches, loc="center left", bbox_to_anchor=(left, 0.5), frameon=False, fontsize=8
    )
    return figure


class Palette:
    """The phases that some fields have at any of some times."""

    def __init__(self, fields: Sequence[Run], times: Sequence[float]) -> None:
        self._fields, self._grid = fields, fields[0].case.grid
        self._finder, found = PhaseFinder(fields), list[Numbers]()
        position = self._finder.position
        for time in reversed(times):  # The latest phases are the purest.
            later = list(map(position, found))
            compositions = self._finder.phases(time).compositions
            found += [each for each in compositions if _lies_beyond(position(each), later)]

        def place(composition: Numbers) -> tuple[float, ...]:
            """The order, and so the colours, go by the field that each has most of."""
            centre = position(composition)
            return centre.max() < 0.5, int(centre.argmax()), *-centre

        self._compositions = sorted(found[: len(_COLOURS)], key=place)
        self._centres = list(map(position, self._compositions))

    def labels(self) -> list[str]:
        """The values of each phase. Of many fields, it names those that it is richest in."""
        found, finder = [], self._finder
        for composition, centre in zip(self._compositions, self._centres, strict=True):
            values = np.where(np.abs(composition) > 1e-3 * finder.ranges, composition, 0)
            shown = list(range(len(values)))
            if len(values) > 3:
                values = finder.with_solvents(values)
                shares = values / values.sum() if finder.is_mixture else centre
                first, *others = np.argsort(-shares)[:3].tolist()
                shown = [first, *(i for i in others if shares[i] > _RICH)]
            found.append(", ".join(f"{finder.names[i]} = {values[i]:.2g}" for i in shown))
        return found

    def draw(self, axes: Axes, time: float) -> None:
        grid = self._grid
        if grid.dimension == 2:
            axes.imshow(
                self._colours(self._plane(time, 2, None)),
                origin="lower",
                extent=frame_plane(axes, grid),
            )
            draw_streamlines(axes, self._fields[0], time)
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

    def _plane(self, time: float, normal: int, layer: int | None) -> Numbers:
        """[row, column, field], each as a share of its range."""
        index = plane_index(self._grid, normal, layer)
        return self._finder.position(
            np.dstack([each.snapshot(time, index) for each in self._fields])
        )

    def _colours(self, plane: Numbers) -> Numbers:
        """That of the nearest phase, which blends into the next across an interface."""
        distances = np.dstack([((plane - centre) ** 2).sum(axis=-1) for centre in self._centres])
        weights = 1 / (distances + 1e-6) ** 2
        colours = weights / weights.sum(axis=-1, keepdims=True) @ _COLOURS[: len(self._centres)]
        return np.where(np.isnan(colours), SOLID, np.clip(colours, 0, 1))


def _lies_beyond(centre: Numbers, later: Sequence[Numbers]) -> bool:
    """An earlier composition that lies between the later phases was only on its way to them."""
    if not later:
        return True
    nearest = np.clip(centre, np.min(later, axis=0), np.max(later, axis=0))
    return bool(np.abs(centre - nearest).max() > APART)

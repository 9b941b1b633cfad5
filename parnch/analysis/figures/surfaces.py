"""Pictures of the surface between the phases of a field in 3D."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from parnch.analysis.figures.box_view import LIGHT, PICTURE, TOWARDS_VIEWER, draw_box, outline
from parnch.analysis.figures.canvas import DPI, Margins, Progress, picture_panels, silent
from parnch.analysis.figures.fields import set_title
from parnch.analysis.figures.rays import Sight, Volume, look_at_zero
from parnch.parameters import Reals
from parnch.storage.results import Run

MOST_VOXELS = 128  # along an axis under a surface
_SIDES = np.array([[0.93, 0.55, 0.25], [0.25, 0.52, 0.80]])  # facing high u, and low u
_WALLS = np.full((2, 3), 0.8)
_ENCLOSING = 0.7  # A solid encloses the domain if it has this share of the box's faces.
_ROUNDING = 0.9  # The steps of a mask are smoothed over so many cells,
_GAP = 0.1  # and drawn a little behind the phase that wets them.


def surfaces(fields: Sequence[Run], times: Sequence[float], progress: Progress = silent) -> Figure:
    """The surface midway between the phases: of one field at each time, or of each at the last."""
    drawn = [(run, time) for run in fields for time in (times[-1:] if fields[1:] else times)]
    side = 5.0 if len(drawn) == 1 else 2.7
    figure, grid = picture_panels(len(drawn), (side, side), Margins(0.1, 0.1, 0.05, 0.1))
    for i, (axes, (run, time)) in enumerate(zip(grid, drawn, strict=True)):
        progress(i, len(drawn))
        draw_surface(axes, run, time, round(0.9 * side * DPI))
        set_title(axes, time, f"{run.field}, " if run.field else "")
    return figure


def draw_surface(axes: Axes, run: Run, time: float, pixels: int) -> None:
    """`pixels` is about how many the panel has along its longer side."""
    grid, level = run.case.grid, run.middle
    strides = np.ceil(np.array(grid.points) / MOST_VOXELS).astype(int)
    values = run.snapshot(time, tuple(slice(None, None, n) for n in strides[::-1])).T - level
    for axis, wall in enumerate(grid.walls):  # the periodic or the mirror image closes the box
        widths = [(int(wall), 1) if each == axis else (0, 0) for each in range(3)]
        values = np.pad(values, widths, "edge" if wall else "wrap")
    # Rays work in single precision, so both the box and u are scaled to about 1.
    size, spacing = np.divide(grid.size, max(grid.size)), strides * grid.spacing / max(grid.size)
    if (is_solid := np.isnan(values)).any() or values.min() < 0 < values.max():
        pixel = np.ptp(outline(size), axis=0).max() / pixels

        def look(field: Reals, *, from_above: bool = False) -> Sight:
            volume = Volume(field, -spacing * grid.walls / 2, spacing, size)
            return look_at_zero(volume, TOWARDS_VIEWER, pixel, from_above=from_above)

        values = values / (np.nanmax(np.abs(values)) or 1)
        if is_solid.any():
            sight, picture = _within_mask(values, look)
        else:
            picture = _shaded(sight := look(values), _SIDES)
        # Pixel [i, j] of an image lies at (j, i).
        placing = Affine2D.from_values(*np.ravel([*sight.steps[::-1], sight.corner] @ PICTURE))
        axes.imshow(picture, transform=placing + axes.transData, interpolation="bilinear", zorder=2)
    draw_box(axes, size)


def _within_mask(values: Reals, look: Callable[..., Sight]) -> tuple[Sight, np.ndarray]:
    """The upper phase is closed off at the walls, which are seen only from within the domain.

    So a solid that encloses the domain hides nothing. Any other is closed off at the box's faces.
    """
    from scipy.ndimage import gaussian_filter

    from parnch.analysis.morphology import into_solid

    domain = 1 - 2 * gaussian_filter(1.0 * np.isnan(values), _ROUNDING)
    phase = look(np.minimum(into_solid(values), domain))
    faces = np.pad(np.zeros(np.subtract(values.shape, 2), bool), 1, constant_values=True)
    if np.mean(domain[faces] < 0) < _ENCLOSING:
        domain[faces] = 1
    walls = look(domain + _GAP, from_above=True)
    is_in_front = phase.is_met & ~(walls.nearness > phase.nearness)
    return phase, np.where(is_in_front[..., None], _shaded(phase, _SIDES), _shaded(walls, _WALLS))


def _shaded(sight: Sight, sides: Reals) -> np.ndarray:
    """RGBA, by which side of the surface shows and by a light above the viewer's left shoulder."""
    lengths = np.sqrt(np.einsum("ij,ij->i", sight.gradients, sight.gradients)) + 1e-30
    faces_low = sight.gradients @ TOWARDS_VIEWER < 0
    light = np.clip(np.where(faces_low, -1, 1) * (sight.gradients @ LIGHT) / lengths, 0, 1)
    levels = np.linspace(0, 1, 1024)[:, None]
    shades = np.minimum(sides[:, None] * (0.35 + 0.65 * levels) + 0.2 * levels**20, 1)
    palette = np.pad(255 * shades, [(0, 0), (0, 0), (0, 1)], constant_values=255).astype(np.uint8)
    # Each colour is moved as one word. Where there is no surface, it is a transparent white.
    words = np.full(sight.is_met.shape, np.array([255, 255, 255, 0], np.uint8).view(np.uint32)[0])
    words[sight.is_met] = palette.view(np.uint32).take(
        (1024 * faces_low + 1023 * light).astype(int)
    )
    return words[..., None].view(np.uint8)

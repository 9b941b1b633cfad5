"""What all figures share: size, labels and saving."""

import io
import math
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import figure as figures
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from parnch.analysis import ensembles
from parnch.grid.box import Grid
from parnch.parameters import Reals

DPI = 200
MOST_PANELS = 6
SOLID = 0.45, 0.45, 0.45  # This is the colour of the solid of a mask.
_TITLE = 0.35  # inches
_FEWEST_DECADES = 0.6  # that an axis must span, or else it gets evenly spaced numbers
_MOST_DECADES = 5  # that an axis may span and still have ticks between them
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Progress = Callable[[int, int], None]
"""Is told how many of how many parts of a slow figure are done."""


def silent(done: int, parts: int) -> None:
    """A `Progress` that shows nothing."""


class Figure(figures.Figure):
    """A figure that belongs to no window, and that a notebook can show."""

    def _repr_png_(self) -> bytes:
        """A notebook shows this, with no need for pyplot."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def single(width: float = 5.0, height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure with one pair of axes. Sizes are in inches."""
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def panels(count: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure with so many pairs of axes in a grid, each of a size in inches."""
    rows, columns = _rows_and_columns(count)
    figure = Figure((size[0] * columns + 0.6, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


class Margins(NamedTuple):
    """In inches: around a figure's panels, and between its columns."""

    left: float
    right: float
    bottom: float
    between: float


def picture_panels(
    count: int, size: tuple[float, float], margins: Margins, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Panels of a size in inches, each with room for a title, in so many `columns` if given.

    matplotlib's own layout is slow, and cuts off the titles of panels whose shape is fixed.
    """
    rows, columns = (math.ceil(count / columns), columns) if columns else _rows_and_columns(count)
    left, right, bottom, between = margins
    width = left + columns * size[0] + (columns - 1) * between + right
    height = bottom + rows * (size[1] + _TITLE) + (rows - 1) * 0.1
    figure = Figure((width, height))
    cells = figure.add_gridspec(
        rows,
        columns,
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - _TITLE / height,
        wspace=between / size[0],
        hspace=(_TITLE + 0.1) / size[1],
    )
    return figure, [figure.add_subplot(cells[i]) for i in range(count)]


def _rows_and_columns(count: int) -> tuple[int, int]:
    """Rows of up to three panels, or four if that fills them better."""
    columns = count if count <= 4 else 4 if count % 4 == 0 and count % 3 else 3
    return math.ceil(count / columns), columns


def label_logarithmic_axes(axes: Axes) -> None:
    """With plain numbers: 300 and 10⁻⁵. Typeset ones would take most of a figure's time."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() != "log":
            continue
        decades = np.ptp(np.log10(axis.get_view_interval()))
        if decades < _FEWEST_DECADES:
            axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(ticker.ScalarFormatter())
        else:
            axis.set_major_formatter(_PlainLogarithms())
            axis.set_minor_formatter(_PlainLogarithms(labelOnlyBase=False))
        if not _FEWEST_DECADES <= decades <= _MOST_DECADES:
            axis.set_minor_locator(ticker.NullLocator())


class _PlainLogarithms(ticker.LogFormatter):
    """Labels the same ticks as matplotlib would."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos) or self.axis is None:
            return ""
        low, high = self.axis.get_view_interval()
        if low > 1e-4 and high < 1e5:
            return f"{x:g}"
        digits, exponent = f"{x:e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return power if float(digits) == 1 else f"{float(digits):g}×{power}"


def save(figure: figures.Figure, path: Path, dpi: int = DPI) -> Path:
    """Write a figure so that its file appears whole, and return the path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Under a launcher, several processes may be drawing the same picture.
    own = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    # Left to itself, matplotlib would draw the whole figure once just to lay it out.
    figure.set_dpi(dpi)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    if path.suffix == ".png":  # with no alpha and light compression it is written much sooner
        (canvas := FigureCanvasAgg(figure)).draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        picture.save(own, dpi=(dpi, dpi), compress_level=1)
    else:
        figure.savefig(own, dpi=dpi)
    own.replace(path)
    return path


def labels(groups: Sequence[ensembles.Ensemble]) -> list[str]:
    """A legend's entry for each ensemble, made safe for matplotlib."""
    texts = [
        label + (f" ({len(group)} seeds)" if len(group) > 1 else "")
        for group, label in zip(groups, ensembles.labels(groups), strict=True)
    ]
    # Dollars would start mathematics, and a leading underscore would hide the entry.
    return [text.replace("$", r"\$").lstrip("_") for text in texts]


def shade_solid(axes: Axes, grid: Grid, u: Reals) -> None:
    """Behind a profile in 1D."""
    edges = np.flatnonzero(np.diff(np.isnan(u), prepend=False, append=False)).reshape(-1, 2)
    for left, right in grid.coordinates(0, edges - 0.5).tolist():
        axes.axvspan(left, right, color=SOLID, alpha=0.4, linewidth=0)


def field_label(field: str | None) -> str:
    """A field's name has only letters, digits and underscores, so it is safe as plain text."""
    return field or "$u$"


def some_times(times: Reals) -> list[float]:
    """As many of the times as there are panels, spread evenly through the list."""
    picks = np.linspace(0, len(times) - 1, min(len(times), MOST_PANELS))
    return times[picks.round().astype(int)].tolist()


def band(axes: Axes, curves: Sequence[tuple[Reals, Reals]], **style: Any) -> Any:
    """Draw the mean of some curves where all have values, within one standard deviation."""
    x = min((x for x, _ in curves), key=lambda x: x.max(initial=0))
    values = np.array([np.interp(x, *curve) if len(curves) > 1 else curve[1] for curve in curves])
    mean = values.mean(axis=0)
    (line,) = axes.plot(x, mean, linewidth=1.3, **style)
    if len(curves) > 1:
        spread = values.std(axis=0, ddof=1)
        axes.fill_between(x, mean - spread, mean + spread, color=line.get_color(), alpha=0.25, lw=0)
    return line

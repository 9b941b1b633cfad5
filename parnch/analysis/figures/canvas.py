"""What all figures share: size, labels and saving."""

import io
import math
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import figure as figures

from parnch.analysis import ensembles
from parnch.parameters import Reals

DPI = 200
MOST_PANELS = 6


class Figure(figures.Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows this, with no need for pyplot."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def single(width: float = 5.0, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def panels(count: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Any]]:
    """Rows of up to three panels, or four if that fills them better."""
    columns = count if count <= 4 else 4 if count % 4 == 0 and count % 3 else 3
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns + 0.6, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1, **options) for i in range(count)]


def save(figure: figures.Figure, path: Path, dpi: int = DPI) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Under a launcher, several processes may be drawing the same picture.
    own = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    figure.savefig(own, dpi=dpi)
    own.replace(path)
    return path


def labels(groups: Sequence[ensembles.Ensemble]) -> list[str]:
    texts = [
        label + f" ({len(group)} seeds)" * (len(group) > 1)
        for group, label in zip(groups, ensembles.labels(groups), strict=True)
    ]
    # Dollars would start mathematics, and a leading underscore would hide the entry.
    return [text.replace("$", r"\$").lstrip("_") for text in texts]


def some_times(times: Reals) -> list[float]:
    picks = np.linspace(0, len(times) - 1, min(len(times), MOST_PANELS))
    return times[picks.round().astype(int)].tolist()


def band(axes: Any, curves: Sequence[tuple[Reals, Reals]], **style: Any) -> Any:
    """Draw the mean of some curves where all have values, within one standard deviation."""
    x = min((x for x, _ in curves), key=lambda x: x.max(initial=0))
    values = np.array([np.interp(x, *curve) if len(curves) > 1 else curve[1] for curve in curves])
    mean = values.mean(axis=0)
    (line,) = axes.plot(x, mean, linewidth=1.3, **style)
    if len(curves) > 1:
        spread = values.std(axis=0, ddof=1)
        axes.fill_between(x, mean - spread, mean + spread, color=line.get_color(), alpha=0.25, lw=0)
    return line

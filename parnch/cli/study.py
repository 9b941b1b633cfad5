"""Saving the outcome of a convergence or scaling study."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from parnch.errors import ParnchError
from parnch.export.tables import Rows, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_study(stem: Path, rows: Rows, draw: Callable[[ModuleType], "Figure"]) -> None:
    """Write the CSV; and, if the plot extra is there, what `draw` makes of `figures.studies`."""
    write_csv(stem.with_suffix(".csv"), rows)
    print(f"wrote {stem}.csv")
    try:
        from parnch.analysis.figures import canvas, studies
    except ParnchError as error:
        print(f"no plot: {error}")
        return
    print(f"wrote {canvas.save(draw(studies), stem.with_suffix('.png'))}")

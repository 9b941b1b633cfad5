"""Saving the outcome of a convergence or scaling study."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from parnch.errors import ParnchError
from parnch.storage.tabulation import Rows, write_csv


def save_study(stem: Path, rows: Rows, draw: Callable[[ModuleType], Any]) -> None:
    """Write the CSV; and, if the plot extra is there, what `draw` makes of `figures.studies`."""
    write_csv(stem.with_suffix(".csv"), rows)
    print(f"wrote {stem}.csv")
    try:
        from parnch.analysis.figures import canvas, studies
    except ParnchError as error:
        print(f"no plot: {error}")
        return
    print(f"wrote {canvas.save(draw(studies), stem.with_suffix('.png'))}")

"""A run's results as the Python interface gives them. Needs no MPI."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parnch.errors import InputError, ParnchError
from parnch.storage.results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Results(Run):
    """A run directory, open for reading. `open_run` makes one."""

    def __repr__(self) -> str:
        times = self.diagnostics["time"]
        reached = f"t = {times[-1]:g} of {self.case.time.end:g}" if len(times) else "not begun"
        return (
            f"<run {self.path}: {self.case.grid} points, {reached}, {len(times)} rows, "
            f"{len(self.times)} snapshots>"
        )

    def plot(
        self,
        what: str | None = None,
        times: float | Sequence[float] = (),
        *,
        field: str | None = None,
    ) -> "Figure":
        """One of the matplotlib figures of `parnch plot`, by its name; by default, the field's.

        If the case has several fields, it shows them all, or only the `field` that is named.
        """
        from parnch.analysis.figures.gallery import gallery

        drawn = [self.snapshot_time(time) for time in np.atleast_1d(times).tolist()]
        figures = gallery([[self.of_field(field) if field else self]], drawn, None)
        what = what or next(name for name in ("fields", "profiles", "energy") if name in figures)
        if what not in figures:
            raise InputError(f'this run has no figure "{what}". Choose from {", ".join(figures)}.')
        return figures[what]()

    def to_xarray(self) -> "Dataset":
        """A Dataset: each field along (time, z, y, x), read only when used, and the diagnostics."""
        try:
            from parnch.export.dataset import as_dataset
        except ImportError:
            raise ParnchError(
                "to_xarray needs xarray. Install it with `pip install xarray`."
            ) from None
        return as_dataset(self)


def open_run(path: str | os.PathLike[str]) -> Results:
    """Open a run directory for reading."""
    return Results(Path(path).expanduser())

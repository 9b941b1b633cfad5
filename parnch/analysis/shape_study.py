"""The morphology of every snapshot of a run, with its domains followed from one to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parnch.analysis.morphology import Morphology, measure
from parnch.analysis.tracking import Event, Tracker
from parnch.analysis.wetting import Walls
from parnch.export.tables import write_csv
from parnch.grid.box import AXES
from parnch.parameters import Reals
from parnch.storage.results import Run


class Shapes(NamedTuple):
    """Those of one snapshot. The last four have an entry for each domain, the largest first."""

    time: float
    figures: Morphology
    ids: list[int]
    volumes: Reals
    radii: Reals
    centres: Reals


class ShapeStudy:
    """Making one reads all the snapshots of a view of one field."""

    def __init__(self, run: Run, level: float) -> None:
        self._run, tracker = run, Tracker(run.case.grid)
        self.snapshots: list[Shapes] = []
        self.rows: list[dict[str, float]] = []
        grid, walls = run.case.grid, None
        if grid.has_walls or run.case.domain.mask:
            walls = Walls(~np.isnan(run.snapshot()), grid)
        for each in run.snapshots:
            figures, domains = measure(each.read, grid, level)
            ids = tracker.identify(each.time, domains)
            self.snapshots.append(
                Shapes(each.time, figures, ids, domains.volumes, domains.radii, domains.centres)
            )
            wetting = walls.measure(each.read(), level)._asdict() if walls else {}
            self.rows.append({"time": each.time, **figures._asdict(), **wetting})
        self.events = tracker.events

    def write(self, prefix: str) -> None:
        """Write the three tables into the run's directory."""
        folder, axes = self._run.path, AXES[: self._run.case.grid.dimension]
        write_csv(folder / f"{prefix}morphology.csv", self.rows)
        columns = ["time", "volume", "id", "radius", *axes]
        rows = (dict(zip(columns, each, strict=True)) for each in self._domains())
        write_csv(folder / f"{prefix}domains.csv", rows, columns)
        write_csv(folder / f"{prefix}events.csv", map(Event._asdict, self.events), Event._fields)

    def _domains(self) -> Iterator[tuple[float, ...]]:
        for each in self.snapshots:
            columns = each.volumes.tolist(), each.ids, each.radii.tolist(), *each.centres.T.tolist()
            yield from ((each.time, *cells) for cells in zip(*columns, strict=True))

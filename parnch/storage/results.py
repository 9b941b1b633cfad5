"""Reading a run, finished or live. Needs no MPI."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from parnch.case.loading import load_case
from parnch.errors import InputError, ParnchError
from parnch.parameters import Index, Reals
from parnch.storage import diagnostics, snapshots
from parnch.storage.directory import RunDirectory
from parnch.storage.snapshots import Snapshot


class Run:
    """The results in a run directory, as they are when first asked for.

    They stay those of that run, if the process changes its directory or a fresh start moves it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        RunDirectory(path).require_run()
        self._home = RunDirectory(path.resolve())
        self._identity = self._home.path.stat()
        self.case = load_case(self._home.case_file)

    @cached_property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """The columns of diagnostics.csv, by name."""
        return diagnostics.as_columns(diagnostics.read_rows(self._directory().diagnostics))

    @property
    def times(self) -> Reals:
        """The times of the snapshots."""
        return np.array([snapshot.time for snapshot in self.snapshots])

    @property
    def coordinates(self) -> tuple[Reals, ...]:
        """x, y, z."""
        grid = self.case.grid
        return tuple(grid.coordinates(axis) for axis in range(grid.dimension))

    def snapshot(self, time: float | None = None, index: Index = ()) -> Reals:
        """u[z, y, x] at a time, by default the last. With an `index`, only u[index] is read."""
        return self.read(self._find(time), index)

    def structure_factor(self, time: float | None = None) -> tuple[Reals, Reals]:
        """k and the radially averaged S(k), at the time of a snapshot."""
        return self._located(self._find(time)).structure_factor()

    def snapshot_time(self, time: float | None) -> float:
        """The time of the snapshot that stands for `time`: with fixed steps, the nearest step's."""
        return self._find(time).time

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        paths = snapshots.numbered_paths(self._directory().snapshots)
        return [snapshots.open_snapshot(path) for path in paths.values()]

    def read(self, snapshot: Snapshot, index: Index = ()) -> Reals:
        """The field of one of `snapshots`, or only the part u[index]."""
        return self._located(snapshot).read(index)

    def _located(self, snapshot: Snapshot) -> Snapshot:
        return replace(snapshot, path=self._directory().snapshots / snapshot.path.name)

    def _directory(self) -> RunDirectory:
        for path in self._home.places():
            with suppress(OSError):
                if os.path.samestat(path.stat(), self._identity):
                    return RunDirectory(path)
        raise ParnchError(
            f"{self._home.path} has been removed or replaced since it was opened. Open it again."
        )

    def _find(self, time: float | None) -> Snapshot:
        if not self.snapshots:
            raise InputError(
                f"{self.path} has no snapshot yet. Let it run, or set output.snapshots."
            )
        if time is None:
            return self.snapshots[-1]
        nearest = min(self.snapshots, key=lambda snapshot: abs(snapshot.time - time))
        reach = nearest.reach
        if reach is None:
            reach = 0 if self.case.time.tolerance else self.case.time.step / 2
        # A typed time may be rounded.
        if not abs(nearest.time - time) <= max(1.0002 * reach, 1e-5 * nearest.time):
            listed = [f"{snapshot.time:g}" for snapshot in self.snapshots]
            shown = listed if len(listed) <= 12 else [*listed[:6], "...", *listed[-5:]]
            raise InputError(
                f"{self.path} has no snapshot at t = {time:g}. Choose from {', '.join(shown)}."
            )
        return nearest

"""Reading a run, finished or live. Needs no MPI."""

import os
from bisect import bisect
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from parnch.case.derived import FIGURES, figure_names
from parnch.case.fields import chosen_field
from parnch.case.spelling import plain
from parnch.errors import InputError, ParnchError
from parnch.files import snapshots
from parnch.files.snapshots import Snapshot
from parnch.parameters import Index, Reals
from parnch.setup.loading import load_case, setup_of
from parnch.storage import diagnostics
from parnch.storage.directory import RunDirectory

_FLAT = 0.01  # A field that varies by less than this share of the gap between its wells is flat.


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
        self.field: str | None = None
        """The one that is meant where none is named; see `of_field`."""

    @cached_property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """The columns of diagnostics.csv, by name."""
        path, averages = self._directory().diagnostics, self.case.further_columns
        rows = diagnostics.read_rows(path, self.case.given_names, averages)
        return diagnostics.as_columns(rows, self.case.columns)

    def of_field(self, field: str | None) -> Self:
        """A view of one field, which looks like a run of u alone."""
        number = chosen_field(self.case, field or self.field)
        if not self.case.fields:
            return self
        view, table = copy(self), self.diagnostics
        view.field = self.case.names[number]
        view.snapshots = [replace(each, chosen=number) for each in self.snapshots]
        columns = zip(FIGURES, figure_names([view.field]), strict=True)
        view.diagnostics = table | {name: table[column] for name, column in columns}
        return view

    def each_derived(self) -> list[Self]:
        """For each of the velocity's components and the [output.fields], the snapshots with it."""
        views = []
        for name in dict.fromkeys(name for each in self.snapshots for name in each.derived):
            views.append(view := copy(self))
            having = (each for each in self.snapshots if name in each.derived)
            view.snapshots = [replace(each, chosen=each.names.index(name)) for each in having]
            view.field = name
        return views

    def each_field(self, field: str | None = None) -> list[Self]:
        """A view of the field that is named, or else one of each."""
        return [
            self.of_field(name)
            for name in ([field or self.field] if field or self.field else self.case.names)
        ]

    @cached_property
    def phases(self) -> tuple[float, float]:
        """The two values that coexist. Unless F alone gives them, the extremes after the start."""
        if setup_of(self.case).has_phases_of_potential:
            return self.case.potential.phases
        table = self.of_field(None).diagnostics
        later = slice(len(table["time"]) > 1, None)
        return float(table["u_min"][later].min(initial=np.inf)), float(
            table["u_max"][later].max(initial=-np.inf)
        )

    @property
    def label(self) -> str:
        """Its directory, and the field if this is a view of one."""
        return f"{self.path} ({self.field})" if self.field else str(self.path)

    @property
    def middle(self) -> float:
        """The level of an interface."""
        return self.level()[0]

    def level(self) -> tuple[float, str]:
        """That level, and where it comes from."""
        if setup_of(self.case).has_phases_of_potential:
            return self.case.potential.middle, "midway between the wells of the potential"
        wells = self.case.each_field[chosen_field(self.case, self.field)].wells
        if wells and np.ptp(self.phases) < _FLAT * np.ptp(wells):
            # It may well rest midway between its wells, as an order parameter that died out does.
            level = sum(wells) / 2 + float(np.ptp(wells)) / 4
            return level, "near its upper well, since the field is flat and has no two phases"
        return sum(self.phases) / 2, "midway between the field's extremes after the start"

    @property
    def times(self) -> Reals:
        """The times of the snapshots."""
        return np.array([snapshot.time for snapshot in self.snapshots])

    @property
    def coordinates(self) -> tuple[Reals, ...]:
        """The positions of the grid points: one array for each axis, in the order x, y, z."""
        grid = self.case.grid
        return tuple(grid.coordinates(axis) for axis in range(grid.dimension))

    def snapshot(
        self, time: float | None = None, index: Index = (), *, field: str | None = None
    ) -> Reals:
        """Read the field at one time.

        Args:
            time: One of `times`, by default the last.
            index: An index or slices, to read only u[index].
            field: The name of a field, or of one of the [output.fields]. It is needed only for
                those, and if the case has several fields.

        Returns:
            The array u[z, y, x], or the part that was asked for.

        Example:
            >>> run.snapshot(run.times[-1], index=slice(0, 10)).shape
            (10,)
        """
        return self.read(self._find(time, field or self.field), index)

    def structure_factor(
        self, time: float | None = None, *, field: str | None = None
    ) -> tuple[Reals, Reals]:
        """Read the structure factor of a snapshot.

        Args:
            time: One of `times`, by default the last.
            field: The name of a field. It is needed only if the case has several.

        Returns:
            The wavenumbers k, and S(k) averaged over all directions.

        Example:
            >>> k, s = run.structure_factor()
        """
        number = chosen_field(self.case, field or self.field)
        return self._located(replace(self._nearest(time), chosen=number)).structure_factor()

    def snapshot_time(self, time: float | None) -> float:
        """Find the snapshot that stands for a time. With fixed steps it is at the nearest step.

        Args:
            time: The time that you want, or None for the last.

        Returns:
            The snapshot's own time.

        Example:
            >>> run.snapshot_time(None)
            0.1
        """
        return self._nearest(time).time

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

    def _find(self, time: float | None, field: str | None) -> Snapshot:
        snapshot, wanted = self._nearest(time), plain(field) if isinstance(field, str) else ""
        if wanted in (names := list(map(plain, snapshot.names))):
            return replace(snapshot, chosen=names.index(wanted))
        if wanted in map(plain, self.case.output.fields):
            raise InputError(
                f"output.fields.{field} was added after t = {snapshot.time:g}. Choose a later time."
            )
        return replace(snapshot, chosen=chosen_field(self.case, field))

    def _nearest(self, time: float | None) -> Snapshot:
        if not self.snapshots:
            raise InputError(
                f"{self.path} has no snapshot yet. Let it run, or set output.snapshots."
            )
        if time is None:
            return self.snapshots[-1]
        after = bisect(self.snapshots, time, key=lambda snapshot: snapshot.time)
        beside = self.snapshots[max(after - 1, 0) : after + 1]
        nearest = min(beside, key=lambda snapshot: abs(snapshot.time - time))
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

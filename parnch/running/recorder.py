"""Writing a run's rows, snapshots and checkpoints, in an order that survives a kill.

A checkpoint is written after all the outputs that it counts are safely on disk. Resuming drops
whatever came later, and the run then writes that again.
"""

from dataclasses import replace

import numpy as np

from parnch.case.schedule import Schedule
from parnch.case.tables import case_tables
from parnch.errors import ParnchError
from parnch.files import atomic, hdf5, snapshots
from parnch.ranks import on_root
from parnch.running.fingerprints import Fingerprints
from parnch.running.report import Report
from parnch.solver.solver import Solver
from parnch.storage import checkpoints, diagnostics
from parnch.storage.diagnostics import Row
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Header, Recorded
from parnch.storage.lock import Lock
from parnch.storage.xdmf import Index


class Recorder:
    """Every method is collective. Rank 0 alone has the `lock`."""

    def __init__(
        self,
        solver: Solver,
        directory: RunDirectory,
        lock: Lock | None,
        recorded: Recorded,
        fingerprints: Fingerprints,
    ) -> None:
        self._fingerprints = fingerprints
        self._solver, self._directory, self._lock = solver, directory, lock
        self._comm, self._case = solver.comm, solver.case
        self.recorded = recorded
        self.energy = solver.measure().energy
        self._checkpoints = Schedule(every=self._case.checkpoint.every)
        self._rows: list[Row] = []
        self._stop = self._case.stop_condition()
        self._index: Index | None = None
        self._before: tuple[float, list[float]] | None = None

    @property
    def is_finished(self) -> bool:
        """Whether the run has reached its end, or `time.stop` holds. This is not collective."""
        return self._solver.control.finished or self.recorded.met_stop

    def rewind(self, report: Report) -> None:
        """Bring the directory back to what the checkpoint had recorded."""
        self.recorded.wall_time = on_root(self._comm, lambda: self._rewind(report))

    def aim(self) -> float:
        """The next time at which to stop stepping."""
        solver, output, covered = self._solver, self._case.output, self.recorded.covered
        deadline = min(
            self._case.time.end, output.snapshots.after(covered), self._checkpoints.after(covered)
        )
        target, passes_rows = solver.control.aim(deadline, output.diagnostics.after)
        self._before = (solver.clock.time, self._solver.figures()) if passes_rows else None
        return target

    def record(self, wall_time: float) -> bool:
        """Write whatever falls on this step. Returns whether a checkpoint is scheduled too."""
        recorded, output, control = self.recorded, self._case.output, self._solver.control
        now = self._solver.clock.time
        recorded.wall_time = wall_time
        rows, first = recorded.rows, self._solver.clock.step == 0
        row_time = self._interpolate_rows(output.diagnostics.after(recorded.covered))
        row_due = row_time <= control.horizon or control.finished or first
        if row_due or recorded.rows > rows or recorded.met_stop:
            recorded.met_stop = self._meets_stop()
        if recorded.met_stop:
            self._solver.inspect(is_last=True)
        if recorded.row_time < now and (row_due or self.is_finished):
            self._add_row(now, self._solver.figures())
        snapshot_due = output.snapshots.after(recorded.covered) <= control.horizon
        if recorded.snapshot_time < now and (snapshot_due or self.is_finished):
            self.write_snapshot()
        checkpoint_due = not first and self._checkpoints.after(recorded.covered) <= control.horizon
        recorded.covered = max(recorded.covered, control.horizon)
        return checkpoint_due

    def flush(self) -> None:
        """Put the rows so far on disk, if this is still the directory's owner."""
        on_root(self._comm, self._flush)
        self._rows.clear()

    def write_checkpoint(self) -> None:
        solver, folder = self._solver, self._directory.checkpoints
        self.flush()
        if self.recorded.rows:
            on_root(self._comm, lambda: atomic.sync(self._directory.diagnostics))
        recorded = replace(self.recorded, pairs=self.recorded.pairs + solver.pairs)
        header = Header(
            case=case_tables(solver.case),
            clock=solver.clock,
            saved=solver.saved,
            recorded=recorded,
            resolution=solver.resolution,
            basis=solver.basis.matrix.tolist(),
            energy=solver.measure().energy,
            means=solver.means(),
            is_gradient_flow=solver.stepper.equation.is_gradient_flow,
            fingerprints=self._fingerprints,
            kappa_is_given=self._case.kappa_is_given,
        )
        path = checkpoints.checkpoint_path(folder, solver.clock.step)
        checkpoints.write_checkpoint(path, solver.layout, header, *solver.stepper.arrays)
        on_root(self._comm, lambda: checkpoints.prune(folder, self._case.checkpoint.keep))

    def close_index(self) -> None:
        """No more snapshots will come."""
        self.flush()
        on_root(self._comm, lambda: self._index.compact() if self._index else None)

    def retreat(self) -> float:
        """After a blow-up: keep the rows that led to it, and return the time to resume from."""
        self.flush()
        return on_root(self._comm, lambda: checkpoints.retreat(self._directory.checkpoints))

    def _interpolate_rows(self, time: float) -> float:
        """Add the rows that the last step passed over; return the next scheduled time."""
        now = self._solver.clock.time
        while self._before and time < now * (1 - 1e-12):
            then, before = self._before
            share = (time - then) / (now - then)
            pairs = zip(before, self._solver.figures(), strict=True)
            self._add_row(time, [a + share * (b - a) for a, b in pairs])
            time = self._case.output.diagnostics.after(time)
        return time

    def _meets_stop(self) -> bool:
        """For the row that the present state would give."""
        if not self._stop:
            return False
        clock = self._solver.clock
        cells = clock.step, clock.time, clock.last_step, *self._solver.figures()
        return bool(self._comm.bcast(self._stop(*cells)))

    def _add_row(self, time: float, values: list[float]) -> None:
        clock, recorded, (self.energy, *figures) = self._solver.clock, self.recorded, values
        self._rows.append(
            Row(clock.step, time, clock.last_step, self.energy, tuple(figures), recorded.wall_time)
        )
        recorded.rows, recorded.row_time = recorded.rows + 1, time

    def write_snapshot(self) -> None:
        solver, recorded, grid = self._solver, self.recorded, self._case.grid
        self.flush()
        path = snapshots.snapshot_path(self._directory.snapshots, recorded.snapshots)
        spectra = [each[:2] for each in solver.spectra()]
        dtype = np.dtype(self._case.output.precision)
        names = self._case.given_names, self._case.derived_names
        with solver.fields() as fields, solver.derived_fields() as derived:
            arrays = [hdf5.Array(grid.shape, dtype, chunks) for chunks in fields + derived]
            snapshot = snapshots.write_snapshot(
                path, self._comm, grid, solver.clock, arrays, spectra, *names, self._mask()
            )
        on_root(self._comm, lambda: self._index.add(snapshot) if self._index else None)
        recorded.snapshots, recorded.snapshot_time = recorded.snapshots + 1, solver.clock.time

    def _mask(self) -> hdf5.Array | None:
        pores, box = self._solver.pores, self._solver.layout.real_box
        if not (pores and self._case.domain.mask):
            return None
        return hdf5.Array(self._case.grid.shape, np.dtype(np.uint8), [(box, pores.inside)])

    def _flush(self) -> None:
        if self._lock:
            self._lock.confirm()
        if self._rows:
            diagnostics.append_rows(self._directory.diagnostics, self._rows)

    def _rewind(self, report: Report) -> float:
        directory, recorded = self._directory, self.recorded
        names = self._case.given_names, self._case.further_columns
        rows = diagnostics.read_rows(directory.diagnostics, *names)
        # By count, since a spreadsheet may have rounded the times.
        kept = [row for row in rows if row.step <= self._solver.clock.step][: recorded.rows]
        if len(kept) < recorded.rows:
            report.warn(
                f"{directory.diagnostics} has lost {recorded.rows - len(kept)} earlier rows."
            )
        diagnostics.replace_rows(directory.diagnostics, kept, *names)

        paths = snapshots.numbered_paths(directory.snapshots)
        later = [paths.pop(number) for number in list(paths) if number >= recorded.snapshots]
        readable = []
        for path in paths.values():
            try:
                readable.append(snapshots.open_snapshot(path))
            except ParnchError as error:
                report.warn(str(error))
        self._index = Index(directory.xdmf, readable)
        for path in later:
            path.unlink()
        directory.remove_partial_files()
        return max([recorded.wall_time, *(row.wall_time for row in rows[-1:])])

"""A run from one start to its next stop."""

import math
import os
import platform
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from mpi4py import MPI

from parnch._version import __version__
from parnch.case.duration import format_duration, parse_duration
from parnch.case.schema import Case, require_case
from parnch.errors import InputError, ParnchError
from parnch.ranks import on_root, together
from parnch.running import signals
from parnch.running.launcher import check_world
from parnch.running.pace import Pace
from parnch.running.recorder import Recorder
from parnch.running.report import Report
from parnch.running.resuming import Resumption, find_resumption
from parnch.solver.solver import Solver
from parnch.storage import checkpoints, hdf5
from parnch.storage.checkpoints import Ledger
from parnch.storage.directory import RunDirectory
from parnch.storage.lock import Lock

_FLUSH_SECONDS = 1.0


@dataclass(frozen=True)
class Outcome:
    """Where a run stands. `reason` says why it stopped early, and is None if it finished."""

    path: Path
    time: float
    step: int
    reason: str | None = None

    @property
    def finished(self) -> bool:
        return self.reason is None


def run(
    case: Case,
    out: str | os.PathLike[str] | None = None,
    *,
    wall_time: float | str | None = None,
    fresh: bool = False,
    comm: MPI.Intracomm | None = None,
    quiet: bool = False,
) -> Outcome:
    """Run a case into the directory `out`, or resume it there, as `parnch run` does. Collective.

    `out` is runs/<name> by default. `wall_time` is in seconds, or text such as "90m".
    """
    if comm is None:
        comm = MPI.COMM_WORLD
        check_world(comm.size, mpi_library())
    return run_since(time.monotonic(), require_case(case), out, wall_time, fresh, comm, quiet)


def run_since(
    started: float,
    case: Case,
    out: str | os.PathLike[str] | None,
    wall_time: float | str | None,
    fresh: bool,
    comm: MPI.Intracomm,
    quiet: bool = False,
) -> Outcome:
    """`run`, with the wall time counted from an earlier `time.monotonic()`."""
    directory = RunDirectory(Path(out or Path("runs", case.name)).expanduser())
    budget, report = budget_seconds(wall_time), Report(comm.rank, quiet)
    with signals.catching():
        return Job(case, directory, comm, report, started, budget).run(fresh)


def budget_seconds(wall_time: float | str | None) -> float:
    try:
        if isinstance(wall_time, str):
            return parse_duration(wall_time)
    except ValueError as error:
        raise InputError(f"the wall time {wall_time!r} {error}.") from None
    return math.inf if wall_time is None else wall_time


def mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


@dataclass
class Job:
    case: Case
    directory: RunDirectory
    comm: MPI.Intracomm
    report: Report
    started: float
    budget: float

    def run(self, fresh: bool) -> Outcome:
        """Nothing in the directory changes until the solver has accepted the case."""
        case, directory, comm = self.case, self.directory, self.comm
        with ExitStack() as stack:
            lock = resumption = None
            if on_root(comm, directory.lock.exists):
                lock = stack.enter_context(self._locked())
            if not fresh and on_root(comm, directory.checkpoints.is_dir):
                resumption = find_resumption(case, directory, comm)
            if resumption and resumption.is_complete(case):
                return self._already_finished(resumption)

            restart = resumption.restart(case) if resumption else None
            solver = stack.enter_context(Solver(case, comm, self.report.warn, restart))
            if resumption:
                resumption.check_energy(solver)
            lock = self._claim(stack, lock, fresh, resumption)
            try:
                return self._proceed(solver, lock, resumption)
            except Exception as error:
                self.report.clear_bar()
                self.report.note(f"failed: {error}")
                raise

    @contextmanager
    def _locked(self) -> Iterator[Lock | None]:
        with together(self.comm):
            lock = Lock(self.directory.lock) if self.comm.rank == 0 else None
        try:
            yield lock
        finally:
            if lock:
                lock.release()

    def _claim(
        self, stack: ExitStack, lock: Lock | None, fresh: bool, resumption: Resumption | None
    ) -> Lock | None:
        """Become the one writer of a directory that is still as it was found."""
        directory, comm = self.directory, self.comm
        if fresh and on_root(
            comm, lambda: directory.path.is_dir() and any(directory.path.iterdir())
        ):
            if not comm.bcast(lock is not None):
                stack.enter_context(self._locked())
            old = on_root(comm, directory.move_aside)
            on_root(comm, RunDirectory(old).lock.unlink)
            self.report.say(f"moved the old run to {old}")
            lock = None
        on_root(comm, directory.create)
        if not comm.bcast(lock is not None):
            lock = stack.enter_context(self._locked())
        expected = [*resumption.damaged, resumption.path][:1] if resumption else []
        if (
            on_root(comm, lambda: checkpoints.list_checkpoints(directory.checkpoints))[:1]
            != expected
        ):
            raise ParnchError(
                f"another job wrote to {directory.path} while this one started. Repeat the command."
            )
        return lock

    def _already_finished(self, resumption: Resumption) -> Outcome:
        clock = resumption.header.clock
        for problem in resumption.damaged.values():
            self.report.warn(f"{problem}.")
        self.report.say(
            f"{self.directory.path} has already finished, at t = {clock.time:g}. "
            "Set a later time.end to go on, or pass --fresh to start again."
        )
        return Outcome(self.directory.path, clock.time, clock.step)

    def _proceed(self, solver: Solver, lock: Lock | None, resumption: Resumption | None) -> Outcome:
        directory, comm, clock = self.directory, self.comm, solver.clock
        self.report.open_log(directory.log)
        self._introduce(solver, resumption)
        on_root(comm, lambda: directory.save_case(self.case))
        recorder = Recorder(
            solver, directory, lock, resumption.header.ledger if resumption else Ledger()
        )
        pace = Pace(comm, self.started, self.budget, directory.stop_file)
        if resumption:
            on_root(comm, lambda: list(map(checkpoints.set_aside, resumption.damaged)))
        else:  # so that a directory with results always has a checkpoint, and its cost is known
            _checkpoint(recorder, pace)
        recorder.rewind(self.report)

        first_step = clock.step
        reason, stepping_seconds = self._march(solver, recorder, pace)
        on_root(comm, lambda: directory.stop_file.unlink(missing_ok=True))
        outcome = Outcome(directory.path, clock.time, clock.step, reason)
        self._summarise(solver, outcome, clock.step - first_step, stepping_seconds, pace.elapsed)
        return outcome

    def _march(self, solver: Solver, recorder: Recorder, pace: Pace) -> tuple[str | None, float]:
        """Step until the end or a reason to stop; return that and the seconds spent stepping."""
        clock, ledger = solver.clock, recorder.ledger
        earlier, every_wall = ledger.wall_time, self.case.checkpoint.every_wall or math.inf
        pace.poll()
        saved_at = flushed_at = pace.elapsed
        stepping_seconds = 0.0
        while True:
            scheduled = recorder.record(earlier + pace.elapsed)
            finished = solver.control.finished
            reason = None if finished else pace.reason_to_stop(ledger.checkpoint_seconds)
            if finished or reason or scheduled or pace.elapsed - saved_at >= every_wall:
                _checkpoint(recorder, pace)
                self.report.note(f"checkpoint at t = {clock.time:g}, step {clock.step}")
                saved_at = pace.elapsed
            elif pace.elapsed - flushed_at >= _FLUSH_SECONDS:
                recorder.flush()
                flushed_at = pace.elapsed
            if finished or reason:
                return reason, stepping_seconds
            end = self.case.time.end
            self.report.progress(pace.elapsed, clock.time, end, clock.step, recorder.energy)
            before = clock.step
            try:
                solver.step_towards(recorder.aim(), pace.batch)
            except ParnchError:
                recorder.flush()  # the rows that lead up to a blow-up
                raise
            stepping_seconds += pace.poll(clock.step - before)

    def _introduce(self, solver: Solver, resumption: Resumption | None) -> None:
        case, report = self.case, self.report
        report.note(
            f"start on {platform.node()}: Python {platform.python_version()}, {mpi_library()}, "
            f"NumPy {np.__version__}, Numba {numba.__version__}, {hdf5.describe_library()}"
        )
        steps = (
            f"tolerance {case.time.tolerance:g}"
            if case.time.tolerance
            else f"step {case.time.step:g}"
        )
        report.say(
            f"parnch {__version__}: {case.name}, {case.grid} points on "
            f"{solver.layout.decomposition}, {case.parallel.engine} engine\n"
            f"{solver.description}; {case.time.scheme} with {steps} and kappa {case.kappa:g}, "
            f"to t = {case.time.end:g}"
        )
        if self.comm.size > 1 and not hdf5.is_parallel():
            report.warn(hdf5.SERIAL_ADVICE)
        if resumption:
            for problem in resumption.damaged.values():
                report.warn(f"{problem}. Passing over it.")
            report.say(f"resuming from {resumption.path} at t = {solver.clock.time:g}")
            for change in resumption.changes(case):
                report.say(f"changed {change}")

    def _summarise(
        self, solver: Solver, outcome: Outcome, steps: int, stepping: float, elapsed: float
    ) -> None:
        state = "finished" if outcome.finished else f"stopped ({outcome.reason})"
        pace = f", {1e3 * stepping / steps:.3g} ms each" if steps else ""
        rejected = f" and {solver.clock.rejected} rejected so far" if solver.clock.rejected else ""
        self.report.say(
            f"{steps} steps{pace}{rejected}; {solver.stepper.pairs} FFT pairs; "
            f"{format_duration(elapsed)} in all\n"
            f"{state} at t = {outcome.time:g}, step {outcome.step}, "
            f"E = {solver.measure().energy:.8g}; results are in {outcome.path}"
            + ("" if outcome.finished else ". The same command resumes.")
        )


def _checkpoint(recorder: Recorder, pace: Pace) -> None:
    """Write a checkpoint, and remember the longest that one has taken."""
    pace.poll()
    recorder.write_checkpoint()
    recorder.ledger.checkpoint_seconds = max(recorder.ledger.checkpoint_seconds, pace.poll())

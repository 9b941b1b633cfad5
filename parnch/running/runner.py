"""A run from one start to its next stop."""

import math
import os
import signal
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parnch.case.duration import parse_duration
from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.files import hdf5
from parnch.grid.box import chunks
from parnch.launcher import check_world
from parnch.ranks import abort_on_uncaught_exception, on_root
from parnch.running import narration, signals
from parnch.running.disk import check_disk, outputs
from parnch.running.fingerprints import take_fingerprints
from parnch.running.loop import checkpoint, run_loop
from parnch.running.recorder import Recorder
from parnch.running.report import Report
from parnch.running.resuming import find_resumption
from parnch.running.wall_clock import WallClock
from parnch.running.write_access import WriteAccess
from parnch.setup.loading import load_case, require_case, setup_of
from parnch.solver.maps import open_map
from parnch.solver.solver import Solver
from parnch.storage.checkpoints import list_checkpoints, set_aside
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Recorded
from parnch.storage.sweeps import require_no_sweep
from parnch.threads import in_turn, require_one_thread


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


@in_turn
def run(
    case: Case,
    out: str | os.PathLike[str] | None = None,
    *,
    wall_time: float | str | None = None,
    fresh: bool = False,
    comm: MPI.Intracomm | None = None,
    quiet: bool = False,
) -> Outcome:
    """Run a case and write its results, as `parnch run` does. The same call resumes the run.

    Under mpirun, every rank must make this call.

    Args:
        case: What to solve, from `load_case`.
        out: The run's directory, by default runs/<name of the case>.
        wall_time: Stop with a checkpoint within so many seconds, or a time such as "90m".
        fresh: Move an old run in that directory aside, and start again.
        comm: The mpi4py communicator of the ranks that take part. By default all do.
        quiet: Print no progress.

    Returns:
        An object with the run's `path`, the `time` and the `step` that it reached, whether it has
        `finished`, and if not, the `reason`.

    Raises:
        InputError: The case cannot be run, or the directory holds a run of other physics.
        BlowUpError: The solution left every sensible bound.
        KeyboardInterrupt: Ctrl-C was pressed. The run has first saved a checkpoint.

    Example:
        >>> case = parnch.load_case("interface-1d", {"time.end": 0.1})
        >>> parnch.run(case, out="runs/first", quiet=True).finished
        True
    """
    if comm is None:
        comm = MPI.COMM_WORLD
        check_world(comm.size, narration.mpi_library())
    require_one_thread(comm)
    if comm.size > 1:
        abort_on_uncaught_exception()
    # A program that has its own way with Ctrl-C keeps it.
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with signals.catching(which=signals.BEFORE_WRITING):
        outcome = run_since(
            time.monotonic(), require_case(case), out, wall_time, fresh, comm, quiet
        )
        if comm.allreduce(is_usual and signals.received() == signal.SIGINT, MPI.LOR):
            raise KeyboardInterrupt
    return outcome


def run_since(
    started: float,
    case: Case,
    out: str | os.PathLike[str] | None,
    wall_time: float | str | None,
    fresh: bool,
    comm: MPI.Intracomm,
    quiet: bool = False,
) -> Outcome:
    """`run_in` for a single run, with the wall time counted from an earlier `time.monotonic()`."""
    directory = RunDirectory(Path(out or Path("runs", case.name)).expanduser())
    wall_clock = WallClock(comm, started, budget_seconds(wall_time), [directory.stop_file])
    return run_in(directory, case, wall_clock, Report(comm.rank, quiet), fresh=fresh)


def _just_before(time: float) -> float:
    return time * (1 - 1e-12) if time else -1.0


def budget_seconds(wall_time: float | str | None) -> float:
    """A limit on wall time as the user gave it, in seconds; infinite if there is none."""
    try:
        if isinstance(wall_time, str):
            return parse_duration(wall_time)
    except ValueError as error:
        raise InputError(f"the wall time {wall_time!r} {error}.") from None
    return math.inf if wall_time is None else wall_time


def run_in(
    directory: RunDirectory,
    case: Case,
    wall_clock: WallClock,
    report: Report,
    *,
    fresh: bool = False,
) -> Outcome:
    """Nothing in the directory changes until the solver has accepted the case. Collective.

    The caller catches the signals `BEFORE_WRITING`.
    """
    comm = wall_clock.comm
    with ExitStack() as stack:
        on_root(comm, lambda: require_no_sweep(directory.path))
        access = WriteAccess(directory, comm)
        stack.callback(access.release)
        with report.busy_with("checking the checkpoints"):
            resumption = None if fresh else find_resumption(case, directory, comm)
        may_go_over, case = setup_of(case).may_go_over, resumption.case if resumption else case
        if resumption and resumption.is_complete():
            narration.already_finished(report, directory.path, resumption, case)
            return Outcome(
                directory.path, resumption.header.clock.time, resumption.header.clock.step
            )

        restart = resumption.restart() if resumption else None
        kept = on_root(comm, lambda: len(list_checkpoints(directory.checkpoints)))
        needs = outputs(case, restart.clock.time, kept) if restart else outputs(case)
        with report.busy_with("planning, compiling and filling the fields"):
            solver = stack.enter_context(Solver(case, comm, report.warn, restart))
        if resumption:
            resumption.check_energy(solver)
        on_root(comm, lambda: check_disk(needs, directory.path))
        known = resumption.header.fingerprints if resumption else None
        fingerprints = take_fingerprints(case, comm) if known is None else known
        stack.enter_context(signals.catching())
        if old := access.take(fresh):
            report.say(f"moved the old run to {old}")

        stack.enter_context(report.logging_to(directory.log))
        narration.introduce(report, solver, resumption)
        # A run that has gone over to the implicit scheme is still that of the case without one.
        has_gone_over = may_go_over and solver.setup.scheme.is_implicit
        to_save = load_case(case, {"time.scheme": None}) if has_gone_over else case
        _copy_maps(solver, directory)
        on_root(comm, lambda: directory.save_case(to_save))
        for path in resumption.damaged if resumption else ():
            on_root(comm, partial(set_aside, path, "damaged"))
        recorded = (
            resumption.header.recorded
            if resumption
            else Recorded(covered=_just_before(case.time.start))
        )
        recorder = Recorder(solver, directory, access.lock, recorded, fingerprints)
        # At once, so that there are no results without a checkpoint, and its cost is known.
        if not recorded.checkpoint_seconds:
            checkpoint(recorder, wall_clock)
        recorder.rewind(report)

        reason = run_loop(solver, recorder, wall_clock, report)
        on_root(comm, lambda: directory.stop_file.unlink(missing_ok=True))
        narration.conclude(report, solver, directory.path, reason)
        return Outcome(directory.path, solver.clock.time, solver.clock.step, reason)


def _copy_maps(solver: Solver, directory: RunDirectory) -> None:
    """So that the run can be opened and resumed after their files have moved. Collective."""
    case, comm = solver.case, solver.comm
    for name, source in case.maps.items():
        path = directory.map_file(name)
        if not on_root(comm, partial(_is_the_file, source.path, path)):
            values = open_map(case, name, solver.distributed)
            blocks = ((box, values(box)) for box in chunks(solver.layout.real_box))
            array = hdf5.Array(case.grid.shape, np.dtype(float), blocks)
            on_root(comm, partial(directory.maps.mkdir, exist_ok=True))
            hdf5.write_file(path, comm, {name: array}, lambda file: None)


def _is_the_file(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve()

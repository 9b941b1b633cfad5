"""A sweep: groups of ranks take runs in turn, each run in a directory of its own."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from parnch.case.schema import Case
from parnch.case.sections import Table
from parnch.errors import InputError, ParnchError
from parnch.export.sweep_summary import count_statuses, write_summary
from parnch.grid.decomposition import usable_ranks
from parnch.ranks import first_ranks, on_root
from parnch.running import signals
from parnch.running.report import Report
from parnch.running.resuming import find_resumption, saved_case
from parnch.running.runner import run_in
from parnch.running.wall_clock import WallClock
from parnch.storage.directory import RunDirectory
from parnch.storage.lock import Lock
from parnch.storage.sweep_record import Request, Status, SweepRecord
from parnch.storage.sweeps import SUMMARY

_TRIALS = 50  # If none of so many combinations makes a case, the command has a mistake.


class Task(NamedTuple):
    """A run that this job is to take. Its case is loaded only when its turn comes."""

    name: str
    request: Request | None  # Without one, only the run's directory knows its case.
    values: Table


class SweepResult(NamedTuple):
    """How one task ended."""

    status: Status = Status.WAITING
    message: str = ""
    exit_status: int = 0


Agenda = Callable[[SweepRecord], list[Task]]
"""Gives a job's tasks, and enters them in the record."""


def new_runs(request: Request, combinations: Sequence[Table]) -> Agenda:
    """That of `parnch sweep`. A request that seems to make no case at all is refused."""
    errors = []
    # The golden ratio spreads the trials over the values of every key.
    for number in range(min(len(combinations), _TRIALS)):
        is_few = len(combinations) <= _TRIALS
        place = number if is_few else int(number * 0.618034 % 1 * len(combinations))
        try:
            request.case(combinations[place])
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0]

    def agenda(record: SweepRecord) -> list[Task]:
        pairs = zip(record.add(request, combinations), combinations, strict=True)
        return [Task(member.name, request, values) for member, values in pairs]

    return agenda


def all_runs(overrides: Table) -> Agenda:
    """That of `parnch resume`: each run as it was last asked for, with some changes."""

    def agenda(record: SweepRecord) -> list[Task]:
        requests = [each._replace(overrides=each.overrides | overrides) for each in record.requests]
        return [
            Task(each.name, None, overrides)
            if each.request is None
            else Task(each.name, requests[each.request], each.values)
            for each in record.members.values()
        ]

    return agenda


class Sweep:
    """Every method is collective. Rank 0 alone has the record."""

    _record: SweepRecord

    def __init__(self, path: Path, comm: MPI.Intracomm, started: float, budget: float) -> None:
        self._directory, self._comm = RunDirectory(path.expanduser()), comm
        self._path, self._deadline = self._directory.path, started + budget
        self._say = Report(comm.rank, quiet=False)

    def run(self, agenda: Callable[[], Agenda], ranks_per_run: int | None) -> list[SweepResult]:
        """The caller catches the signals `BEFORE_WRITING`."""
        comm = self._comm
        if (ranks_per_run or 1) > comm.size:
            raise InputError(
                f"--ranks-per-run {ranks_per_run} needs that many ranks, and there are {comm.size}."
            )
        with ExitStack() as stack:
            tasks, left = on_root(comm, lambda: self._begin(agenda(), stack))
            if comm.size > 1:  # A rank that is idle must not end those that are saving.
                stack.enter_context(signals.catching())
            groups = min(comm.size // (ranks_per_run or 1), left or len(tasks) or 1)
            number = comm.rank * groups // comm.size
            group = MPI.Intracomm(comm.Split(number))
            mine = dict(self._take(tasks[number::groups], group, ranks_per_run))
            group.Free()
            _wait_idly(comm)
            ended = {name: each for part in comm.allgather(mine) for name, each in part.items()}
            on_root(comm, lambda: self._conclude(tasks, ended))
        unchecked = [SweepResult()] * left + [SweepResult(Status.FINISHED)] * (len(tasks) - left)
        return [ended.get(task.name, each) for task, each in zip(tasks, unchecked, strict=True)]

    def _begin(self, agenda: Agenda, stack: ExitStack) -> tuple[list[Task], int]:
        """The tasks in the order in which to take them, and how many are not known to be done."""
        if self._directory.case_file.exists():
            raise InputError(f"{self._path} holds a single run. Choose another --out.")
        self._path.mkdir(parents=True, exist_ok=True)
        self._lock = Lock(self._directory.lock)
        stack.callback(self._lock.release)
        self._record = record = SweepRecord(self._path, self._say.warn)
        tasks = agenda(record)
        self._check_against_a_run(tasks)
        # Runs that are done only need a check, so they come last and take no group's share.
        done = {name for name, each in record.members.items() if each.status is Status.FINISHED}
        tasks.sort(key=lambda task: task.name in done)
        left = sum(task.name not in done for task in tasks)
        self._say.say(f"{self._path}: {left} of {len(tasks)} runs are still to do")
        self._write()
        return tasks, left

    def _check_against_a_run(self, tasks: list[Task]) -> None:
        """A command that the runs so far would refuse, as with a stray --set, starts no others."""
        members, refusals = self._record.members, []
        for task in [each for each in tasks if members[each.name].figures][:3]:
            try:
                directory, case = RunDirectory(self._path / task.name), self._case(task)
                if resumption := find_resumption(case, directory, MPI.COMM_SELF):
                    resumption.is_complete()
                return
            except InputError as error:
                refusals.append(error)
            except ParnchError:  # That is the run's own trouble, and is reported in its turn.
                return
        if refusals:
            raise refusals[0]

    def _take(
        self, tasks: list[Task], group: MPI.Intracomm, most: int | None
    ) -> Iterator[tuple[str, SweepResult]]:
        """The first is always begun, so that even a budget too short makes progress."""
        with suppress(KeyboardInterrupt):  # A single rank was between runs, or setting one up.
            for task in tasks:
                result = self._run_one(task, group, most)
                yield task.name, result
                is_late = time.monotonic() > self._deadline or self._directory.stop_file.exists()
                has_stopped = result.status is Status.STOPPED and "STOP file" not in result.message
                if group.allreduce(bool(signals.received()) or is_late or has_stopped, MPI.LOR):
                    return

    def _run_one(self, task: Task, group: MPI.Intracomm, most: int | None) -> SweepResult:
        try:
            case = on_root(group, lambda: self._case(task))
            size = min(group.size, most or group.size)
            with first_ranks(
                group, usable_ranks(case.grid, size, case.parallel.decomposition)
            ) as ranks:
                result = self._solve(task.name, case, ranks) if ranks else SweepResult()
        except ParnchError as error:
            result = _failure(error)
        if group.rank == 0:
            stream = sys.stderr if result.status is Status.FAILED else sys.stdout
            print(f"{task.name}: {result.status}: {result.message}", file=stream, flush=True)
        return group.bcast(result)

    def _solve(self, name: str, case: Case, ranks: MPI.Intracomm) -> SweepResult:
        directory, now = RunDirectory(self._path / name), time.monotonic()
        stop_files = [directory.stop_file, self._directory.stop_file]
        wall_clock = WallClock(ranks, now, ranks.allreduce(self._deadline - now, min), stop_files)
        try:
            outcome = run_in(directory, case, wall_clock, Report(ranks.rank, True, name))
        except ParnchError as error:
            return _failure(error)
        if outcome.reason:
            return SweepResult(Status.STOPPED, f"t = {outcome.time:g} ({outcome.reason})")
        return SweepResult(Status.FINISHED, f"t = {outcome.time:g}")

    def _case(self, task: Task) -> Case:
        if task.request:
            return task.request.case(task.values)
        if not RunDirectory(self._path / task.name).case_file.exists():
            raise InputError("its case is not on record. Repeat the command of the sweep.")
        return saved_case(self._path / task.name, task.values)

    def _conclude(self, tasks: list[Task], ended: dict[str, SweepResult]) -> None:
        """A run that was refused keeps what it had."""
        record = self._record
        for task in (each for each in tasks if each.name in ended):
            member, result = record.members[task.name], ended[task.name]
            before = member.stamp
            record.update(member)
            if result.status is Status.FAILED and not (member.figures and member.stamp == before):
                member.status, member.message, member.figures = result.status, result.message, {}
            if task.request and member.stamp != before:
                member.request = record.number_of(task.request)
        self._write()
        self._directory.stop_file.unlink(missing_ok=True)
        statuses = {record.members[task.name].status for task in tasks}
        again = ". The same command resumes." if {Status.STOPPED, Status.WAITING} & statuses else ""
        self._say.say(
            f"{count_statuses(record.members.values())}; see {self._path / SUMMARY}{again}"
        )

    def _write(self) -> None:
        self._lock.confirm()
        self._record.write()
        write_summary(self._record)


def _failure(error: ParnchError) -> SweepResult:
    return SweepResult(Status.FAILED, str(error), error.exit_status)


def _wait_idly(comm: MPI.Intracomm) -> None:
    """A rank that spun here would take a core from those still working."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.02)

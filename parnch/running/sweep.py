"""A sweep: groups of ranks take runs in turn, each run in a directory of its own."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from parnch.errors import InputError, ParnchError
from parnch.export.tables import write_csv
from parnch.grid.decomposition import usable_ranks
from parnch.ranks import first_ranks, on_root
from parnch.running import signals
from parnch.running.runner import budget_seconds, run
from parnch.setup.variations import Member
from parnch.storage import atomic, checkpoints, diagnostics, sweeps
from parnch.storage.directory import RunDirectory


class SweepResult(NamedTuple):
    """How one run of a sweep ended."""

    status: str = "waiting"  # or finished, stopped, failed
    message: str = ""
    exit_status: int = 0


class Sweep:
    """Every method is collective."""

    def __init__(self, members: list[Member], path: Path, comm: MPI.Intracomm) -> None:
        self._members, self._path, self._comm = members, path.expanduser(), comm
        kinds = dict.fromkeys(
            _fields_of(each) for each in members if not isinstance(each.case, InputError)
        )
        figures = (name for fields in kinds for name in diagnostics.figure_names(fields))
        self._columns = ["time", "step", "energy", *figures, "wall_time", "tail", "points_needed"]

    def run(
        self, started: float, wall_time: str | None, ranks_per_run: int | None
    ) -> list[SweepResult]:
        comm, count = self._comm, len(self._members)
        budget = budget_seconds(wall_time)
        if (ranks_per_run or 1) > comm.size:
            raise InputError(
                f"--ranks-per-run {ranks_per_run} needs that many ranks, and there are {comm.size}."
            )
        # Runs that are done only need a check, so they come last and take no group's share.
        order, left = on_root(comm, self._begin)
        groups = min(comm.size // (ranks_per_run or 1), left or count)
        number = comm.rank * groups // comm.size
        group = MPI.Intracomm(comm.Split(number))
        mine: dict[int, SweepResult] = {}
        for i in order[number::groups]:
            seconds_left = group.allreduce(budget - (time.monotonic() - started), min)
            if mine and group.allreduce(bool(signals.received()) or seconds_left < 0, MPI.LOR):
                break
            mine[i] = self._run_one(self._members[i], group, seconds_left, ranks_per_run)
            if mine[i].status == "stopped" and "STOP file" not in mine[i].message:
                break
        group.Free()
        _wait_idly(comm)
        known = {i: result for part in comm.allgather(mine) for i, result in part.items()}
        done = {i: SweepResult("finished") for i in order[left:]}
        results = [known.get(i, done.get(i, SweepResult())) for i in range(count)]
        on_root(comm, lambda: self._conclude(results))
        return results

    def _begin(self) -> tuple[list[int], int]:
        """The order in which to take the runs, and how many of them are not known to be done."""
        if RunDirectory(self._path).case_file.exists():
            raise InputError(f"{self._path} holds a single run. Choose another --out.")
        earlier = sweeps.statuses(self._path) or {}
        self._path.mkdir(parents=True, exist_ok=True)
        done = [earlier.get(member.name) == "finished" for member in self._members]
        self._write([SweepResult("finished" if each else "waiting") for each in done])
        return sorted(range(len(done)), key=done.__getitem__), done.count(False)

    def _run_one(
        self, member: Member, group: MPI.Intracomm, budget: float, most: int | None
    ) -> SweepResult:
        case, result = member.case, SweepResult()
        if isinstance(case, InputError):
            result = SweepResult("failed", str(case), case.exit_status)
        else:
            size = usable_ranks(
                case.grid, min(group.size, most or group.size), case.parallel.decomposition
            )
            with first_ranks(group, size) as ranks:
                try:
                    if ranks:
                        out = self._path / member.name
                        outcome = run(case, out, wall_time=budget, comm=ranks, quiet=True)
                        reason = f" ({outcome.reason})" if outcome.reason else ""
                        result = SweepResult(
                            "stopped" if reason else "finished", f"t = {outcome.time:g}{reason}"
                        )
                except ParnchError as error:
                    result = SweepResult("failed", str(error), error.exit_status)
        if group.rank == 0:
            stream = sys.stderr if result.status == "failed" else sys.stdout
            print(f"{member.name}: {result.status}: {result.message}", file=stream, flush=True)
        return group.bcast(result)

    def _conclude(self, results: list[SweepResult]) -> None:
        self._write(results)
        statuses = [result.status for result in results]
        counts = ", ".join(f"{statuses.count(each)} {each}" for each in dict.fromkeys(statuses))
        again = ". The same command resumes." if {"stopped", "waiting"} & set(statuses) else ""
        print(f"{counts}; see {self._path / sweeps.SUMMARY}{again}")

    def _write(self, results: list[SweepResult]) -> None:
        pairs = list(zip(self._members, results, strict=True))
        statuses = {member.name: result.status for member, result in pairs}
        atomic.write_text(self._path / sweeps.MANIFEST, json.dumps(statuses, indent=1))
        write_csv(self._path / sweeps.SUMMARY, [self._row(*pair) for pair in pairs])

    def _row(self, member: Member, result: SweepResult) -> dict[str, object]:
        """A failed run has no figures: its directory may hold those of another case."""
        last: dict[str, object] = {}
        if result.status != "failed":
            directory = RunDirectory(self._path / member.name)
            with suppress(ParnchError, IndexError):
                rows = diagnostics.read_rows(directory.diagnostics, _fields_of(member))
                last = dict(
                    zip(diagnostics.column_names(_fields_of(member)), rows[-1].cells, strict=True)
                )
            last |= _resolution_of(directory)
        figures = {name: last.get(name, "") for name in self._columns}
        message = result.message if result.status == "failed" else ""
        return {
            "run": member.name,
            **member.values,
            "status": result.status,
            **figures,
            "message": message,
        }


def _resolution_of(directory: RunDirectory) -> dict[str, object]:
    """The largest tail of any field, and the grid to try if that is too large."""
    with suppress(ParnchError, OSError):
        if (header := checkpoints.newest_header(directory.checkpoints)) and header.resolution.tails:
            tail, points = max(header.resolution.tails.values()), header.resolution.points_needed
            return {"tail": float(f"{tail:.2g}"), "points_needed": "x".join(map(str, points))}
    return {}


def _fields_of(member: Member) -> tuple[str, ...]:
    return () if isinstance(member.case, InputError) else member.case.given_names


def _wait_idly(comm: MPI.Intracomm) -> None:
    """A rank that spun here would take a core from those still working."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.02)

"""What a sweep has been asked for, and how each of its runs stands. Needs no MPI.

The record only ever grows. The run directories have the last word, so it can be made again from
them, but for the runs that have not begun.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from enum import StrEnum, auto
from pathlib import Path
from typing import NamedTuple

from parnch.case.derived import column_names, further_columns
from parnch.case.loading import Written
from parnch.case.schema import Case
from parnch.case.sections import Table
from parnch.case.tables import flattened
from parnch.case.text import read_toml
from parnch.case.variations import identity, name_of, values_in
from parnch.errors import InputError, ParnchError
from parnch.files import atomic
from parnch.setup.loading import load_case
from parnch.storage import checkpoints, diagnostics
from parnch.storage.directory import RunDirectory
from parnch.storage.results import Run
from parnch.storage.sweeps import RECORD, SUMMARY, is_sweep, run_names

_VERSION = 2  # Version 1 was only each run's status by its name.


class Status(StrEnum):
    FINISHED = auto()
    STOPPED = auto()
    WAITING = auto()
    FAILED = auto()


class Request(NamedTuple):
    """What one command gave all its runs."""

    name: str
    tables: Table  # These are the case's, so that its file may change or go.
    overrides: Table
    folder: str  # Relative paths start here.

    def case(self, values: Table) -> Case:
        with chdir(self.folder if Path(self.folder).is_dir() else "."):
            return load_case(Written(self.name, self.tables), self.overrides | values)


@dataclass
class Member:
    """One run of a sweep."""

    name: str  # of its directory
    values: Table
    request: int | None = None  # This is the number of the one that it was last run for.
    status: Status = Status.WAITING
    message: str = ""
    figures: Table = field(default_factory=dict)
    stamp: list[int] = field(default_factory=list)
    """The figures were read from files of these times."""


class SweepRecord:
    """Making one reads the directory, and changes nothing."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path = path
        self.members: dict[str, Member] = {}
        self.requests: list[Request] = []
        try:
            self._read()
        except FileNotFoundError:
            pass
        except (ValueError, TypeError, KeyError, AttributeError, IndexError, RecursionError):
            self.members, self.requests = {}, []
            warn(
                f"{path / RECORD} is damaged, so the runs were found from their directories. To "
                "add any that had not begun, repeat the sweep's command."
            )
        for name in run_names(path):
            member = self.members.setdefault(name, Member(name, values_in(name)))
            self.update(member)
            if member.request is None:
                _restore_values(member, RunDirectory(path / name))

    def add(self, request: Request, combinations: Iterable[Table]) -> list[Member]:
        """The runs for a request. They are entered unless the sweep has them already."""
        known = {identity(each.values): each for each in self.members.values()}
        found, number = [], self.number_of(request)
        for values in combinations:
            if not (member := known.get(identity(values))):
                member = self.members.setdefault(name := name_of(values), Member(name, values))
            if not member.stamp or member.request is None:
                member.values, member.request = values, number
            found.append(member)
        return found

    def number_of(self, request: Request) -> int:
        request = Request(*json.loads(json.dumps(request, default=str)))
        if request not in self.requests:
            self.requests.append(request)
        return self.requests.index(request)

    def update(self, member: Member) -> None:
        """Take a run's state from its directory, if that has changed."""
        directory = RunDirectory(self.path / member.name)
        files = directory.checkpoints, directory.diagnostics, directory.log
        stamp = [each.stat().st_mtime_ns for each in files if each.exists()]
        if stamp != member.stamp:
            member.stamp = stamp
            member.status, member.message, member.figures = _state_of(directory)

    def write(self) -> None:
        runs = [vars(each) for each in self.members.values()]
        table = {"version": _VERSION, "requests": self.requests, "runs": runs}
        atomic.write_text(self.path / RECORD, json.dumps(table, default=str))

    def _read(self) -> None:
        table = json.loads((self.path / RECORD).read_text(encoding="utf-8"))
        if "version" not in table:
            runs = [Member(name, values_in(name), status=each) for name, each in table.items()]
        elif table["version"] > _VERSION:
            raise ParnchError(f"{self.path / RECORD} is from a later parnch. Upgrade to use it.")
        else:
            self.requests = [Request(*each) for each in table["requests"]]
            runs = [Member(**each) for each in table["runs"]]
        for member in runs:
            is_asked_for = member.request is None or member.request in range(len(self.requests))
            if "/" in member.name or "=" not in member.name or not is_asked_for:
                raise ValueError(member.name)
            member.status, self.members[member.name] = Status(member.status), member
            if member.stamp or member.status is Status.FINISHED:  # It may have been deleted.
                member.stamp = member.stamp or [0]
                self.update(member)


def _state_of(directory: RunDirectory) -> tuple[Status, str, Table]:
    """With the last row of its diagnostics, and what it has found of its grid."""
    figures: Table = {}
    try:
        if not (header := checkpoints.newest_header(directory.checkpoints)):
            return Status.WAITING, "", figures
        names = tuple(header.case.get("fields", ()))
        averages = header.case["output"].get("averages", ())
        averages = further_columns(averages, has_flow="flow" in header.case)
        for row in diagnostics.read_rows(directory.diagnostics, names, averages)[-1:]:
            figures = dict(zip(column_names(names, averages), row.cells, strict=True))
    except ParnchError as error:
        return Status.FAILED, str(error), figures
    if tails := header.resolution.tails.values():
        points = "x".join(map(str, header.resolution.points_needed))
        figures |= {"tail": float(f"{max(tails):.2g}"), "points_needed": points}
    if header.finished:
        return Status.FINISHED, "time.stop holds" if header.recorded.met_stop else "", figures
    if failure := directory.last_start().partition(" failed: ")[2]:
        return Status.FAILED, failure.splitlines()[0], {}
    return Status.STOPPED, "", figures


def _restore_values(member: Member, directory: RunDirectory) -> None:
    """A directory's name has only a digest of a list or a formula, but its case has the value."""
    if lost := [key for key, value in member.values.items() if "~" in str(value)]:
        with suppress(InputError):
            tables = read_toml(directory.case_file)
            saved = flattened(tables, tuple(tables))
            member.values |= {key: saved[key] for key in lost if key in saved}


def open_runs(paths: Sequence[Path], warn: Callable[[str], None]) -> list[Run]:
    """A sweep's directory stands for all its runs that have results."""
    runs = []
    for path in map(Path.expanduser, paths):
        if not is_sweep(path):
            runs.append(Run(path))
            continue
        members, waiting = SweepRecord(path, warn).members.values(), []
        for member in members:
            if member.status is Status.FAILED:
                warn(f"{path / member.name} is left out, as it failed.")
            elif RunDirectory(path / member.name).diagnostics.exists():
                runs.append(Run(path / member.name))
            else:
                waiting.append(path / member.name)
        if waiting:
            others = f" So are {len(waiting) - 1} more." if waiting[1:] else ""
            warn(f"{waiting[0]} is left out, as it has not begun.{others}")
    if not runs:
        raise InputError(f"no run of this sweep has results. {paths[0] / SUMMARY} says why.")
    return runs

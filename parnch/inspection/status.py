"""The state of a run, from its directory. Needs no MPI, and changes nothing."""

import re
from collections.abc import Callable
from pathlib import Path

from parnch.case.duration import format_duration
from parnch.export.sweep_summary import count_statuses
from parnch.files import snapshots
from parnch.storage import checkpoints, lock
from parnch.storage.checkpoints import DamagedError
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Header, Resolution
from parnch.storage.results import Run
from parnch.storage.sweep_record import Status, SweepRecord
from parnch.storage.sweeps import SUMMARY

_MOST_TROUBLES = 10


def inspect_run(path: Path) -> tuple[list[tuple[str, str]], bool]:
    """Labelled lines; and False if there are checkpoints but none is good."""
    run, directory = Run(path), RunDirectory(path)
    case, table = run.case, run.diagnostics
    good: list[Header] = []
    verdicts = []
    for file in checkpoints.list_checkpoints(directory.checkpoints):
        try:
            good.append(checkpoints.verify(file))
            verdicts.append(f"{file.name}: good, t = {good[-1].clock.time:g}")
        except (DamagedError, FileNotFoundError) as error:
            if file.exists():  # a live run may just have pruned it
                verdicts.append(str(error))

    model = f"fields {', '.join(case.names)}" if case.fields else f"{case.kernel.type} kernel"
    lines = [
        ("run", f"{path}: {case.grid} points, {model}, {case.time.scheme}"),
        ("state", _state(directory, good[0] if good else None, case.time.end)),
    ]
    if len(table["time"]):
        last = {name: column[-1] for name, column in table.items()}
        progress = (
            f"t = {last['time']:g} of {case.time.end:g}, step {last['step']}, "
            f"E = {last['energy']:.8g}, after {format_duration(last['wall_time'])}"
        )
        lines.append(("last row", progress))
    if good and good[0].resolution.tails:
        lines.append(("grid", _grid(good[0].resolution)))
    lines.append(("snapshots", str(len(snapshots.numbered_paths(directory.snapshots)))))
    lines += [("checkpoint", verdict) for verdict in verdicts or ["none"]]
    return lines, bool(good) or not verdicts


def inspect_sweep(path: Path, warn: Callable[[str], None]) -> list[tuple[str, str]]:
    """Labelled lines, with the first few of the runs that need a look."""
    members = SweepRecord(path, warn).members.values()
    keys = ", ".join(dict.fromkeys(key for each in members for key in each.values))
    owner = lock.live_owner(RunDirectory(path).lock, patience=5 * lock.HEARTBEAT)
    lines = [
        ("sweep", f"{path}: {len(members)} runs over {keys}"),
        ("state", count_statuses(members) + (f"; running, as {owner}" if owner else "")),
    ]
    troubles = [("failed", f"{m.name}: {m.message}") for m in members if m.status is Status.FAILED]
    troubles += [
        ("grid", f"{each.name}: too coarse, so try {points} points")
        for each in members
        if (points := each.figures.get("points_needed"))
    ]
    more = [("and", f"{len(troubles) - _MOST_TROUBLES} more, in {SUMMARY}")]
    return lines + troubles[:_MOST_TROUBLES] + (more if troubles[_MOST_TROUBLES:] else [])


def _grid(resolution: Resolution) -> str:
    tails = ", ".join(f"{tail:.2g} for {name}" for name, tail in resolution.tails.items())
    needed = resolution.points_needed
    verdict = f"too coarse, so try domain.points = {needed}" if needed else "fine enough"
    return f"{verdict}; the largest tail of the spectrum is {tails}"


def _state(directory: RunDirectory, newest: Header | None, end: float) -> str:
    if owner := lock.live_owner(directory.lock, patience=5 * lock.HEARTBEAT):
        return f"running, as {owner}"
    if newest is None:
        return "not running, and it has no good checkpoint"
    if newest.recorded.met_stop:
        return "finished, since time.stop holds"
    if newest.finished and newest.clock.time >= end:
        return "finished"
    last_start = directory.last_start()
    ending = re.search(r"^\S+ (stopped \(.*?\)|failed: .*?(?=\. |\.?$))", last_start, re.MULTILINE)
    return f"{ending[1] if ending else 'killed'}; it resumes from t = {newest.clock.time:g}"

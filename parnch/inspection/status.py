"""The state of a run, from its directory. Needs no MPI, and changes nothing."""

import re
from pathlib import Path

from parnch.case.duration import format_duration
from parnch.storage import checkpoints, lock, snapshots
from parnch.storage.checkpoints import DamagedError
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Header, Resolution
from parnch.storage.results import Run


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
    if newest.finished and newest.clock.time >= end:
        return "finished"
    log = directory.log.read_text(errors="replace") if directory.log.exists() else ""
    last_start = log.rpartition(" start on ")[2]
    ending = re.search(r"^\S+ (stopped \(.*?\)|failed: .*?(?=\. |\.?$))", last_start, re.MULTILINE)
    return f"{ending[1] if ending else 'killed'}; it resumes from t = {newest.clock.time:g}"

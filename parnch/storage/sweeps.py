"""The directory of a sweep: a run directory for each member, and two lists of them."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from parnch.errors import InputError
from parnch.storage.directory import RunDirectory
from parnch.storage.results import Run

SUMMARY = "summary.csv"  # for people, who may edit it
MANIFEST = "sweep.json"  # each run's status, by the name of its directory


def statuses(path: Path) -> dict[str, str] | None:
    """None if this is no sweep."""
    file = path / MANIFEST
    return json.loads(file.read_text(encoding="utf-8")) if file.is_file() else None


def open_runs(paths: Sequence[Path], warn: Callable[[str], None]) -> list[Run]:
    """A sweep's directory stands for all its runs that have results."""
    runs = []
    for path in map(Path.expanduser, paths):
        for name, status in (statuses(path) or {"": "alone"}).items():
            if status == "alone" or (
                status != "failed" and RunDirectory(path / name).diagnostics.exists()
            ):
                runs.append(Run(path / name))
            else:
                why = "failed" if status == "failed" else "has not begun"
                warn(f"{path / name} is left out, as it {why}.")
    if not runs:
        raise InputError(f"no run of this sweep has results. {paths[0] / SUMMARY} says why.")
    return runs

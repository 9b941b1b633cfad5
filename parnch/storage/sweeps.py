"""The directory of a sweep: a run directory for each member, a record of them, and a summary."""

from collections.abc import Iterator
from pathlib import Path

from parnch.case.variations import values_in
from parnch.errors import InputError, if_flag

SUMMARY = "summary.csv"  # for people, who may edit it
RECORD = "sweep.json"


def run_names(path: Path) -> Iterator[str]:
    """Those of the directories that a sweep has made in it, and that hold a run."""
    for file in sorted(path.glob("*=*/case.toml")):
        if values_in(name := file.parent.name) and ".old-" not in name:
            yield name


def is_sweep(path: Path) -> bool:
    """One that has lost its record is known by its runs."""
    if (path / "case.toml").exists():
        return False
    return (path / RECORD).is_file() or any(run_names(path))


def require_no_sweep(path: Path) -> None:
    if (path / RECORD).is_file() and is_sweep(path):
        raise InputError(
            f"{path} holds a sweep. Go on with it by `parnch resume {path}`, or choose another "
            + if_flag("--out", "--out.", "directory.")
        )

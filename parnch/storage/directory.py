"""The layout of a run directory. Rank 0 alone calls these methods."""

import glob
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import tomli_w

from parnch.case.schema import Case
from parnch.case.tables import written_tables
from parnch.errors import InputError, start_again
from parnch.files import atomic, snapshots


@dataclass(frozen=True)
class RunDirectory:
    """Knows the name of every file that a run writes."""

    path: Path

    @property
    def case_file(self) -> Path:
        return self.path / "case.toml"

    @property
    def log(self) -> Path:
        return self.path / "run.log"

    @property
    def diagnostics(self) -> Path:
        return self.path / "diagnostics.csv"

    @property
    def snapshots(self) -> Path:
        return self.path / "snapshots"

    @property
    def xdmf(self) -> Path:
        return self.path / "snapshots.xdmf"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def maps(self) -> Path:
        return self.path / "maps"

    def map_file(self, name: str) -> Path:
        """The run's own copy of a map, on its grid."""
        return self.maps / f"{name}.h5"

    @property
    def lock(self) -> Path:
        return self.path / ".lock"

    @property
    def stop_file(self) -> Path:
        return self.path / "STOP"

    def has_results(self) -> bool:
        return self.diagnostics.exists() or bool(snapshots.numbered_paths(self.snapshots))

    def last_start(self) -> str:
        """What the log says of the latest job."""
        log = self.log.read_text(encoding="utf-8", errors="replace") if self.log.exists() else ""
        return log.rpartition(" start on ")[2]

    def require_run(self) -> None:
        if not self.case_file.is_file():
            raise InputError(
                f"{self.path} is not a run directory: it has no case.toml. "
                "Give the directory that `parnch run` wrote, such as runs/quickstart."
            )

    def create(self) -> None:
        """Make the folders, unless that would put the user's own files at risk."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a directory for the results.")
        if not self.checkpoints.exists():
            for own in (self.case_file, self.diagnostics, self.xdmf):
                if own.exists():
                    raise InputError(
                        f"{own} exists, but there is no checkpoint to go on from, and a new run "
                        f"would overwrite it. To keep it, {start_again()}."
                    )
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        self.snapshots.mkdir(exist_ok=True)

    def places(self) -> Iterator[Path]:
        """Where a run that was here may be now: here, or moved aside by a fresh start."""
        yield self.path
        path = self.path.resolve()
        yield from path.parent.glob(f"{glob.escape(path.name)}.old-*")

    def move_aside(self) -> Path:
        path = self.path.resolve()
        if Path.cwd().is_relative_to(path) or not (self.log.exists() or self.checkpoints.exists()):
            raise InputError(
                f"a fresh start would move all of {self.path} aside, but it holds the current "
                "directory or is not a run. Choose another directory for the results."
            )
        names = (path.with_name(f"{path.name}.old-{number}") for number in count(1))
        return path.rename(next(name for name in names if not name.exists()))

    def save_case(self, case: Case) -> None:
        """It reads the maps from their copies, and so needs nothing outside the directory."""
        copies = {
            name: {"path": str(self.map_file(name).relative_to(self.path))} for name in case.maps
        }
        text = tomli_w.dumps(written_tables(case) | ({"maps": copies} if copies else {}))
        atomic.write_text(self.case_file, f"# The case of this run, with every default.\n\n{text}")

    def remove_partial_files(self) -> None:
        """What a killed job left: unfinished files, and Open MPI's own files beside them."""
        for folder in (self.path, self.snapshots, self.checkpoints, self.maps):
            for path in folder.glob(f".*{atomic.PARTIAL}*"):
                path.unlink()
        for path in self.checkpoints.glob("step_*.h5[.-]*lock*"):
            path.unlink()

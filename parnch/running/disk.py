"""What a run has yet to write, and whether there is room for it."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

from parnch.case.derived import FIGURES
from parnch.case.schema import Case
from parnch.errors import ParnchError
from parnch.setup.loading import setup_of
from parnch.solver.memory import format_bytes

_FILE_BYTES = 8192  # HDF5's own structures, and the rounding up to whole blocks
_HALF_ROW = 80  # So many bytes of a row are for each field, and as many for the rest.


class Outputs(NamedTuple):
    """What a run has yet to write. Sizes are in bytes."""

    snapshots: float
    snapshot: int
    rows: float
    checkpoints: int
    checkpoint: int
    row: int
    maps: int = 0  # A run keeps a copy of each.

    @property
    def total(self) -> float:
        files = self.snapshots * self.snapshot + self.checkpoints * self.checkpoint
        return files + self.rows * self.row + self.maps

    def __str__(self) -> str:
        return (
            f"{format_bytes(self.total)}: {self.snapshots:.0f} snapshots of "
            f"{format_bytes(self.snapshot)}, {self.rows:.0f} rows of diagnostics, and room for "
            f"{self.checkpoints} checkpoints of {format_bytes(self.checkpoint)}"
        ) + (f", beside {format_bytes(self.maps)} of maps" if self.maps else "")


def outputs(case: Case, now: float | None = None, checkpoints_kept: int = 0) -> Outputs:
    """From the start; or from the time `now`, with some checkpoints on disk already."""
    grid, timing, output = case.grid, case.time, case.output
    now = now or timing.start
    snapshots, rows = (
        schedule.count(timing.end) - (schedule.count(now) if now else 0)
        for schedule in (output.snapshots, output.diagnostics)
    )
    snapshots += output.snapshots.after(timing.end * (1 - 1e-12)) > timing.end
    if not timing.tolerance:
        most = fixed_steps(case, now or 0) + 1
        snapshots, rows = min(snapshots, most), min(rows, most)
    count = len(case.names)
    coefficient = count * (8 if case.solver.precision == "float32" else 16)
    return Outputs(
        snapshots,
        (count + len(case.derived_names)) * grid.count * (4 if output.precision == "float32" else 8)
        + bool(case.domain.mask) * grid.count
        + _FILE_BYTES,
        rows,
        max(1, case.checkpoint.keep + 1 - checkpoints_kept),
        setup_of(case).scheme.saved_arrays * coefficient * math.prod(grid.spectral_shape)
        + _FILE_BYTES,
        _HALF_ROW * (1 + count) + _HALF_ROW // len(FIGURES) * len(case.further_columns),
        0 if checkpoints_kept else len(case.maps) * (8 * grid.count + _FILE_BYTES),
    )


def check_disk(needs: Outputs, path: Path) -> None:
    """Refuse a run whose output cannot fit where it is to go."""
    place = next(each for each in (path, *path.absolute().parents) if each.exists())
    # A short run may never write as many checkpoints as it would keep.
    certain = needs._replace(checkpoints=min(needs.checkpoints, 2))
    if certain.total > (free := shutil.disk_usage(place).free):
        raise ParnchError(
            f"no space for this run: the disk of {path} has {format_bytes(free)} free, and it "
            f"would write {certain}. Ask for fewer in output.snapshots or output.diagnostics, "
            "set an earlier time.end and go on from there later, or use a larger disk."
        )


def fixed_steps(case: Case, now: float) -> int:
    """How many steps of `time.step` lead from a time to the end."""
    return max(1, math.ceil((case.time.end - now) / case.time.step - 1e-6))

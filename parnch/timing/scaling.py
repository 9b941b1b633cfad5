"""Strong and weak scaling studies: launching `parnch bench` for each point, and gathering them."""

import json
import math
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import Any

from parnch.errors import InputError, ParnchError
from parnch.grid.box import Grid
from parnch.grid.decomposition import Kind, decompose


@dataclass(frozen=True)
class Point:
    """One measurement of a scaling study. `base` is the grid on the fewest ranks."""

    mode: str
    decomposition: Kind
    ranks: int
    points: tuple[int, ...]
    base: tuple[int, ...]

    def file(self, folder: Path) -> Path:
        grid = "x".join(map(str, self.base))
        return folder / f"{self.mode}_{self.decomposition}_{grid}_{self.ranks}.json"

    def obstacle(self) -> str | None:
        """Why this point cannot run, if it cannot."""
        try:
            decompose(Grid(self.points, (), ()), self.ranks, self.decomposition)
        except InputError as error:
            return str(error)
        return None


def plan(
    modes: Sequence[str], kinds: Sequence[Kind], ranks: Sequence[int], points: Sequence[int]
) -> Iterator[Point]:
    """`points` is the grid throughout a strong study, and on the fewest ranks in a weak one."""
    for mode, kind, count in product(modes, kinds, sorted(set(ranks))):
        grid = grown(points, count / min(ranks)) if mode == "weak" else tuple(points)
        yield Point(mode, kind, count, grid, tuple(points))


def grown(points: Sequence[int], factor: float) -> tuple[int, ...]:
    """A grid with `factor` times the points: the shortest axis, or z, grows each time."""
    grid = list(points)
    while factor > 1:
        axis = min(reversed(range(len(grid))), key=grid.__getitem__)
        part = 2 if factor % 2 == 0 else factor
        grid[axis], factor = round(grid[axis] * part), factor / part
    return tuple(grid)


def reserve_folder(folder: Path, settings: Sequence[str]) -> None:
    """Record a study's settings, so that points measured with others are never taken for its."""
    record = folder / "settings.json"
    if record.exists() and (old := json.loads(record.read_text())) != sorted(settings):
        raise InputError(
            f"{folder} holds a study with --set {' '.join(old) or '(none)'}, not "
            f"{' '.join(settings) or '(none)'}. Choose another --out."
        )
    record.write_text(json.dumps(sorted(settings)))


def measure(point: Point, folder: Path, launcher: str, arguments: Sequence[str]) -> None:
    """Run one point. `launcher` is a command line in which {ranks} stands for their number."""
    if "{ranks}" not in launcher:
        raise InputError(f'--launcher "{launcher}" must hold {{ranks}}, as in "srun -n {{ranks}}".')
    command = [
        *shlex.split(launcher.replace("{ranks}", str(point.ranks))),
        *(sys.executable, "-m", "parnch", "bench", "--points", *map(str, point.points)),
        *("--set", f"parallel.decomposition={point.decomposition}", *arguments),
        *("--scratch", str(folder), "--json", str(point.file(folder))),
    ]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise ParnchError(
            f"`{shlex.join(command)}` failed. Mend that, and repeat the command to go on:\n"
            f"{done.stderr.strip()}"
        )


def gather(folder: Path) -> list[dict[str, Any]]:
    """A row for each point in a folder.

    Efficiency is the throughput of a rank, in N log N a second, over that on the fewest ranks of
    the same series. It is NaN where ranks shared cores, since that measures nothing.
    """
    found = sorted(
        (path.stem.split("_")[:3], int(path.stem.split("_")[3]), path)
        for path in folder.glob("*_*_*_[0-9]*.json")
    )
    if not found:
        raise InputError(f"{folder} holds no scaling results. Run a study with --ranks first.")
    rows = []
    for (mode, kind, base), series in groupby(found, key=lambda entry: entry[0]):
        results = [json.loads(path.read_text()) for _, _, path in series]
        rows += [
            {
                "mode": mode,
                "decomposition": kind,
                "base_grid": base,
                "grid": "x".join(map(str, result["points"])),
                "ranks": result["ranks"],
                "nodes": result["nodes"],
                "step_ms": 1e3 * result["step"],
                "efficiency": _throughput(result) / _throughput(results[0]),
                "exchange_share": result["exchange_share"],
                "checkpoint_s": result["checkpoint"],
                "oversubscribed": result["oversubscribed"],
            }
            for result in results
        ]
    return rows


def _throughput(result: dict[str, Any]) -> float:
    count = math.prod(result["points"])
    if result["oversubscribed"]:
        return math.nan
    return float(count * math.log(count) / (result["step"] * result["ranks"]))

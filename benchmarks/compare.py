"""Time parnch beside a plain step, bare transforms and other solvers, all in one run.

The C yardstick needs FFTW's MPI library (libfftw3-mpi-dev). The peers need an environment of their
own, with exponax and dedalus in it; without --peers they are left out.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parnch.storage.tabulation import format_table, write_csv

HERE = Path(__file__).parent
GRIDS = ["512x512", "2048x2048", "80x80x80", "128x128x128", "256x256x256"]
ALL_TO_ALL = ["--set=parallel.group_size=1"]
PENCILS = [*ALL_TO_ALL, "--set=parallel.decomposition=pencil"]
# Grid, ranks, label, and arguments of `parnch bench`.
EXTRAS = [
    ("256x256x256", 2, "slabs, all-to-all", ALL_TO_ALL),
    ("256x256x256", 2, "pencils, all-to-all", [*PENCILS, "--compare"]),
    ("512x512x512", 2, "", ["--repeats=4"]),
    ("1024", 1, "", ["--repeats=50"]),
]
TIMES = (
    "step",
    "plain_step",
    "pfft_pair",
    "c_pair",
    "floor",
    "own_floor",
    "exponax",
    "dedalus",
    "diagnostics",
    "checkpoint",
)


def output_of(*command: object) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    words = list(map(str, command))
    return subprocess.run(
        words, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def best_of(*command: object) -> float:
    return min(map(float, output_of(*command).split()))


def bench(scratch: Path, grid: str, ranks: int, arguments: list[str]) -> dict[str, Any]:
    file = scratch / "bench.json"
    command = [sys.executable, "-m", "parnch", "bench", "--points", *grid.split("x")]
    output_of("mpirun", "-n", ranks, *command, "--scratch", scratch, "--json", file, *arguments)
    return json.loads(file.read_text())


def row(grid: str, ranks: int, label: str, result: dict[str, Any]) -> dict[str, Any]:
    shares = {name: value for name, value in result.items() if name.endswith("_share")}
    return (
        {"grid": grid, "ranks": ranks, "layout": label}
        | {name: 1e3 * result.get(name, math.nan) for name in TIMES}
        | {"bytes_per_point": result["bytes_per_point"], **shares}
    )


def measure(
    scratch: Path, grids: list[str], peers: str | None, patient: bool
) -> Iterator[dict[str, Any]]:
    program = scratch / "fftw_pair"
    output_of("mpicc", "-O2", HERE / "fftw_pair.c", "-o", program, "-lfftw3_mpi", "-lfftw3", "-lm")
    cores = sorted(os.sched_getaffinity(0))
    for grid in grids:
        points = grid.split("x")
        repeats = 10 if math.prod(map(int, points)) > 3e6 else 40
        for ranks in (1, 2):
            mpirun = ["mpirun", "-n", ranks]
            c_pair = best_of(*mpirun, program, repeats, *points)
            result = bench(scratch, grid, ranks, ["--compare", f"--repeats={repeats}"])
            result["c_pair"] = c_pair
            if peers:
                pinned = ["taskset", "-c", ",".join(map(str, cores[:ranks]))]
                peer = [peers, HERE / "peer.py"]
                result["exponax"] = best_of(*pinned, *peer, "exponax", 5, *points)
                if patient or math.prod(map(int, points)) < 1e7:
                    result["dedalus"] = best_of(*mpirun, *peer, "dedalus", 3, *points)
            yield row(grid, ranks, "", result)
    for grid, ranks, label, arguments in EXTRAS if GRIDS[-1] in grids else []:
        yield row(grid, ranks, label, bench(scratch, grid, ranks, arguments))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="example: python benchmarks/compare.py --peers .venv-peers/bin/python",
    )
    parser.add_argument(
        "--peers", metavar="PYTHON", help="the interpreter of the peers' environment"
    )
    parser.add_argument("--grids", nargs="+", default=GRIDS, metavar="NxNxN", help="only these")
    parser.add_argument(
        "--patient", action="store_true", help="also Dedalus at 256³: slow to set up"
    )
    parser.add_argument("--csv", type=Path, default=Path("runs/compare.csv"))
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for each in measure(Path(scratch), arguments.grids, arguments.peers, arguments.patient):
            rows.append(each)
            write_csv(arguments.csv, rows)
            print(f"measured {each['grid']} on {each['ranks']} ranks", file=sys.stderr)
    print(f"best times in ms\n{format_table(rows)}")


if __name__ == "__main__":
    main()

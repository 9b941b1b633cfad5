"""One rank against all, and a small grid against a large one, timed in turns within one job.

    mpirun -n 2 python benchmarks/in_turns.py

Both sides of each ratio then meet the same noise, which separate jobs do not.
"""

import argparse
import math
import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from parnch.analysis.tabulation import format_table
from parnch.solver.solver import Solver
from parnch.timing.bench import bench_case
from parnch.timing.floor import Work, in_cache, own_pairs

WORLD = MPI.COMM_WORLD


def cube(n: int, comm: MPI.Intracomm = WORLD) -> Solver:
    return Solver(bench_case([n] * 3, {}), comm)


def steps(solver: Solver, count: int = 1) -> Work:
    return partial(solver.step_towards, solver.case.time.end, count)


def seconds(work: Work | None) -> float:
    """On the slowest rank. Ranks without work sleep, as spinning would take from the others."""
    WORLD.Barrier()
    start = time.perf_counter()
    if work:
        work()
    elapsed = time.perf_counter() - start
    done = WORLD.Ibarrier()
    while not done.Test():
        time.sleep(0.005)
    return WORLD.allreduce(elapsed, max)


def ratio(name: str, pair: list[Work | None], repeats: int, scale: float = 1) -> dict[str, Any]:
    samples = np.array([list(map(seconds, pair)) for _ in range(repeats + 1)])[1:]
    best, median = samples.min(axis=0), np.median(samples, axis=0)
    return {
        "ratio": name,
        "of best times": scale * best[0] / best[1],
        "of medians": scale * median[0] / median[1],
    }


def speed_ups(n: int, repeats: int) -> list[dict[str, Any]]:
    """FFTs in cache share nothing, so they show what the cores themselves give."""
    alone = cube(n, MPI.COMM_SELF) if WORLD.rank == 0 else nullcontext()
    with cube(n) as shared, alone as one:
        step = [steps(each) if each else None for each in (one, shared)]
        ffts = [in_cache(each.layout, own_pairs) if each else None for each in (one, shared)]
        name = f"{n}^3, 1 rank to {WORLD.size}"
        return [ratio(f"{name}: step", step, repeats), ratio(f"{name}: FFTs", ffts, repeats)]


def growth(small: int, large: int, repeats: int) -> dict[str, Any]:
    """The small grid takes enough steps for both turns to cover as many points."""
    count = (large // small) ** 3
    scale = count * small**3 * math.log(small) / (large**3 * math.log(large))
    with cube(small) as little, cube(large) as big:
        name = f"{large}^3 to {small}^3: step per N log N"
        return ratio(name, [steps(big), steps(little, count)], repeats, scale)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=256, help="and half and twice as many")
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    n, repeats = arguments.points, arguments.repeats
    rows = [*speed_ups(n, repeats), growth(n // 2, 2 * n, max(1, repeats // 5))]
    if WORLD.rank == 0:
        print(format_table(rows))


if __name__ == "__main__":
    main()

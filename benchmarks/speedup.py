"""A step on all ranks against a step on one, taken in turns so that both meet the same noise.

    mpirun -n 2 python benchmarks/speedup.py

FFTs in cache are timed likewise. They share nothing, so they show what the cores themselves give.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI

from parnch.analysis.bench import bench_case
from parnch.analysis.tabulation import format_table
from parnch.solver.solver import Solver
from parnch.spectral.floor import Work, in_cache, own_pairs

WORLD = MPI.COMM_WORLD
JOBS: dict[str, Callable[[Solver], Work]] = {
    "step": lambda solver: lambda: solver.step_towards(solver.case.time.end, 1),
    "FFTs in cache": lambda solver: in_cache(solver.layout, own_pairs),
}


def milliseconds(work: Work | None) -> float:
    """On the slowest rank. Ranks without work sleep, as spinning would take from the others."""
    WORLD.Barrier()
    start = time.perf_counter()
    if work:
        work()
    elapsed = time.perf_counter() - start
    done = WORLD.Ibarrier()
    while not done.Test():
        time.sleep(0.005)
    return 1e3 * WORLD.allreduce(elapsed, max)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[256] * 3, metavar="N")
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    case = bench_case(arguments.points, {})
    with ExitStack() as stack:
        shared = stack.enter_context(Solver(case, WORLD))
        alone = stack.enter_context(Solver(case, MPI.COMM_SELF)) if WORLD.rank == 0 else None
        turns = [(job(alone) if alone else None, job(shared)) for job in JOBS.values()]
        samples = [
            [list(map(milliseconds, pair)) for pair in turns] for _ in range(arguments.repeats)
        ]
    rows = [
        {"work": name, "of": label, "1 rank": one, "all ranks": many, "speed-up": one / many}
        for label, pick in (("best", np.min), ("median", np.median))
        for name, (one, many) in zip(JOBS, pick(samples, axis=0).tolist(), strict=True)
    ]
    if WORLD.rank == 0:
        print(f"ms at {case.grid} on {WORLD.size} ranks\n{format_table(rows)}")


if __name__ == "__main__":
    main()

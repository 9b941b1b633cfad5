"""Timing a step on real fields: whole, by phase, and beside its yardsticks."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case
from parnch.case.sections import Table
from parnch.engines.timer import Phase
from parnch.errors import InputError, ParnchError
from parnch.grid.layout import Layout
from parnch.physics.initial import Random
from parnch.physics.kernels import Gaussian
from parnch.ranks import node_of, on_root
from parnch.running.recorder import Recorder
from parnch.setup.loading import load_case, require_case
from parnch.solver.solver import Solver
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Recorded
from parnch.timing.floor import fftw_pairs, in_cache, own_pairs
from parnch.timing.footprint import Footprint
from parnch.timing.plain import PlainStep
from parnch.timing.stopwatch import Stopwatch

_SAMPLE_SECONDS = 0.02
_SPACING = 0.157  # that of coarsening-3d


def bench_case(points: list[int], overrides: Table) -> Case:
    """The physics of coarsening-3d on any grid."""
    size = [_SPACING * n for n in points]
    grid = {"domain.points": points, "domain.size": size, "time.end": 1e6, "output.diagnostics": {}}
    return load_case("coarsening-3d", grid | overrides)


def bench(
    case: Case, comm: MPI.Intracomm, repeats: int, scratch: Path, yardsticks: bool = False
) -> dict[str, Any]:
    """Times in seconds, each the best of `repeats` on the slowest rank. Collective."""
    if yardsticks and case.grid.dimension == 1:
        raise InputError("PFFT has no 1D transform to compare with. Leave out --compare.")
    _warm_up(case)
    footprint = Footprint()
    with Solver(case, comm) as solver:
        count = _steps_per_sample(solver)
        result = _describe(solver) | _time_output(solver, scratch)
        result["bytes_per_point"] = comm.allreduce(footprint.peak()) / case.grid.count
        contestants: dict[str, Callable[[], None]] = {"step": partial(_take_steps, solver, count)}
        contestants["diagnostics"] = _repeated(solver.measure_afresh, count)
        plain = _plain_step(case, solver.layout) if yardsticks else None
        if plain:
            contestants["plain_step"] = _repeated(plain.step, count)
            contestants["pfft_pair"] = _repeated(plain.bare_pair, count)
            contestants["floor"] = _repeated(in_cache(solver.layout, fftw_pairs), count)
            contestants["own_floor"] = _repeated(in_cache(solver.layout, own_pairs), count)
        # In turns, so that a noisy spell on the machine falls on all alike.
        samples = [{k: _timed(comm, run) for k, run in contestants.items()} for _ in range(repeats)]
        result |= {name: min(sample[name] for sample in samples) / count for name in contestants}
        result["step_median"] = float(np.median([sample["step"] for sample in samples])) / count
        if plain:
            plain.close()
    del solver, contestants, plain
    return result | _time_phases(case, comm, count * max(1, repeats // 2))


def _time_phases(case: Case, comm: MPI.Intracomm, steps: int) -> dict[str, float]:
    """Each phase's share of a step, averaged over the ranks."""
    stopwatch = Stopwatch()
    with Solver(case, comm, timer=stopwatch) as solver:
        _take_steps(solver, 2)
        stopwatch.take()
        total = _timed(comm, partial(_take_steps, solver, steps)) * comm.size * 1e9
    spent = stopwatch.take()
    shares = {phase.value: comm.allreduce(spent[phase]) / total for phase in Phase}
    return {f"{k}_share": v for k, v in (shares | {"other": 1 - sum(shares.values())}).items()}


def _time_output(solver: Solver, scratch: Path) -> dict[str, float]:
    comm = solver.comm
    path = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix="parnch-bench-", dir=scratch)))
    try:
        on_root(comm, RunDirectory(path).create)
        recorder = Recorder(solver, RunDirectory(path), None, Recorded(), {})
        return {
            "snapshot": _timed(comm, recorder.write_snapshot),
            "checkpoint": _timed(comm, recorder.write_checkpoint),
        }
    finally:
        if comm.rank == 0:
            shutil.rmtree(path, ignore_errors=True)


def _warm_up(case: Case) -> None:
    """Compile and load all the code on thin grids, so that it counts as part of the interpreter."""
    for axis in range(case.grid.dimension):
        points = [n if each == axis else 4 for each, n in enumerate(case.grid.points)]
        thin = {"domain.points": points, "domain.size": np.multiply(points, case.grid.spacing)}
        with suppress(ParnchError), Solver(load_case(case, thin), MPI.COMM_SELF) as solver:
            _take_steps(solver, 3)
            with solver.fields() as fields:
                list(fields[0])


def _describe(solver: Solver) -> dict[str, Any]:
    with node_of(solver.comm) as node:
        mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        cores = len(set().union(*node.allgather(mine))) if mine else os.cpu_count() or 1
        crowded, leader = node.size > cores, node.rank == 0
    return {
        "points": list(solver.case.grid.points),
        "ranks": solver.comm.size,
        "nodes": solver.comm.allreduce(int(leader)),
        "oversubscribed": bool(solver.comm.allreduce(crowded, max)),
        "layout": str(solver.layout.decomposition),
    }


def _steps_per_sample(solver: Solver) -> int:
    _take_steps(solver, 2)
    return max(1, int(_SAMPLE_SECONDS / _timed(solver.comm, partial(_take_steps, solver, 1)) * 2))


def _take_steps(solver: Solver, count: int) -> None:
    last = solver.clock.step + count
    while solver.clock.step < last:
        solver.step_towards(solver.case.time.end, last - solver.clock.step)


def _plain_step(case: Case, layout: Layout) -> PlainStep:
    delta = case.kernel.delta if isinstance(case.kernel, Gaussian) else case.model.epsilon
    u = Random().values(case.grid, layout.real_box)
    if case.grid.has_walls:
        raise InputError("the plain step is for a periodic box. Leave out --compare.")
    return PlainStep(layout, u, case.model.epsilon, delta, case.time.step, require_case(case).kappa)


def _repeated(action: Callable[[], object], count: int) -> Callable[[], None]:
    def run() -> None:
        for _ in range(count):
            action()

    return run


def _timed(comm: MPI.Intracomm, action: Callable[[], object]) -> float:
    comm.Barrier()
    start = time.perf_counter()
    action()
    return float(comm.allreduce(time.perf_counter() - start, max))

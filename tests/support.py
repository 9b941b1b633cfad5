"""Small cases, an independent solver, and real jobs for the tests."""

import csv
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import tomllib
import uuid
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.grid.box import whole
from parnch.readers import open_data
from parnch.storage.directory import RunDirectory
from parnch.vector import Integer, Memory, Routine, Vectors, compiler

ROOT = Path(__file__).parent.parent
GRIDS = {1: [31], 2: [15, 14], 3: [13, 11, 9]}
WAVES = "0.05*cos(2*pi*3*x/6.4) + 0.02*sin(2*pi*2*x/6.4)"
DEEP = {"potential": {"type": "flory-huggins", "theta": 0.2, "theta_c": 1}}
LAYOUTS = [
    {"parallel.engine": engine, "parallel.decomposition": kind, "parallel.group_size": group}
    for kind in ("slab", "pencil")
    for engine, group in [("fused", None), ("fused", 1), ("fused", 2), ("pfft", None)]
]


def layout_id(layout):
    return "-".join(str(value) for value in layout.values() if value)


def in_turn(models):
    """Each layout with one of some costly models, which take turns."""
    pairs = zip(LAYOUTS, cycle(models))
    return [pytest.param(layout, each, id=f"{each}-{layout_id(layout)}") for layout, each in pairs]


def small_case(points=3, changes=None):
    """An odd, unequal grid with a non-zero mean, by its dimension or its points."""
    points = GRIDS[points] if isinstance(points, int) else points
    tables = tomllib.loads(SMALL)
    tables["domain"] = {
        "points": points,
        "size": [2.6, 2.1, 1.9][: len(points)] if points[1:] else 5,
    }
    return parnch.load_case(tables, changes)


def line_case(start, points, size, epsilon, changes=None):
    """The local equation in 1D from a formula, with adaptive steps to t = 1."""
    tables = {
        "domain": {"points": [points], "size": size},
        "model": {"epsilon": epsilon},
        "kernel": {"type": "local"},
        "initial": {"type": "formula", "formula": start},
        "time": {"end": 1, "step": 0.01, "tolerance": 1e-4},
    }
    return parnch.load_case(tables, changes)


def line_of(points, size, fields, potential, **time):
    """Each field is given by its start and its other keys."""
    return parnch.load_case(
        {
            "domain": {"points": [points], "size": size},
            "kernel": {"type": "local"},
            "fields": {
                name: {"initial": {"type": "formula", "formula": start}, "epsilon": 1} | keys
                for name, (start, keys) in fields.items()
            },
            "potential": potential
            if isinstance(potential, dict)
            else {"type": "formula", "formula": potential},
            "time": {"step": 1e-3, "tolerance": 1e-4} | time,
        }
    )


SMALL = """
[domain]
points = [13, 11, 9]
size = [2.6, 2.1, 1.9]
[model]
epsilon = 0.3
[kernel]
delta = 0.3
[initial]
mean = 0.1
amplitude = 0.4
[time]
end = 0.2
step = 0.01
[output]
diagnostics = { every = 0.05 }
snapshots = { every = 0.1 }
"""


def table(path):
    """The rows of a CSV file, as dictionaries."""
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_case(folder, text=SMALL):
    path = folder / "small.toml"
    path.write_text(text, encoding="utf-8")
    return path


def saved(case, folder):
    """As a case file."""
    folder.mkdir(exist_ok=True)
    RunDirectory(folder).save_case(case)
    return folder / "case.toml"


def sets(**changes):
    """--set arguments, with __ for the dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in changes.items()]


def solve(case, until=None, comm=MPI.COMM_SELF):
    """The field at a time, by default the end, on every rank."""
    with parnch.Simulation(case, comm) as simulation:
        simulation.advance(until)
        return comm.bcast(simulation.gather())


def read_data(path, dataset=None, dimension=2):
    """All that the readers make of a file, without any axis of one value."""
    data = open_data(path, dataset, dimension)
    return data.read(whole(data.shape)).squeeze()


def read_xdmf(path, time, name="u"):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path / "snapshots.xdmf"))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
    reader.UpdateTimeStep(time)
    mesh = reader.GetOutputDataObject(0)
    positions = np.array([mesh.GetPoint(i) for i in range(mesh.GetNumberOfPoints())])
    return times, positions, vtk_to_numpy(mesh.GetPointData().GetArray(name))


def on_vectors(function, values, dtype=float, **arguments):
    """Vector code of one vector that gives one or two, applied to some numbers."""

    def body(count: Integer, *, source: Memory, results: tuple, others: dict):
        for i in count.range():
            outputs = function(source[i * source.lanes], **others)
            for array, output in zip(results, outputs, strict=False):
                array[i * source.lanes] = output

    body.__qualname__ = uuid.uuid4().hex  # the cache knows a routine by its name
    source = np.pad(np.array(values, dtype), (0, 16), "edge")
    results = np.zeros((2, len(source)), dtype)
    with mock.patch("parnch.vector.cache.saves", False):
        vectors = Vectors.of(dtype, compiler.vector_bytes())
        work = Routine(body, vectors, source=source, results=tuple(results), others=arguments)
    work(len(source) // vectors.lanes)
    return results[:, : len(values)]


def wavenumbers_squared(grid):
    axes = [
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.points, grid.spacing, strict=True)
    ]
    return sum(k**2 for k in np.ix_(*axes[::-1]))


def dense_operator(grid, kernel):
    """𝓛 as a matrix, from the convolution sum with shortest periodic distances."""
    positions = np.indices(grid.shape).reshape(grid.dimension, -1).T * grid.spacing[::-1]
    gaps = np.abs(positions[:, None] - positions[None])
    gaps = np.minimum(gaps, np.array(grid.size[::-1]) - gaps)
    with np.errstate(divide="ignore"):
        weights = grid.cell_volume * kernel(np.sqrt((gaps**2).sum(axis=-1)))
    np.fill_diagonal(weights, 0)
    return np.diag(weights.sum(axis=1)) - weights


def gaussian(delta, dimension):
    return lambda r: (
        4 * np.pi ** (-dimension / 2) / delta ** (dimension + 2) * np.exp(-((r / delta) ** 2))
    )


def reference_solution(case, u, steps):
    """The schemes as docs/method.md writes them, in serial NumPy, for any sequence of steps."""
    grid, kappa, mobility = case.grid, case.kappa, case.model.mobility
    column = dense_operator(grid, gaussian(case.kernel.delta, grid.dimension))[:, 0]
    k2 = wavenumbers_squared(grid)
    linear = (
        mobility
        * k2
        * (case.model.epsilon**2 * np.fft.fftn(column.reshape(grid.shape)).real + kappa)
    )

    def nonlinear(u_hat):
        u = np.fft.ifftn(u_hat).real
        return -mobility * k2 * np.fft.fftn(u**3 - u - kappa * u)

    u_hat, before, previous = np.fft.fftn(u), None, None
    for step in steps:
        a = np.where(k2 > 0, step * linear, 1)  # N is zero at k = 0, where φ does not matter
        phi0, phi1 = -np.expm1(-a) / a, (a + np.expm1(-a)) / a**2
        now = nonlinear(u_hat)
        u_hat = np.exp(-step * linear) * u_hat + step * phi0 * now
        if case.time.scheme == "etd2" and previous:
            u_hat += step * phi1 * step / previous * (now - before)
        elif case.time.scheme != "etd1":
            u_hat += step * phi1 * (nonlinear(u_hat) - now)
        before, previous = now, step
    return np.fft.ifftn(u_hat).real


def results(path):
    """All that two equal runs have in common, to the bit."""
    run = parnch.open_run(path)
    rows = {
        name: column.tobytes() for name, column in run.diagnostics.items() if name != "wall_time"
    }
    names = sorted(file.name for file in (path / "snapshots").glob("*.h5"))
    fields = [(t, run.snapshot(t, field=n).tobytes()) for t in run.times for n in run.case.names]
    return rows, names, fields, (path / "snapshots.xdmf").read_text()


def fingerprint(path):
    """Every file under a directory, with its content and its time of change."""
    return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in path.rglob("*") if f.is_file()}


def launcher(ranks):
    return [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", str(ranks)] if ranks else []


@contextmanager
def started(command, cwd, env=None):
    """A process in a session of its own. Whatever is left of that is killed at the end."""
    # os.environ, unlike the C environment, is free of what MPI_Init set in this process.
    process = subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            kill(process)
        process.communicate(timeout=60)


def job(words, cwd, ranks=0, env=None, prelude=None):
    """`started`, for parnch: under mpirun if there are ranks, and after the Python `prelude`."""
    program = f"{prelude}\nimport sys, parnch.cli.main as m; sys.exit(m.main())"
    entry = ["-c", program] if prelude else ["-m", "parnch"]
    return started([*launcher(ranks), sys.executable, *entry, *words], cwd, env)


def finish(process, timeout=120):
    output, errors = process.communicate(timeout=timeout)
    return process.returncode, output, errors


def run_job(*arguments, **options):
    with job(*arguments, **options) as process:
        return finish(process)


def messages(errors):
    assert "Traceback" not in errors
    return [line for line in errors.splitlines() if line.startswith("parnch: error")]


def descendants(pid):
    children = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, task.read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def kill(process):
    """SIGKILL a launcher and its ranks at once, as a failing node would."""
    for pid in [*descendants(process.pid), process.pid]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def wait_for(condition, process, timeout=90):
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.001)


def all_fields(simulation):
    """[field, z, y, x] on rank 0."""
    return np.array([simulation.gather(field=name) for name in simulation.case.names])


def check_resumes_on_one_rank(case, comm, folder):
    """One rank goes on from a checkpoint that all wrote half way, and must end with their bits."""
    halves = {"every": case.time.end / 2}
    outputs = {"output.snapshots": halves, "output.diagnostics": halves}
    case = parnch.load_case(case, outputs | {"checkpoint": halves | {"keep": 3}})
    parnch.run(case, folder / "whole", comm=comm, quiet=True)
    if comm.rank == 0:
        parts = shutil.copytree(folder / "whole", folder / "parts")
        for kind in ("checkpoints", "snapshots"):
            _, _, last = sorted((parts / kind).glob("*.h5"))
            last.unlink()
        parnch.run(parnch.load_case(parts / "case.toml"), parts, comm=MPI.COMM_SELF, quiet=True)
    comm.Barrier()
    for name in case.names:
        runs = (parnch.open_run(folder / each) for each in ("whole", "parts"))
        np.testing.assert_array_equal(*(each.snapshot(field=name) for each in runs))

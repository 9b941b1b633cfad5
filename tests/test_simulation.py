import gc
import os
import shutil
import signal
import sys
import threading
import tracemalloc

import nbformat
import numpy as np
import pytest
from mpi4py import MPI
from nbclient import NotebookClient

import dense
import parnch
from parnch.files.snapshots import Snapshot
from support import (
    ROOT,
    finish,
    gaussian,
    launcher,
    small_case,
    solve,
    started,
    wavenumbers_squared,
)


@pytest.mark.mpi
@pytest.mark.parametrize("points", [[12, 11, 10], [13, 11, 9], [14, 12]], ids=str)
def test_diagnostics_describe_the_field(comm, shared, points):
    case = small_case(points)
    parnch.run(case, shared, comm=comm, quiet=True)
    run = parnch.open_run(shared)
    u, row = run.snapshot(), {name: column[-1] for name, column in run.diagnostics.items()}

    shells = np.rint(np.sqrt(wavenumbers_squared(case.grid)) / (2 * np.pi / 2.6)).astype(int)
    power = case.grid.volume * np.abs(np.fft.fftn(u, norm="forward")) ** 2
    numbers = np.unique(shells)[1:]
    k, factor = numbers * 2 * np.pi / 2.6, np.array([power[shells == n].mean() for n in numbers])
    np.testing.assert_allclose(run.structure_factor(), (k, factor), rtol=1e-9, atol=1e-25)
    moments = np.sqrt(wavenumbers_squared(case.grid)) * power
    moment = sum(moments[shells == n].mean() for n in numbers)
    expected = u.mean(), u.min(), u.max(), 2 * np.pi * factor.sum() / moment
    assert [row[name] for name in ("mean", "u_min", "u_max", "length_scale")] == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.mpi
def test_looking_at_the_field_does_not_change_the_run(comm):
    with parnch.Simulation(small_case(), comm) as simulation:
        simulation.advance(0.1)
        box, block = simulation.local_field()
        field = simulation.gather()
        assert (field is None) == (comm.rank > 0)
        np.testing.assert_array_equal(block, comm.bcast(field)[box])
        simulation.advance()
        np.testing.assert_array_equal(
            comm.bcast(simulation.gather()), solve(small_case(), comm=comm)
        )


def test_misuse_gets_a_message():
    with pytest.raises(parnch.InputError, match="load_case"):
        parnch.Simulation("quickstart")
    with parnch.Simulation(small_case()) as simulation:
        simulation.advance()
        with pytest.raises(parnch.InputError, match="later time"):
            simulation.advance(0.1)
    with pytest.raises(parnch.InputError, match="closed"):
        simulation.energy()


def test_a_rising_energy_is_reported():
    case = small_case(1, {"time.kappa": 0.8, "time.step": 0.1, "time.end": 20})
    with pytest.warns(parnch.ParnchWarning, match="energy rose by"), parnch.Simulation(case) as run:
        for time in np.arange(0, 20, 0.1):
            run.advance(time)
            run.energy()


@pytest.mark.slow
def test_a_script_that_fails_on_one_rank_does_not_hang(tmp_path):
    script = """
import parnch
from mpi4py import MPI
with parnch.Simulation(parnch.load_case("quickstart")) as simulation:
    assert MPI.COMM_WORLD.rank == 0, "only on rank 1"
    simulation.advance()
"""
    with started([*launcher(2), sys.executable, "-c", script], tmp_path) as process:
        status, _, errors = finish(process, timeout=60)
    assert status == 1
    assert "only on rank 1" in errors


@pytest.mark.parametrize(
    ("program", "absent"),
    [
        (
            "parnch.load_case('quickstart'); parnch.open_run",
            ["llvmlite", "mpi4py.MPI", "matplotlib"],
        ),
        ("import parnch.cli.main; parnch.run", ["matplotlib", "skimage", "scipy", "PIL", "xarray"]),
    ],
)
def test_imports_stay_light(program, absent):
    listing = f"import sys, parnch; {program}; print(*sys.modules)"
    with started([sys.executable, "-c", listing], ".") as process:
        modules = finish(process)[1].split()
    assert "parnch" in modules
    assert not set(absent) & set(modules)


def test_the_public_names_are_kept():
    released = "BlowUpError InputError ParnchError ParnchWarning Simulation load_case open_run run"
    assert all(callable(getattr(parnch, name)) for name in released.split())
    assert set(parnch.__all__) == {*released.split(), "__version__"}


@pytest.mark.mpi
@pytest.mark.parametrize("stepping", [{}, {"time.tolerance": 1e-2}], ids=str)
@pytest.mark.parametrize("everywhere", [True, False])
def test_a_field_that_is_set_goes_on_as_an_initial_one(comm, stepping, everywhere):
    u = np.random.default_rng(1).uniform(-0.5, 0.5, (9, 11, 13))
    with parnch.Simulation(small_case(3, stepping), comm) as simulation:
        simulation.advance(0.1)
        for bad, complaint in [(u.T, "Transpose"), (u * np.inf, "finite")]:
            with pytest.raises(parnch.InputError, match=complaint):
                simulation.set_field(bad)
        simulation.set_field(u if everywhere or comm.rank == 0 else None)
        assert simulation.diagnostics()["mean"] == pytest.approx(u.mean())
        simulation.advance()
        actual = comm.bcast(simulation.gather())
    start = {"initial.type": "array", "initial.array": u, "time.start": 0.1}
    np.testing.assert_allclose(
        actual, solve(small_case(3, stepping | start)), rtol=0, atol=5e-3 if stepping else 1e-15
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    "walls", [{}, {"domain.boundary": "no-flux", "kernel.walls": "cut"}], ids=str
)
def test_coordinates_and_the_chemical_potential(comm, walls):
    case = small_case(2, walls | {"time.step": 1e-3})
    operator = dense.nonlocal_operator(
        case.grid, lambda *x: gaussian(0.3, 2)(np.hypot(*x)), bool(walls)
    )
    with parnch.Simulation(case, comm) as simulation:
        simulation.advance(steps=3)
        u, mu = comm.bcast((simulation.gather(), simulation.chemical_potential()))
        np.testing.assert_allclose(
            mu, 0.09 * (operator @ u.ravel()).reshape(u.shape) + u**3 - u, atol=1e-14
        )
        np.testing.assert_allclose(
            np.meshgrid(*simulation.coordinates),
            np.reshape(dense.coordinates(case.grid), (2, 14, 15)),
            atol=1e-15,
        )
        simulation.advance(0.02)
        np.testing.assert_array_equal(comm.bcast(simulation.gather()), solve(case, 0.02))


@pytest.mark.parametrize("stepping", [{"time.step": 0.03}, {"time.tolerance": 1e-2}], ids=str)
def test_steps_are_counted_past_the_end_and_times_are_met(stepping):
    with parnch.Simulation(small_case(1, stepping)) as simulation:
        assert list(simulation.through([0, 0.06, 0.09])) == [0, 0.06, 0.09]
        first = simulation.step
        simulation.advance(steps=100)
        assert simulation.step == first + 100
        assert simulation.time == 3.09 or "time.tolerance" in stepping
        assert f"t = {simulation.time:g}, step {simulation.step}" in repr(simulation)
        with pytest.raises(parnch.InputError, match="whole number"):
            simulation.advance(steps=1.5)


def test_an_interrupt_leaves_the_state_and_the_clock_together():
    case = small_case(2, {"time.end": 1e6, "domain.size": 3.1})
    with parnch.Simulation(case) as simulation:
        simulation.advance(steps=2)
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            simulation.advance()
        np.testing.assert_array_equal(simulation.gather(), solve(case, simulation.time))


def test_a_run_as_a_lazy_dataset(tmp_path, monkeypatch):
    parnch.run(small_case(), tmp_path, quiet=True)
    run, sizes, read = parnch.open_run(tmp_path), [], Snapshot.read
    monkeypatch.setattr(
        Snapshot, "read", lambda s, i=(): (sizes.append(read(s, i).size), read(s, i))[1]
    )
    data = run.to_xarray()
    assert data.u.dims == ("time", "z", "y", "x")
    plane = data.u.sel(time=0.1).isel(z=4).values
    assert sizes == [11 * 13]
    np.testing.assert_array_equal(plane, run.snapshot(0.1)[4])
    np.testing.assert_array_equal(
        data.u[::-1, [2, 0], 3, ::-2], [run.snapshot(t)[[2, 0], 3, ::-2] for t in run.times[::-1]]
    )
    assert data.energy.sel(diagnostics_time=0.2) == run.diagnostics["energy"][-1]
    assert "t = 0.2 of 0.2, 5 rows, 3 snapshots" in repr(run)


@pytest.mark.slow
def test_the_example_notebook_runs_in_a_real_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    slow = "import parnch.simulation\nparnch.simulation._QUIET_SECONDS = 0"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(slow))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute(
        env=dict(os.environ)
    )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 4
    assert any("\r[" in output.get("text", "") and " left" in output.text for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.parametrize("first", ["", "import mpi4py.MPI"])
def test_a_script_may_start_mpirun_after_a_simulation(tmp_path, first):
    script = f"""{first}
import subprocess, sys, parnch
with parnch.Simulation(parnch.load_case("interface-1d")):
    child = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2"
    sys.exit(subprocess.run([*{launcher(2)}, sys.executable, "-c", child]).returncode)
"""
    with started([sys.executable, "-c", script], tmp_path) as process:
        assert finish(process)[0] == 0


def test_a_dataset_stays_with_its_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parnch.run(small_case(2), "a", quiet=True)
    data, unread = parnch.open_run("a").to_xarray(), parnch.open_run("a")
    monkeypatch.chdir("/")
    parnch.run(other := small_case(2, {"initial.seed": 2}), tmp_path / "a", fresh=True, quiet=True)
    np.testing.assert_array_equal(data.u[-1], solve(small_case(2)))
    np.testing.assert_array_equal(unread.diagnostics["energy"], data.energy)

    data = parnch.open_run(tmp_path / "a").to_xarray()
    shutil.rmtree(tmp_path / "a")
    parnch.run(parnch.load_case(other, {"initial.seed": 3}), tmp_path / "a", quiet=True)
    with pytest.raises(parnch.ParnchError, match=r"since it.* was opened"):
        data.u[-1].to_numpy()


@pytest.mark.parametrize("engine", ["fused", "pfft"])
def test_asking_for_the_chemical_potential_again_and_again_keeps_no_arrays(engine):
    case = small_case([40, 40, 40], {"domain.size": 8, "parallel.engine": engine})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        size = simulation.chemical_potential().nbytes
        tracemalloc.start()
        for _ in range(4):
            simulation.chemical_potential()
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert kept < size

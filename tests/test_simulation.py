import sys

import numpy as np
import pytest

import parnch
from support import finish, launcher, small_case, solve, started, wavenumbers_squared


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
        ("import parnch.cli.main; parnch.run", ["matplotlib", "skimage"]),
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

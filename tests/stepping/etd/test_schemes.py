import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parnch
from parnch.solver.solver import Solver
from parnch.stepping.schemes import SCHEMES
from support import (
    dense_operator,
    gaussian,
    reference_solution,
    small_case,
    solve,
    wavenumbers_squared,
)

EXPONENTIAL = [name for name, scheme in SCHEMES.items() if not scheme.is_implicit]


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize("scheme", EXPONENTIAL)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_equals_the_formulas_with_a_short_last_step(dimension, scheme, engine):
    changes = {"time.scheme": scheme, "time.end": 0.054, "model.mobility": 1.7}
    case = small_case(dimension, changes | {"parallel.engine": engine})
    expected = reference_solution(case, solve(case, 0), [0.01] * 5 + [0.004])
    np.testing.assert_allclose(solve(case), expected, rtol=0, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", EXPONENTIAL)
def test_order_against_an_ode_solver(comm, scheme):
    field = "0.1 + 0.3 * sin(2*pi*x/2.6) * cos(2*pi*y/2.1)"
    smooth = {"initial.type": "formula", "initial.formula": field, "time.scheme": scheme}
    case = small_case(2, smooth)
    operator = dense_operator(case.grid, gaussian(0.3, 2))

    def rate(_, u):
        potential = (0.09 * operator @ u + u**3 - u).reshape(case.grid.shape)
        return np.fft.ifftn(-wavenumbers_squared(case.grid) * np.fft.fftn(potential)).real.ravel()

    exact = solve_ivp(rate, (0, 0.2), solve(case, 0).ravel(), "DOP853", rtol=1e-12, atol=1e-13).y
    errors = [
        np.linalg.norm(
            solve(small_case(2, smooth | {"time.step": step}), comm=comm).ravel() - exact[:, -1]
        )
        for step in (4e-4, 2e-4)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[scheme].order, abs=0.06)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", EXPONENTIAL)
def test_mean_is_constant_and_energy_falls(comm, scheme):
    energies = []
    with parnch.Simulation(
        small_case(3, {"time.scheme": scheme, "domain.size": [3.8, 3, 2.5], "time.step": 0.004}),
        comm,
    ) as run:
        for time in np.linspace(0, 3, 31):
            run.advance(time)
            energies.append(run.energy())
            assert comm.bcast(run.gather()).mean() == pytest.approx(0.1, abs=1e-15)
        assert run.diagnostics()["u_max"] > 0.8
    assert (np.diff(energies) < 0).all()


@pytest.mark.mpi
@pytest.mark.parametrize("changes", [{}, {"parallel.group_size": 1}, {"time.tolerance": 1e-2}])
def test_a_step_is_one_fft_pair_and_allocates_nothing_large(comm, changes, monkeypatch):
    grid = {"domain.size": 10, "initial.amplitude": 1e-3, "time.end": 10}
    with Solver(small_case([48, 48, 48], grid | changes), comm) as solver:
        solver.advance(0.3)
        first = solver.clock.step
        cycles, cycle = [], solver.engine.visit_points
        monkeypatch.setattr(solver.engine, "visit_points", lambda *a: cycles.append(cycle(*a)))
        tracemalloc.start()
        for _ in range(5):
            solver.step_towards(10, 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (len(cycles), solver.clock.step - first) == (5, 5)
        assert peak < 20_000 < solver.stepper.state.nbytes / 5


def test_dying_modes_never_turn_subnormal(comm):
    with Solver(small_case([32], {"initial.mean": 0, "domain.size": 1}), comm) as solver:
        solver.advance(20)
        assert (solver.stepper.state.ravel()[1:] == 0).all()


def test_time_never_drifts_and_stops_on_the_nearest_step():
    with parnch.Simulation(small_case(1, {"time.end": 1000})) as simulation:
        for until, time, step in [(0.004, 0, 0), (0.026, 0.03, 3), (123.45, 123.45, 12345)]:
            simulation.advance(until)
            assert (simulation.time, simulation.step) == (time, step)

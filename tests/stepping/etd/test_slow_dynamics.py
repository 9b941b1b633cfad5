"""Adaptive steps keep time however much κ damps them, and fixed steps that lose time say so."""

import re
import tomllib

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp

import dense
import parnch
from parnch.solver.solver import Solver
from parnch.stepping.etd.lag import WatchedSteps
from support import WAVES, gaussian, line_case, sets, small_case, solve, write_case

ETD2 = {"time.scheme": "etd2"}
COLLAPSE = 11_499  # by a stiff solver
KINKS = "*".join(f"tanh((x - {c})/sqrt(2))" for c in (-14, -7, 1, 10))


def collapse(changes, steps_at_once=1):
    """When the narrowest of four domains is gone, the FFT pairs until then, and the warnings."""
    case, warnings = line_case(KINKS, 64, 32, 1, {"time.end": 1e5} | changes), []
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        while solver.measure().energy > 3 and not solver.control.finished:
            solver.step_towards(1e5, steps_at_once)
        return solver.clock.time, solver.pairs, warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"time.kappa": 3}, {"time.kappa": 30}, {"solver.precision": "float32"}], ids=str
)
def test_a_slow_collapse_comes_on_time_and_converges(changes):
    changes = changes | ETD2
    errors = [
        abs(collapse(changes | {"time.tolerance": each})[0] / COLLAPSE - 1) for each in (1e-4, 1e-5)
    ]
    assert errors[1] < errors[0] / 3 < 0.01 / 3


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("scheme", "tolerance"), [("bdf", 1e-4), (None, 1e-4), (None, 1e-5)])
def test_a_slow_collapse_comes_on_time_with_implicit_steps(scheme, tolerance, precision):
    """Without a scheme the run goes over to them, unless round-off would then lose time."""
    changes = {"time.scheme": scheme, "time.tolerance": tolerance, "solver.precision": precision}
    time, _, _ = collapse(changes)
    assert time == pytest.approx(COLLAPSE, rel=0.01)


@pytest.mark.parametrize("changes", [{}, ETD2], ids=str)
def test_a_slow_collapse_is_cheap(changes):
    assert collapse(changes)[1] < 1200


def test_a_drop_that_is_nearly_round_takes_longer_steps_and_loses_nothing(monkeypatch):
    ellipse = "tanh((5 - sqrt(x^2/1.1 + 1.1*y^2))/sqrt(2))"
    case = line_case(ellipse, 32, 20, 1, ETD2 | {"domain.points": [32, 32], "time.end": 300})

    def outcome():
        with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
            simulation.advance()
            return simulation.gather(), simulation.step

    found, steps = outcome()
    monkeypatch.setattr("parnch.stepping.etd.error._LEAST_COUNTED", 1)
    assert steps < 0.9 * outcome()[1]
    exact = solve(parnch.load_case(case, {"time.scheme": "bdf", "time.tolerance": 1e-7}))
    assert (found - exact).std() < case.time.tolerance * exact.std()


DEEP = {"potential.type": "flory-huggins", "potential.theta": 0.17, "potential.theta_c": 1}
LOGARITHM = "0.085*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - u^2/2"
POLYMER = "u*log(u)/50 + (1 - u)*log(1 - u) + 1.5*u*(1 - u)"


@pytest.mark.parametrize(
    ("mean", "changes", "functions", "end"),
    [
        (0, DEEP, {"slope": lambda u, *_: 0.17 * np.arctanh(u) - u}, 0.3),
        (
            0,
            {"potential": {"type": "formula", "formula": LOGARITHM, "wells": [-0.99999, 0.99999]}},
            {"slope": lambda u, *_: 0.17 * np.arctanh(u) - u},
            0.3,
        ),
        (
            0.4,
            {"potential": {"type": "formula", "formula": POLYMER, "wells": [1e-8, 0.85]}},
            {"slope": lambda u, *_: (np.log(u) + 1) / 50 - np.log(1 - u) + 0.5 - 3 * u},
            0.1,
        ),
        (
            -0.3,
            {"model.mobility": "exp(4*u)"},
            {"slope": lambda u, *_: u**3 - u, "mobility": lambda u: np.exp(4 * u)},
            1.5,
        ),
    ],
    ids=["deep quench", "wells near the ends", "polymer", "steep mobility"],
)
def test_stiff_wells_that_the_field_has_not_reached_cost_nothing(mean, changes, functions, end):
    kernel = {"kernel.type": "gaussian", "kernel.delta": 0.1, "time.end": end}
    changes = changes | ETD2
    case = line_case(f"{mean} + {WAVES}", 64, 6.4, 0.15, kernel | changes)
    operator = dense.nonlocal_operator(case.grid, lambda x: gaussian(0.1, 1)(abs(x)))
    start = solve(case, 0)
    exact = dense.integrate(case, start, operator, **functions)
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        assert np.abs(simulation.gather() - exact).max() < 0.005 * np.ptp(exact)
        assert simulation.step < 200
    assert np.ptp(exact) > 2 * np.ptp(start)


@pytest.mark.slow
def test_kappa_and_the_mobility_follow_the_field_unless_kappa_is_given():
    def splits(changes):
        case = line_case(WAVES, 64, 6.4, 0.15, ETD2 | {"model.mobility": "2 + u"} | changes)
        with Solver(case, MPI.COMM_SELF) as solver:
            (first,) = solver.stepper.splits
            solver.advance(20)
            return first, solver.stepper.splits[0], solver.measure()

    first, last, field = splits({})
    assert first.kappa == 0
    assert 1 <= first.mobility / 2.069 <= 1.4
    assert 1 <= last.mobility / (2 + field.u_max) <= 1.4
    assert 0.8 <= last.kappa / (3 * max(-field.u_min, field.u_max) ** 2 - 1) <= 1.12
    assert splits({"time.kappa": 3})[:2] == ((3, 3.1), (3, 3.1))


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_run_stopped_at_every_step_has_the_same_bits(comm, shared, precision):
    """So some stops fall on a change of the split, and on a jump."""
    changes = {
        "model.mobility": "exp(u)",
        "model.source": "2*(t > 0.02)*(t < 0.04)*(1 + cos(x))",
        "solver.precision": precision,
        "initial.amplitude": 0.9,
        "time": {"end": 0.06, "step": 0.002, "tolerance": 3e-2},
        "output": {"diagnostics": {}},
    }
    case, starts = small_case([12, 10, 9], changes), 1
    while not parnch.run(case, shared, comm=comm, quiet=True, wall_time=1e-9).finished:
        starts += 1
    assert starts > 10
    np.testing.assert_array_equal(parnch.open_run(shared).snapshot(), solve(case))


def test_a_default_kappa_is_not_taken_for_a_given_one(cli, tmp_path):
    def saved():
        return tomllib.loads((tmp_path / "a/case.toml").read_text())["time"]

    adaptive = sets(time__end=0.3, time__tolerance=1e-4)
    cli("run", write_case(tmp_path), "--out=a")
    assert saved()["kappa"] == 3
    assert "kappa that follows the field" in cli("resume", "a", *adaptive)[1]
    assert "kappa" not in saved()
    assert parnch.open_run("a").case.time.kappa == 3

    cli("run", "small.toml", "--out=b", *sets(time__kappa=3))
    assert "and kappa 3," in cli("resume", "b", *adaptive)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "short", "long"), [("etd1", 0.3, 3), ("etd2", 5, 100), ("etdrk2", 1, 3)]
)
def test_fixed_steps_that_lose_time_late_in_a_run_say_so(scheme, short, long):
    fixed = {"time.tolerance": None, "time.scheme": scheme}
    time, _, warnings = collapse(fixed | {"time.step": short}, 20)
    assert time < 1.05 * COLLAPSE
    assert not warnings

    time, _, warnings = collapse(fixed | {"time.step": long}, 2)
    said = re.search(r"lose about (\d+)% .* Try time.step = ([\d.e+]+),", " ".join(warnings))
    assert int(said[1]) / 100 == pytest.approx(1 - COLLAPSE / time, rel=0.25)
    assert collapse(fixed | {"time.step": float(said[2])}, 5)[0] < 1.1 * COLLAPSE


def test_fixed_steps_that_are_too_long_for_a_late_quench_say_so():
    quench = "u^4/4 + where(t < 50, 0.001, -0.5)*u^2"
    changes = {"potential": {"type": "formula", "formula": quench}, "time.kappa": 3}
    changes |= {"time.tolerance": None, "time.step": 0.1, "time.end": 56}
    with pytest.warns(parnch.ParnchWarning, match=r"too long for the dynamics at t = 5[0-4]"):
        solve(line_case("1e-3*cos(x) + 1e-3*cos(2*x)", 96, 2 * np.pi, 0.1, changes))


@pytest.mark.mpi
@pytest.mark.parametrize("engine", ["fused", "pfft"])
def test_looking_for_lost_time_changes_no_bit(comm, engine, monkeypatch):
    case = small_case(3, {"model.source": "sin(9*t + x)", "parallel.engine": engine})
    watched = solve(case, comm=comm)
    monkeypatch.setattr(WatchedSteps, "look", lambda *arguments: None)
    np.testing.assert_array_equal(solve(case, comm=comm), watched)


@pytest.mark.filterwarnings("error::parnch.ParnchWarning")
def test_a_rough_start_and_a_field_at_rest_lose_no_time():
    assert solve(parnch.load_case("quickstart", {"time.end": 4})).max() > 0.5
    at_rest = {"time.tolerance": None, "time.step": 0.01, "time.end": 200}
    assert solve(line_case("cos(x)", 32, 2 * np.pi, 0.4, at_rest)).max() > 0.9


@pytest.mark.slow
def test_a_faint_instability_of_a_pattern_grows_on_time():
    """Four equal domains are at rest, but unstable. The pattern sets the scale of the error."""
    start = "tanh(1.6*sin(pi*x/7)) + 1e-7*cos(pi*x/14)"
    case = line_case(start, 56, 28, 1, ETD2 | {"time.end": 1e6, "time.kappa": 10})
    with Solver(case, MPI.COMM_SELF) as solver:
        u = solve(case, 0)
        while solver.measure().energy > 3 and not solver.control.finished:
            solver.step_towards(1e6, 1)
        time = solver.clock.time
    laplacian = dense.derivatives(case.grid)[1]
    fields = solve_ivp(
        dense.equation(case, -laplacian, lambda u, *_: u**3 - u),
        (0, 1.02 * time),
        u,
        "Radau",
        [0.98 * time, 1.02 * time],
        jac=lambda t, u: laplacian @ (np.diag(3 * u * u - 1) - laplacian),
        rtol=1e-9,
        atol=1e-10,
    ).y.T
    assert [np.count_nonzero(each * np.roll(each, 1) < 0) for each in fields] == [4, 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
@pytest.mark.parametrize("changes", [{}, ETD2], ids=str)
def test_a_slow_motion_keeps_time_where_the_mobility_differs_fiftyfold(changes):
    case = line_case(KINKS, 64, 32, 1, changes | {"model.mobility": "exp(2*u)", "time.end": 2000})
    laplacian = dense.derivatives(case.grid)[1]
    rate = dense.equation(case, -laplacian, lambda u, *_: u**3 - u, lambda u: np.exp(2 * u))
    _, early, exact = dense.trajectory(rate, solve(case, 0), [0, 1980, 2000])
    one_percent = exact - early
    assert abs((solve(case) - exact) @ one_percent) < one_percent @ one_percent

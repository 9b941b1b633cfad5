"""The implicit scheme against a stiff solver, and its cost, its units and its bits."""

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from parnch.grid.decomposition import decompose
from parnch.solver.case_plan import plan_case
from parnch.solver.memory import bytes_per_rank
from parnch.solver.solver import Solver
from parnch.stepping.bdf import stepper
from parnch.stepping.bdf.coefficients import beyond_newest, formula_for
from support import DEEP, LAYOUTS, WAVES, gaussian, layout_id, line_case, small_case, solve

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:gamma0")

BDF = {"time.scheme": "bdf"}
DEGENERATE = {"model.mobility": "1 - u^2"}
POLYMER = {"potential": {"type": "mixture", "chi": 1.5, "sizes": [10, 1]}}
TIMES = 0.3, 0.5, 1, 2, 3, 5


def energies_and_pairs(changes, times=TIMES):
    with Solver(parnch.load_case("deep-quench-2d", changes), MPI.COMM_SELF) as solver:
        energies = []
        for time in times:
            solver.advance(time)
            energies.append((now := solver.measure()).energy)
            assert -1 < now.u_min < now.u_max < 1
            assert now.mean == pytest.approx(-0.2, abs=1e-15)
        return energies, solver.pairs


@pytest.mark.parametrize(
    ("changes", "expected", "most_pairs"),
    [
        ({}, [-2.881, -4.132, -5.098, -6.982, -7.996, -8.600], 3000),
        (DEGENERATE, [-2.423, -3.989, -4.334, -4.967, -5.450, -6.459], 6000),
    ],
    ids=["constant", "degenerate"],
)
def test_a_deep_quench_is_right_and_cheap(changes, expected, most_pairs):
    """The energies are from a separate solver in NumPy, on twice as many points along each axis."""
    energies, pairs = energies_and_pairs(changes)
    np.testing.assert_allclose(energies, expected, rtol=0.01)
    assert pairs <= most_pairs


@pytest.mark.slow
def test_the_cost_does_not_follow_the_curvature_of_the_wells():
    """F'' there is 1100, 10⁷ and beyond any double, and the interfaces hardly differ."""
    pairs = [energies_and_pairs({"potential.theta": each}, [5])[1] for each in (0.2, 0.1, 0.02)]
    assert max(pairs) < 3 * pairs[0]


@pytest.mark.parametrize("mobility", [1, "1 - u^2"])
def test_the_memory_is_within_100_bytes_a_point(mobility):
    case = parnch.load_case("deep-quench-3d", {"domain.points": 256, "model.mobility": mobility})
    needed = bytes_per_rank(case, plan_case(case), decompose(case.grid, 1, "slab"), one_node=True)
    assert 64 < needed / case.grid.count < 100


def test_the_formulas_are_exact_for_cubics_at_uneven_steps():
    cubic, steps = np.polynomial.Polynomial([0.3, -1, 2, 0.7]), [0.3, 0.11, 0.5]
    formula, earlier = formula_for(0.2, steps), cubic(-np.cumsum([0, *steps]))
    known = earlier[0] + beyond_newest(formula.weights, earlier[:3])
    assert known + formula.gamma * cubic.deriv()(0.2) == pytest.approx(cubic(0.2), rel=1e-14)
    guess = earlier[0] + beyond_newest(formula.extrapolation, earlier)
    assert guess == pytest.approx(cubic(0.2), rel=1e-14)


def logarithm(u, *_):
    return 0.2 * np.arctanh(u) - u


def polymer(u, *_):
    return (np.log(u) + 1) / 10 - np.log1p(-u) - 1 + 1.5 * (1 - 2 * u)


SOURCE = (
    {"model.source": "3*sin(40*t + x)*(1 - u^2)"},
    {"source": lambda u, x, t: 3 * np.sin(40 * t + x[0]) * (1 - u * u)},
)
VARYING = {"model.mobility": "1.2 - u^2 + u/8"}, {"mobility": lambda u: 1.2 - u * u + u / 8}
MODELS = {
    "double well": ({}, {"slope": lambda u, *_: u**3 - u}),
    "logarithm, walls": (DEEP | {"domain.boundary": "no-flux"}, {"slope": logarithm}),
    "polymer, pfft": (POLYMER | {"parallel.engine": "pfft"}, {"slope": polymer}),
    "cut walls, source": (
        DEEP | SOURCE[0] | {"domain.boundary": ["periodic", "no-flux"], "kernel.walls": "cut"},
        {"slope": logarithm} | SOURCE[1],
    ),
    "mobility": (DEEP | VARYING[0], {"slope": logarithm} | VARYING[1]),
    "Allen-Cahn, source": (
        DEEP | SOURCE[0] | {"model.dynamics": "non-conserved"},
        {"slope": logarithm} | SOURCE[1],
    ),
    "fixed mean, degenerate": (
        DEEP | {"model.mobility": "20*(1 - u^2)", "model.dynamics": "fixed-mean"},
        {"slope": logarithm, "mobility": lambda u: 20 * (1 - u * u)},
    ),
    "free energy in x and t": (
        {"potential": {"type": "formula", "formula": "u^4/4 - (1 + 9*t)*u^2/2 + u*cos(x + 2*y)"}},
        {"slope": lambda u, x, t: u**3 - (1 + 9 * t) * u + np.cos(x[0] + 2 * x[1])},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_third_order_against_a_stiff_solver(name):
    changes, functions = MODELS[name]
    setup = BDF | changes | {"domain.size": [2, 1.75], "time.start": 0.04, "time.end": 0.14}
    case = small_case([8, 7], setup)
    operator = dense.nonlocal_operator(
        case.grid, lambda *x: gaussian(0.3, 2)(np.hypot(*x)), case.kernel.walls == "cut"
    )
    x, y = dense.coordinates(case.grid)
    waves = 0.4 + 0.25 * np.cos(np.pi * x) + 0.15 * np.cos(2 * np.pi * y / 1.75)
    # The run starts when the short waves have settled, since no step here would resolve that.
    rate = dense.equation(case, operator, **functions)
    _, start, exact = dense.trajectory(rate, waves, [0, 0.04, 0.14]).reshape(3, 7, 8)
    setup |= {"initial": {"type": "array", "array": start}}

    def error(stepping):
        return np.abs(solve(small_case([8, 7], setup | stepping)) - exact).max()

    order = np.log2(error({"time.step": 5e-3}) / error({"time.step": 1.25e-3})) / 2
    assert order == pytest.approx(3, abs=0.15)
    assert error({"time.tolerance": 1e-7}) < 1e-5


def interfaces(u):
    return np.count_nonzero(np.diff(u > 0))


@pytest.mark.slow
def test_slow_ripening_between_logarithms_keeps_time():
    """A layer of a deep quench dissolves into its neighbour, 10⁴ times slower than it formed."""
    layers = "0.99*" + "*".join(f"tanh((x - {c})/1.2)" for c in (-14, -8, 1, 10))
    changes = {"potential": {"type": "flory-huggins", "theta": 0.4, "theta_c": 1}, "time.end": 1e9}
    case = line_case(layers, 64, 32, 1, changes)
    rate = dense.equation(
        case, -dense.derivatives(case.grid)[1], lambda u, *_: 0.4 * np.arctanh(u) - u
    )
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start = simulation.gather()
        while interfaces(simulation.gather()) == 4:
            simulation.advance(steps=1)
    assert simulation.time > 1e4
    with np.errstate(invalid="ignore"):
        around = dense.trajectory(rate, start, simulation.time * np.array([0, 0.99, 1.01]))
    assert list(map(interfaces, around)) == [4, 4, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"potential.type": "obstacle"},
        DEEP | DEGENERATE | {"domain.points": 32},
        POLYMER | {"solver.precision": "float32"},
    ],
    ids=["obstacle", "degenerate", "single"],
)
def test_steps_grow_in_a_field_at_rest(changes):
    wall = {"domain.boundary": "no-flux", "time.end": 1e9}
    case = line_case("0.4 + 0.3*tanh(x)", 128, 4, 0.4, wall | changes)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        while simulation.time < 1e9:
            simulation.advance(steps=1)
            assert simulation.step < 400


@pytest.mark.parametrize("amplitude", [1e-4, 1e-12, 1e-60])
@pytest.mark.parametrize("changes", [BDF, DEEP, DEEP | DEGENERATE], ids=["well", "log", "mobility"])
def test_a_faint_wave_grows_at_its_linear_rate(amplitude, changes):
    case = line_case(f"{amplitude}*cos(3*x)", 16, "2*pi", 0.15, changes | {"time.end": 0.5})
    rate = -9 * (0.15**2 * 9 + (-0.8 if "potential" in changes else -1))
    assert solve(case).max() / amplitude == pytest.approx(np.exp(0.5 * rate), rel=0.01)


@pytest.mark.parametrize("mobility", ["1", "u*(1 - u)"])
@pytest.mark.filterwarnings("ignore:.*rests on the bound")
def test_other_units_give_the_same_field_in_as_many_steps(mobility):
    def scaled(u, x, t, energy):
        v = f"(u/{u})"
        formula = f"{energy}*({v}*log({v})/10 + (1 - {v})*log(1 - {v}) + 1.5*{v}*(1 - {v}))"
        changes = {
            "potential": {"type": "formula", "formula": formula},
            "model.mobility": f"{(x * u) ** 2 / t / energy}*({mobility.replace('u', v)})",
            "time": {"end": 3 * t, "step": 0.01 * t, "tolerance": 1e-4},
        }
        start = f"{u}*(0.4 + {WAVES.replace('x', f'x/{x}')})"
        case = line_case(start, 63, 6.4 * x, 0.2 * x / u * energy**0.5, changes)
        with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
            simulation.advance()
            return simulation.gather() / u, simulation.step

    (plain, steps), (other, other_steps) = scaled(1, 1, 1, 1), scaled(3e5, 1e-9, 7e3, 4e8)
    assert plain.min() < 0.01
    np.testing.assert_allclose(other, plain, rtol=0, atol=1e-3)
    assert other_steps == pytest.approx(steps, rel=0.1)


@pytest.mark.parametrize("stepping", [{}, {"time.tolerance": None, "time.step": 0.005}], ids=str)
def test_an_iteration_that_fails_shortens_the_step(monkeypatch, stepping):
    def outcome():
        changes = DEEP | BDF | {"time.end": 0.6} | stepping
        with Solver(line_case(WAVES, 64, 6.4, 0.15, changes), MPI.COMM_SELF) as solver:
            solver.advance(0.6)
            return solver.clock.rejected, solver.measure().energy

    rejected, energy = outcome()
    monkeypatch.setattr(stepper, "MOST_ITERATIONS", 2)
    more_rejected, same_energy = outcome()
    assert more_rejected > rejected + 5
    assert same_energy == pytest.approx(energy, rel=2e-3)


def test_fixed_steps_that_are_too_long_say_so():
    case = line_case(WAVES, 64, 6.4, 0.15, BDF | {"time.tolerance": None, "time.step": 0.2})
    with pytest.warns(parnch.ParnchWarning, match=r"time\.step = 0\.2 is too long"):
        solve(case, 2)


def test_a_random_start_does_not_pass_for_steps_that_are_too_long():
    changes = {"initial.amplitude": 0.1, "domain.size": 3.2, "model.epsilon": 0.15}
    changes |= {"kernel.delta": 0.1, "time.step": 0.001, "time.end": 0.03}
    with Solver(small_case([32, 32], BDF | changes), MPI.COMM_SELF, (said := []).append) as solver:
        solver.advance(0.03)
    assert not said


def test_a_pulse_between_long_steps_is_not_missed():
    pulse = {"model.source": "(t > 500)*(t < 500.01)", "time.end": 1000}
    assert solve(line_case("0.9999", 16, 4, 0.3, BDF | pulse)) == pytest.approx(1.0099, abs=1e-9)


COMBINED = {
    "degenerate, adaptive": DEEP | DEGENERATE | {"time.tolerance": 1e-2},
    "obstacle, film, source, single": {
        "potential.type": "obstacle",
        "domain.boundary": ["periodic", "periodic", "no-flux"],
        "model.source": "(t > 0.02)*(1 + cos(x))",
        "solver.precision": "float32",
        "time.tolerance": 1e-2,
    },
    "fixed mean, fixed steps": BDF | {"model.dynamics": "fixed-mean"},
}


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "layout"),
    list(zip([*COMBINED, *COMBINED], [LAYOUTS[i] for i in (0, 7, 2, 7, 5, 4)], strict=True)),
    ids=lambda each: layout_id(each) if isinstance(each, dict) else each,
)
def test_any_ranks_and_a_restart_give_the_same_bits(comm, shared, name, layout):
    changes = COMBINED[name] | {
        "model.epsilon": 0.15,
        "initial.amplitude": 0.85,
        "time.end": 0.04,
        "time.step": 0.004,
        "output": {"diagnostics": {}},
    }
    case = small_case([12, 10, 9], changes | layout)
    for budget in (1e-9, 1e-9, 1e-9, None):
        parnch.run(case, shared, comm=comm, quiet=True, wall_time=budget)
    if comm.rank == 0:
        alone = small_case([12, 10, 9], changes | {"parallel.engine": layout["parallel.engine"]})
        np.testing.assert_array_equal(parnch.open_run(shared).snapshot(), solve(alone))


@pytest.mark.slow
@pytest.mark.parametrize("stepping", [{"time.tolerance": 3e-2}, {"time.step": 0.03}], ids=str)
def test_a_run_stopped_at_every_step_has_the_same_bits(tmp_path, stepping):
    """Some stops fall on a jump, or after a rejected step."""
    changes = {"potential.type": "obstacle", "model.source": "(t > 0.2)*(t < 0.3)*cos(x)/3"}
    changes |= {"model.epsilon": 0.2, "time.end": 0.6, "output": {"diagnostics": {}}}
    case, starts = small_case(1, changes | stepping), 1
    while not parnch.run(case, tmp_path, quiet=True, wall_time=1e-9).finished:
        starts += 1
    assert starts > 15
    np.testing.assert_array_equal(parnch.open_run(tmp_path).snapshot(), solve(case))


def test_looking_at_the_field_does_not_change_its_course():
    case = line_case(WAVES, 64, 6.4, 0.15, DEEP | {"time.end": 1e6})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        for _ in range(60):
            simulation.advance(steps=1)
            simulation.gather(), simulation.chemical_potential()
        watched = simulation.gather()
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance(steps=60)
        np.testing.assert_array_equal(simulation.gather(), watched)


@pytest.mark.parametrize("changes", [{}, DEGENERATE], ids=str)
def test_the_chemical_potential(changes):
    case = line_case(WAVES, 64, 6.4, 0.15, DEEP | changes | {"time.tolerance": 1e-7})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance(0.5)
        u, mu = simulation.gather(), simulation.chemical_potential()
    assert np.ptp(u) > 1
    exact = -(0.15**2) * dense.derivatives(case.grid)[1] @ u + logarithm(u)
    np.testing.assert_allclose(mu, exact, rtol=0, atol=1e-5)

"""Mobility, free energies, dynamics, sources and turned kernels, alone and together."""

import numpy as np
import pytest

import dense
import parnch
from parnch.storage.checkpoints import list_checkpoints, verify
from support import LAYOUTS, gaussian, layout_id, small_case, solve

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:gamma0")

# Each is a change to a case, and the same for `dense.integrate`.
MOBILITY = {"model.mobility": "0.8 - u^2 + u/4"}, {"mobility": lambda u: 0.8 - u * u + u / 4}
SOURCE = (
    {"model.source": "3*sin(40*t + x) - 2*u*(u + y)"},
    {"source": lambda u, x, t: 3 * np.sin(40 * t + x[0]) - 2 * u * (u + x[1])},
)
ENERGY = (
    {
        "potential.type": "formula",
        "potential.formula": "u^4/4 - (1 + 9*t)*u^2/2 + exp(u/3)*cos(x + 2*y)",
    },
    {"slope": lambda u, x, t: u**3 - (1 + 9 * t) * u + np.exp(u / 3) * np.cos(x[0] + 2 * x[1]) / 3},
)
TURNED = {"kernel.type": "formula", "kernel.formula": "150*exp(-20*x^2 + 16*x*y - 14*y^2)"}, {}
WALLS, FILM = ({"domain.boundary": each} for each in ("no-flux", ["periodic", "no-flux"]))
WALLS, FILM, CUT = (WALLS, {}), (FILM, {}), (WALLS | {"kernel.walls": "cut"}, {})
ALLEN_CAHN, FIXED_MEAN = (
    ({"model.dynamics": each}, {}) for each in ("non-conserved", "fixed-mean")
)
LATER = {"time.start": 0.01}, {}
MODELS = {
    "mobility": [MOBILITY],
    "mobility, walls": [MOBILITY, WALLS],
    "mobility, film": [MOBILITY, FILM],
    "free energy": [ENERGY, LATER],
    "source": [SOURCE],
    "turned": [TURNED],
    "Allen-Cahn": [ALLEN_CAHN],
    "fixed mean": [FIXED_MEAN],
    "Allen-Cahn with all": [ALLEN_CAHN, MOBILITY, SOURCE, ENERGY, FILM],
    "fixed mean with all": [FIXED_MEAN, MOBILITY, SOURCE, ENERGY, TURNED],
    "all, turned": [MOBILITY, SOURCE, ENERGY, TURNED],
    "all, cut": [MOBILITY, SOURCE, ENERGY, CUT],
}


def merged(parts, side):
    return {key: value for part in parts for key, value in part[side].items()}


def check_order(points, changes, functions, end=0.03):
    setup = changes | {
        "domain.size": [n / 4 for n in points],
        "time.end": end,
        "initial.amplitude": 0.9,
    }
    case = small_case(points, setup)

    def kernel(*x):
        if case.kernel.type == "formula":
            return 150 * np.exp(-20 * x[0] ** 2 + 16 * x[0] * x[1] - 14 * x[1] ** 2)
        return gaussian(0.3, len(x))(np.sqrt(sum(each * each for each in x)))

    operator = dense.nonlocal_operator(case.grid, kernel, case.kernel.walls == "cut")
    functions = {"slope": lambda u, *_: u**3 - u} | functions
    exact = dense.integrate(case, solve(case, case.time.start), operator, **functions)
    errors = [
        np.abs(solve(small_case(points, setup | {"time.step": step})) - exact).max()
        for step in (4e-5, 2e-5)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
    return setup, exact


@pytest.mark.parametrize("name", MODELS)
def test_second_order_against_a_stiff_solver(name):
    setup, exact = check_order([8, 7], merged(MODELS[name], 0), merged(MODELS[name], 1))
    assert np.abs(solve(small_case([8, 7], setup | {"time.tolerance": 1e-7})) - exact).max() < 2e-5


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize(
    ("points", "boundary"),
    [
        ([12], "periodic"),
        ([11], "no-flux"),
        ([5, 4, 6], "periodic"),
        ([4, 6, 5], "no-flux"),
        ([6, 4, 5], ["periodic", "periodic", "no-flux"]),
    ],
    ids=str,
)
def test_mobility_in_other_dimensions(points, boundary, engine):
    check_order(
        points,
        MOBILITY[0] | {"domain.boundary": boundary, "parallel.engine": engine},
        MOBILITY[1],
        0.004,
    )


COMBINED = {
    "turned, adaptive": merged(MODELS["fixed mean with all"], 0)
    | {"time.tolerance": 1e-2, "kernel.formula": "400*exp(-9*r^2 + 5*x*z)"},
    "cut, single": merged(MODELS["all, cut"], 0) | {"solver.precision": "float32"},
    "noise": {"noise.temperature": 1e-3} | SOURCE[0],
    "noise, film": {
        "noise.temperature": 1e-3,
        "domain.boundary": ["periodic", "periodic", "no-flux"],
    }
    | ENERGY[0],
}


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("name", COMBINED)
def test_any_ranks_and_a_restart_give_the_same_bits(comm, shared, name, layout):
    changes = COMBINED[name] | {"time.end": 0.04, "time.step": 0.002, "output": {"diagnostics": {}}}
    case = small_case([12, 10, 9], changes | layout)
    for budget in (1e-9, 1e-9, None):
        parnch.run(case, shared, comm=comm, quiet=True, wall_time=budget)
    actual = parnch.open_run(shared).snapshot()
    alone = small_case([12, 10, 9], changes | {"parallel.engine": layout["parallel.engine"]})
    np.testing.assert_array_equal(actual, solve(alone))
    reference = solve(small_case([12, 10, 9], changes | {"solver.precision": "float64"}))
    np.testing.assert_allclose(actual, reference, rtol=0, atol=1e-5 if "single" in name else 1e-13)


@pytest.mark.parametrize("mobility", ["1 - u^2", "(1 - u^2)^2", lambda u: np.abs(1 - u * u)])
@pytest.mark.parametrize("stepping", [{"time.step": 0.004}, {"time.tolerance": 1e-3}], ids=str)
def test_a_degenerate_mobility_keeps_the_mass_and_lowers_the_energy(mobility, stepping):
    case, energies = (
        small_case([32, 30], {"model.mobility": mobility, "domain.size": 5} | stepping),
        [],
    )
    with parnch.Simulation(case) as simulation:
        for time in np.linspace(0, 6, 31):
            simulation.advance(time)
            energies.append(simulation.energy())
        assert simulation.gather().mean() == pytest.approx(0.1, abs=1e-15)
        assert simulation.diagnostics()["u_max"] > 0.85
    assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize(
    "formula",
    ["(u^2 - 1)^2/4", lambda u: 0.25 * np.square(u**2 - 1), lambda x: (x * x - 1) ** 2 / 4],
)
def test_the_double_well_as_a_formula_is_the_double_well(formula):
    changes = {
        "potential.type": "formula",
        "potential.formula": formula,
        "model.mobility": "1 + 0*u",
    }
    assert small_case(2, changes).time.kappa == 3
    np.testing.assert_allclose(
        solve(small_case(2, changes)), solve(small_case(2)), rtol=0, atol=1e-15
    )


def test_a_circle_shrinks_by_its_curvature():
    """Its area falls at the rate 2πMε²."""
    circle = {"initial.type": "formula", "initial.formula": "tanh((1 - hypot(x, y))/0.0707)"}
    setup = {"domain.size": 3, "kernel.type": "local", "model.epsilon": 0.05, "model.mobility": 2}
    case = small_case([96, 96], circle | setup | ALLEN_CAHN[0] | {"time.tolerance": 1e-5})
    areas = [9 * (1 + solve(case, time).mean()) / 2 for time in (10, 40)]
    assert (areas[0] - areas[1]) / 30 == pytest.approx(2 * np.pi * 2 * 0.05**2, rel=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"model.source": "4*cos(2*pi*x/5)", "time.tolerance": 1e-4},
        {"potential.type": "formula", "potential.formula": "(u^2 - 1)^2/4 + 9*t"},
        {"noise.temperature": 0.01},
    ],
    ids=str,
)
def test_where_the_energy_may_rise_nothing_minds(tmp_path, changes):
    start = {
        "initial.type": "formula",
        "initial.formula": "0.9",
        "checkpoint.every": 0.04,
        "checkpoint.keep": 1,
    }
    parnch.run(small_case(1, start | changes | {"time.step": 1e-3}), tmp_path, quiet=True)
    energy = parnch.open_run(tmp_path).diagnostics["energy"]
    assert energy[-1] > 1.1 * energy[0]
    assert "energy rose" not in (tmp_path / "run.log").read_text()
    (only,) = list_checkpoints(tmp_path / "checkpoints")
    assert verify(only).clock.rejected < 5


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (
            {"noise.temperature": 1, "time.tolerance": 1e-3},
            r"noise.temperature = 1 cannot go with time\.tolerance",
        ),
        ({"noise.temperature": 1, "time.scheme": "etd2"}, r'cannot go with time\.scheme = "etd2"'),
        ({"model.mobility": "-1 - u^2"}, "positive somewhere"),
        ({"model.mobility": "q"}, "unknown name q"),
        ({"model.mobility": "1 - 2"}, "at least 0"),
        (
            {"model.source": lambda u: 1 if u > 0 else 0},
            r"model.source cannot be compiled.*numpy\.where",
        ),
        ({"potential.type": "formula", "potential.formula": "sqrt(u)"}, r"Set potential\.wells"),
        (
            {
                "potential.type": "formula",
                "potential.formula": "u*log(u)",
                "potential.wells": [0.1, 0.9],
            },
            "free energy is nan",
        ),
        (
            {"potential.type": "formula", "potential.formula": "__import__('os')"},
            "unknown function",
        ),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        solve(small_case(2, changes))


def test_a_changed_python_model_is_refused(tmp_path):
    def case(a):
        return small_case(1, {"model.source": lambda u, t: a * u * t})

    parnch.run(case(1), tmp_path, quiet=True)
    assert parnch.run(case(1), tmp_path, quiet=True).finished
    with pytest.raises(parnch.InputError, match=r"model\.source now gives other values"):
        parnch.run(case(2), tmp_path, quiet=True)

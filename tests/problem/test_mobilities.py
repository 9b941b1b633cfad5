"""Mobilities that depend on the place and the time, and immobile fields."""

import numpy as np
import pytest
from mpi4py import MPI
from written_models import WELL, error_of, written

import parnch
from parnch.solver.case_plan import plan_case
from parnch.solver.solver import Solver
from support import all_fields, line_case, line_of, small_case, solve

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")

STEPS = {
    "etd2": {"time.scheme": "etd2", "time.tolerance": 1e-6},
    "bdf": {"time.scheme": "bdf", "time.tolerance": 1e-6},
    "fixed": {"time.scheme": "etd2", "time.tolerance": None, "time.step": 5e-4},
    "fixed bdf": {"time.scheme": "bdf", "time.tolerance": None, "time.step": 2e-3},
}
LOGARITHM = "0.4*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - 0.7*u^2"
START = "0.1 + 0.3*cos(2*pi*x/12) + 0.1*sin(6*pi*x/12)"


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize(
    ("mobility", "energy"),
    [
        ("1.1 + cos(2*pi*x/5)*sin(y)", WELL),
        ("exp(-9*(x - 4*t + 1)^2) + 0.01", WELL),
        ("5*t*(1 + u^2)", WELL),
        ("9*exp(-(20 + 9*u)*t)", WELL),
        ("(1 - u^2)*exp(3*t)*(2 + sin(2*pi*x/5))/9", LOGARITHM),
        ("(1 - u^2)*((1 + u)*exp(-9*t) + (1 - u)*exp(-20*t))", LOGARITHM),
    ],
)
def test_they_follow_a_stiff_solver(mobility, energy, steps):
    """With a logarithm, the two forms of the flux differ by the error of the grid."""
    points = [21, 3] if energy == LOGARITHM else [9, 5]
    changes = STEPS[steps] | {"initial.formula": "0.1 + 0.3*cos(2*pi*x/5)"}
    case = written(points, {"mobility": mobility}, energy, changes, ["periodic", "no-flux"])
    assert error_of(case, MPI.COMM_SELF) < 1e-3


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("shape", ["1", "(1 - u^2/2)"])
@pytest.mark.parametrize(
    ("pace", "end", "elapsed"),
    [
        ("exp(-t/3)", 200, 3),
        ("exp(t - 40)", 41, np.e),
        ("3*(t > 700)*(t < 701)", 1000, 3),
        ("20*exp(-((t - 700)/0.1)^2)", 1000, 2 * np.sqrt(np.pi)),
        ("where(t % 100 < 1, 1, 1e-9)", 250, 3),
    ],
)
def test_a_pace_only_changes_the_clock(pace, end, elapsed, shape, scheme):
    """However many decades it spans, and however short its pulses are, at the usual tolerance."""
    keys = {"model.mobility": f"{shape}*{pace}", "time.end": end, "time.scheme": scheme}
    with Solver(line_case(START, 48, 12, 0.5, keys), MPI.COMM_SELF) as solver:
        solver.advance(end)
        assert solver.pairs < 20_000
    usual = {"model.mobility": shape, "time.end": elapsed, "time.tolerance": 1e-7}
    exact = solve(line_case(START, 48, 12, 0.5, usual))
    np.testing.assert_allclose(solve(line_case(START, 48, 12, 0.5, keys)), exact, atol=5e-3)


def test_a_mobility_of_the_time_alone_costs_no_transform_and_has_the_nyquist_modes():
    changes = {"time": {"end": 1, "step": 1e-3, "tolerance": 1e-7}}
    case = small_case([8, 6], changes | {"model.mobility": "2e-3*t"})
    usual = small_case([8, 6], changes | {"model.mobility": 1e-3})
    np.testing.assert_allclose(solve(case), solve(usual), rtol=0, atol=2e-5)
    assert str(plan_case(case).plan) == str(plan_case(usual).plan)


@pytest.mark.parametrize("steps", STEPS)
def test_a_cooled_mixture_is_one_with_another_clock(steps):
    def ternary(mobility, end):
        starts = "0.3 + 0.1*cos(x)", "0.3 + 0.1*sin(2*x)"
        fields = {
            name: (u, {"mobility": mobility, "epsilon": 0.3})
            for name, u in zip("ab", starts, strict=True)
        }
        case = line_of(32, "2*pi", fields, {"type": "mixture", "chi": 2.5}, end=end)
        with parnch.Simulation(parnch.load_case(case, STEPS[steps])) as simulation:
            simulation.advance()
            return all_fields(simulation)

    cooled = ternary("3*exp(-3*t)*mixture", 1)
    np.testing.assert_allclose(cooled, ternary("mixture", 1 - np.exp(-3)), rtol=0, atol=2e-5)


@pytest.mark.parametrize("steps", [*STEPS, "noise"])
@pytest.mark.parametrize(
    "potential", ["(a^2 - 1)^2 + (b^2 - 1)^2 + 3*a*b", {"type": "mixture", "chi": 3}], ids=str
)
def test_an_immobile_field_stays_as_it_is_and_moves_the_other(potential, steps):
    fields = {"a": ("0.3", {}), "b": ("0.3 + 0.2*cos(x)^7", {"mobility": 0})}
    noise = {"time.tolerance": None, "noise.temperature": 1e-6}
    case = parnch.load_case(line_of(16, "2*pi", fields, potential, end=1), STEPS.get(steps, noise))
    with parnch.Simulation(case) as simulation:
        (_, before), (a, after) = (all_fields(simulation) for _ in simulation.through([0, 1]))
    # Within bounds, BDF reports the fields that its last iterate gave.
    is_iterated = "bdf" in steps and isinstance(potential, dict)
    np.testing.assert_allclose(after, before, rtol=0, atol=1e-7 if is_iterated else 1e-13)
    assert np.ptp(a) > 0.02


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("size", [1e-9, 1, 1e6])
def test_an_immobile_field_with_a_source_is_a_reaction_with_diffusion(size, scheme, precision):
    """Nagumo's front moves at the speed √2(1/2 − a), whatever the potential."""
    source = f"laplacian(u) + u*(1 - u/{size})*(u/{size} - 0.2)"
    keys = {"model.mobility": 0, "model.source": source, "domain.boundary": "no-flux"}
    keys |= {"time.end": 20, "time.scheme": scheme, "solver.precision": precision}
    case = line_case(f"{size}/(1 + exp((x + 5)/sqrt(2)))", 128, 60, 0, keys)
    exact = 1 / (1 + np.exp((case.grid.coordinates(0) + 5) / np.sqrt(2) - 0.3 * 20))
    np.testing.assert_allclose(solve(case) / size, exact, rtol=0, atol=5e-3)


def test_a_front_that_the_grid_cannot_hold_is_flagged_without_any_mobility():
    keys = {
        "model.mobility": 0,
        "model.source": "0.01*laplacian(u) + u*(1 - u)*(u - 0.4)",
        "time.end": 100,
    }
    with pytest.warns(parnch.ParnchWarning, match="does not resolve u"):
        solve(line_case("0.5 + 0.4*cos(2*pi*x/60)", 64, 60, 0, keys))

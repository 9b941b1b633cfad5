"""Potentials with bounds: their phases, their interfaces, and fields that stay within them."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq, fsolve

import dense
import parnch
from parnch.expressions import evaluate
from parnch.setup.loading import setup_of
from parnch.solver.solver import Solver
from support import DEEP, WAVES, line_case, small_case, solve

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:gamma0")

LOGARITHM = "0.1*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - u^2/2"
OBSTACLE = {"potential.type": "obstacle"}


def mixture(chi, length=1):
    return {"potential": {"type": "mixture", "chi": chi, "sizes": [length, 1]}}


def formula(text, **keys):
    return {"potential": {"type": "formula", "formula": text} | keys}


def binodal(chi, length, guess):
    """Equal chemical potentials and osmotic pressures, solved for the logarithms of the odds."""

    def conditions(log_odds):
        log_u, log_rest = -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)
        u = np.exp(log_u)
        mu = log_u / length - log_rest - 2 * chi * u
        pressure = u / length - u - log_rest - chi * u * u
        return [mu[0] - mu[1], pressure[0] - pressure[1]]

    return 1 / (1 + np.exp(-fsolve(conditions, guess, xtol=1e-12)))


@pytest.mark.parametrize(
    ("chi", "length", "guess"),
    [(2.05, 1, [-0.5, 0.5]), (8, 1, [-8, 8]), (1.5, 10, [-6, 1]), (1, 1000, [-270, 0.7])],
)
def test_a_mixture_finds_its_binodal(chi, length, guess):
    phases = small_case(1, mixture(chi, length) | {"initial.mean": 0.5}).potential.phases
    exact = np.maximum(binodal(chi, length, guess), 1e-60)  # No smaller fraction is told from zero.
    assert exact[1] - exact[0] > 0.2
    np.testing.assert_allclose(phases, exact, rtol=1e-9)


@pytest.mark.parametrize("mobility", [1, pytest.param("u*(1 - u)", marks=pytest.mark.slow)])
def test_a_polymer_solution_comes_to_rest_on_its_binodal(mobility):
    changes = mixture(1.5, 10) | {"model.mobility": mobility, "time.end": 1e6}
    changes |= {"domain.boundary": "no-flux"}
    u = solve(line_case("0.4 + 0.39*tanh(2*x)", 256, 5, 0.25, changes))
    np.testing.assert_allclose([u.min(), u.max()], binodal(1.5, 10, [-6, 1]), rtol=1e-6)
    assert u.mean() == pytest.approx(0.4, abs=1e-14)


def test_chi_may_be_a_matrix_of_parameters():
    matrix = mixture([[0, "chi"], ["chi", 0]], 10) | {"parameters.chi": 1.2}
    case = parnch.load_case(small_case(1, matrix), {"parameters.chi": 1.5})
    assert case.potential.phases == small_case(1, mixture(1.5, 10)).potential.phases


@pytest.mark.parametrize(
    "changes", [OBSTACLE, formula("(1 - u^2)/2", bounds=[-1, 1])], ids=["built in", "formula"]
)
def test_an_obstacle_has_a_sine_for_its_interface(changes):
    """That is u = sin(x/ε) up to the bounds, with the energy πε/2."""
    wall = changes | {"domain.boundary": "no-flux", "time.end": 1e3}
    for points in (64, 256):
        with parnch.Simulation(line_case("tanh(x)", points, 4, 0.4, wall), MPI.COMM_SELF) as line:
            line.advance()
            exact = np.sin(np.clip(line.coordinates[0] / 0.4, -np.pi / 2, np.pi / 2))
            # The curvature jumps by 1/ε² at the bounds, and that sets the grid's error.
            assert np.abs(line.gather() - exact).max() < (4 / points / 0.4) ** 2 / 8
            assert line.energy() == pytest.approx(0.2 * np.pi, rel=2e-4)
            assert np.abs(line.gather()).max() == 1


@pytest.mark.parametrize(
    ("text", "wells"),
    [
        ("(u^2 - 1)^2/4 + 0.3*u", (-1, 1)),
        ("(u^2 - 1.05)^2", (-1, 1)),
        ("4e8*(u - 0.1)^2*(u - 0.7)^2 - 3e7*u", (0.1, 0.7)),
        ("(u - 2e20)^2*(u - 5e20)^2", (2e20, 5e20)),
        ("u*log(u)/10 + (1 - u)*log(1 - u) + 1.5*u*(1 - u)", binodal(1.5, 10, [-6, 1])),
        (LOGARITHM, np.array([-1, 1]) * brentq(lambda u: np.tanh(5 * u) - u, 0.5, 1, xtol=1e-15)),
    ],
    ids=["tilted", "near ±1", "alloy", "number density", "polymer", "logarithm"],
)
def test_the_wells_of_a_formula_are_those_of_its_common_tangent_unless_ones_will_do(text, wells):
    np.testing.assert_allclose(small_case(1, formula(text)).potential.wells, wells, rtol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("text", "wells"),
    [("-cos({})", (0, 2)), ("cos({})", (-1, 1)), ("sin({0}) + {0}/3", (-0.5, 1.5))],
)
def test_of_endless_wells_those_nearest_to_zero_are_taken(text, wells, unit):
    found = small_case(1, formula(text.format(f"(u/{unit})"))).potential.wells
    np.testing.assert_allclose(np.divide(found, np.pi * unit), wells, atol=1e-9)


def test_a_kink_of_sine_gordon_comes_to_rest_with_its_exact_energy():
    changes = formula("1 - cos(u)") | {"time.scheme": "bdf", "time.end": 50}
    changes |= {"domain.boundary": "no-flux", "model.dynamics": "non-conserved"}
    with parnch.Simulation(line_case("pi*(1 + tanh(x/3))", 96, 30, 1, changes)) as line:
        line.advance()
        assert line.energy() == pytest.approx(8, rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-12, -1e20])
def test_an_ideal_gas_diffuses_and_resumes_in_any_units(cli, tmp_path, unit):
    """Its F is convex, with one bound. With the mobility u, the equation is that of heat."""
    changes = formula(f"u/{unit}*log(u/{unit})") | {"model.mobility": f"u*{unit}", "time.end": 0.5}
    case = line_case(f"{unit}*(0.4 + 0.3*cos(x))", 16, "2*pi", 1e-9 / abs(unit), changes)
    parnch.run(case, tmp_path / "a", quiet=True)
    assert cli("resume", "a", "--set=time.end=1")[0] == 0
    run = parnch.open_run(tmp_path / "a")
    exact = 0.4 + 0.3 * np.exp(-1) * np.cos(run.coordinates[0])
    np.testing.assert_allclose(run.snapshot() / unit, exact, rtol=1e-3)


def test_a_mixture_that_cannot_separate_gets_no_advice_on_separating():
    assert np.ptp(solve(small_case(1, mixture(1) | {"initial.amplitude": 0.01}))) < 0.01


@pytest.mark.parametrize("scheme", ["bdf", "etd2"])
@pytest.mark.parametrize("changes", [DEEP, formula(LOGARITHM)], ids=["built in", "formula"])
def test_a_degenerate_mobility_against_a_stiff_solver(changes, scheme):
    """The reference takes the flux as M∇μ, which is the same where the grid resolves it."""
    setup = {"model.mobility": "1 - u^2", "time.scheme": scheme, "time.end": 0.45}
    case = line_case(WAVES, 96, 6.4, 0.15, changes | setup | {"time.tolerance": 1e-6})
    operator, start = -dense.derivatives(case.grid)[1], solve(case, 0)
    exact = dense.integrate(
        case, start, operator, lambda u, *_: 0.2 * np.arctanh(u) - u, lambda u: 1 - u * u
    )
    assert np.ptp(exact) > 1
    assert np.abs(solve(case) - exact).max() < 5e-4


@pytest.mark.parametrize("scheme", ["bdf", "etd2"])
@pytest.mark.parametrize(
    ("text", "mobility"),
    [
        ("u*(1 - u)", lambda u: u * (1 - u)),
        ("4*(u*(1 - u))^2", lambda u: 4 * (u * (1 - u)) ** 2),
        ("u/2", lambda u: u / 2),
    ],
    ids=["straight", "curved", "at one end"],
)
def test_the_diffusion_of_a_polymer_against_a_stiff_solver(text, mobility, scheme):
    setup = {"model.mobility": text, "time.scheme": scheme, "time.end": 0.7, "time.tolerance": 1e-6}
    case = line_case(f"0.4 + {WAVES}", 96, 6.4, 0.15, mixture(1.5, 10) | setup)

    def slope(u, *_):
        return np.log(u) / 10 - np.log1p(-u) - 3 * u

    exact = dense.integrate(case, solve(case, 0), -dense.derivatives(case.grid)[1], slope, mobility)
    assert np.ptp(exact) > 0.3
    assert np.abs(solve(case) - exact).max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("changes", [DEEP, formula(LOGARITHM)], ids=["built in", "formula"])
def test_etd_with_a_degenerate_mobility_is_not_stiff_and_says_that_it_passed(changes, precision):
    """The energy is that of a separate solver in NumPy."""
    setup = {"model.mobility": "1 - u^2", "time.scheme": "etd2", "solver.precision": precision}
    warnings = []
    case = parnch.load_case("deep-quench-2d", changes | setup)
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        solver.advance(5)
        assert solver.measure().energy == pytest.approx(-6.459, rel=0.01)
        assert solver.pairs < 3000
    assert any('"etd2" cannot keep it within its bounds' in each for each in warnings)


NEARLY_CRITICAL = "u*log(u) + (1 - u)*log(1 - u) + 1.95*u*(1 - u)"
TWO_SOLUTES = {"fields": {"a": {}, "b": {}}, "potential": {"type": "mixture", "chi": 2}}


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "changes",
    [
        formula(NEARLY_CRITICAL),
        formula(NEARLY_CRITICAL + " + 1e-3*mean(u^2)^2"),
        TWO_SOLUTES | {"initial.mean": 1 / 3},
    ],
    ids=["plain", "with operators", "two solutes"],
)
def test_long_fixed_steps_of_a_diffusion_end_in_the_uniform_state(changes, precision):
    """Round-off gives the coefficients a part that no real field has. It must not grow."""
    keys = {"model.mobility": "mixture", "model.epsilon": 0.1, "initial.mean": 0.5} | changes
    keys |= {"time.step": 0.1, "time.end": 100, "solver.precision": precision}
    energies = []
    for amplitude in 0.01, 0:
        with Solver(
            small_case(2, keys | {"initial.amplitude": amplitude}), MPI.COMM_SELF
        ) as solver:
            solver.advance(100 if amplitude else 0)
            energies.append(solver.measure().energy)
    assert energies[0] == pytest.approx(energies[1], rel=1e-6)


def test_the_diffusivity_of_a_mixture_is_never_negative():
    """It is (1 − u)/N + u within the bounds, and ETD may take u beyond them."""
    case = small_case(1, mixture(1.5, 50) | {"model.mobility": "u*(1 - u)"})
    found = evaluate(
        setup_of(case).blocks.scalars[0].degeneracy.diffusivity,
        {"u": np.array([-0.5, 0, 0.5, 1, 2])},
    )
    np.testing.assert_allclose(found, [0.02, 0.02, 0.51, 1, 1], rtol=1e-6)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    ("changes", "low", "high"),
    [
        (mixture(1, 1000), 0, 1),
        (mixture(1.5, 50) | {"model.mobility": "u*(1 - u)"}, 0, 1),
        (OBSTACLE | {"potential.wells": [0.1, 0.7], "potential.coefficient": 0.3}, 0.1, 0.7),
    ],
    ids=["long chains", "degenerate", "obstacle"],
)
def test_no_snapshot_passes_a_bound_or_loses_mass(tmp_path, changes, low, high, precision):
    setup = {
        "model.epsilon": 0.2,
        "domain.size": 5,
        "initial": {"mean": 0.3, "amplitude": 0.15},
        "time": {"end": 12, "step": 0.01, "tolerance": 1e-3},
        "solver.precision": precision,
        "output": {"snapshots": {"every": 2}, "precision": precision},
    }
    parnch.run(small_case([25, 22], changes | setup), tmp_path, quiet=True)
    for path in sorted((tmp_path / "snapshots").glob("*.h5")):
        with h5py.File(path) as file:
            u = file["u"][...].astype(float)
        assert low <= u.min() <= u.max() <= high
        assert u.mean() == pytest.approx(0.3, abs=8 * float(np.finfo(precision).eps))
    assert u.min() < low + 1e-4
    rows = parnch.open_run(tmp_path).diagnostics
    assert low <= rows["u_min"].min() <= rows["u_max"].max() <= high
    # This grid is too coarse for the degenerate mobility, whose energy then rises with a warning.
    is_warned = "energy rose" in (tmp_path / "run.log").read_text()
    assert (np.diff(rows["energy"]) > 0).any() == is_warned == ("model.mobility" in changes)


def test_a_start_beyond_the_bounds_is_moved_within_them_with_its_mean():
    with pytest.warns(parnch.ParnchWarning, match="moved within those bounds"):
        u = solve(line_case("0.2 + 1.1*sin(x)", 32, "2*pi", 0.3, DEEP), 0)
    assert -1 < u.min() < u.max() < 1
    assert u.mean() == pytest.approx(0.2, abs=1e-15)


def test_a_field_that_is_refused_leaves_the_old_one():
    case = line_case(WAVES, 64, 6.4, 0.15, DEEP | {"time.end": 0.4})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance(0.2)
        with pytest.raises(parnch.InputError, match="holds u between -1 and 1"):
            simulation.set_field(np.full(64, 1.5))
        simulation.advance()
        np.testing.assert_allclose(simulation.gather(), solve(case), rtol=0, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [DEEP, OBSTACLE], ids=["logarithm", "obstacle"])
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
def test_a_source_that_fills_the_box_ends_the_run_with_its_cause(changes):
    case = line_case(WAVES, 32, 6.4, 0.3, changes | {"model.source": 1, "time.end": 2})
    with pytest.raises(parnch.ParnchError, match=r"t = (1|0\.9999).*about to reach the bound 1"):
        solve(case)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (OBSTACLE | {"time.scheme": "etd2"}, 'cannot hold phases.*Set time.scheme = "bdf"'),
        (OBSTACLE | {"noise.temperature": 1}, "cannot hold phases.*Remove the noise"),
        ({"time.scheme": "bdf", "noise.temperature": 1}, 'cannot go with time.scheme = "bdf"'),
        (mixture(3) | {"initial.mean": -0.2}, "holds u between 0 and 1"),
        (mixture([[0, 3], [2, 0]]), "symmetric matrix"),
        (mixture(3) | {"potential.sizes": [1]}, "two chain lengths"),
        (mixture(3, -5), "greater than 0"),
        ({"potential.type": "mixture"}, "potential.chi"),
        (formula("u^2", bounds=[1, 0]), "the least and the largest u"),
        (formula("u^2", bounds=[0, 1], wells=[-1, 1]), "must lie within potential.bounds"),
        (formula("u*log(u) - u^2", bounds=[-1, 1]), "Narrow the bounds"),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        solve(small_case(1, changes))

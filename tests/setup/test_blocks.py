"""A field gets the same method however its case is spelt, and whatever stands beside it."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from coupled_cases import coupled_case, solve_all
from parnch.physics.potentials import Obstacle
from parnch.setup.loading import setup_of
from parnch.solver.case_plan import plan_case
from parnch.solver.solver import Solver
from support import WAVES, all_fields, line_case, small_case, solve

pytestmark = pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")

COOLED = "(0.4 - 0.1*t)*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - 0.8*u^2"
SIMPLE_POLES = "-0.1*log(1 - u^2) - u^2"
CRYSTAL = {"elasticity": {"c11": 3, "c12": 2, "c44": 1}}


def formula(text):
    return {"potential": {"type": "formula", "formula": text}}


MODELS = {
    "double well": {},
    "cooled": formula(COOLED),
    "simple poles": formula(SIMPLE_POLES),
    "steep": formula("u^40/40 - u^2/2"),
    "degenerate": formula(COOLED) | {"model.mobility": "1 - u^2"},
    "variable mobility": {"model.mobility": "1 - u^2/2", "model.source": "-u^3/9"},
    "polymer": {
        "potential": {"type": "mixture", "chi": 1.5, "sizes": [10, 1]},
        "model.mobility": "mixture",
        "initial.formula": f"0.4 + {WAVES}",
    },
}
each_model = pytest.mark.parametrize("model", MODELS)
each_stepping = pytest.mark.parametrize("tolerance", [1e-4, None])


def case_of(model, changes):
    return line_case(
        WAVES, 64, 6.4, 0.2, MODELS[model] | {"time.end": 0.6, "time.step": 1e-3} | changes
    )


def outcome(case):
    warnings = []
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        solver.advance(case.time.end)
        return solver.state().tobytes(), solver.pairs, len(warnings)


@each_stepping
@each_model
def test_a_table_of_its_own_changes_no_bit_of_one_field(model, tolerance):
    plain, named = (
        case_of(model, {"time.tolerance": tolerance} | each) for each in ({}, {"fields": {"u": {}}})
    )
    assert plain.time == named.time
    assert str(plan_case(plain).plan) == str(plan_case(named).plan)
    assert outcome(plain) == outcome(named)


@pytest.mark.parametrize(
    "more", [CRYSTAL | {"model.misfit": 1e-9}, {"model.activity": "1e-9*u"}], ids=str
)
@each_model
def test_a_faint_misfit_or_activity_changes_neither_the_method_nor_the_result(model, more):
    plain, other = case_of(model, {}), case_of(model, more)
    assert plain.time.scheme == other.time.scheme
    assert setup_of(plain).blocks.bounds == setup_of(other).blocks.bounds
    np.testing.assert_allclose(solve(other), solve(plain), rtol=0, atol=2e-3)
    assert outcome(other)[1] < 1.3 * outcome(plain)[1]


@pytest.mark.parametrize("scheme", [None, "etd2"])
@pytest.mark.parametrize("mobility", ["1 + 0*u", "1 - u^2"])
@pytest.mark.parametrize(
    ("text", "slope"),
    [
        (COOLED, lambda u, t: (0.8 - 0.2 * t) * np.arctanh(u) - 1.6 * u),
        (SIMPLE_POLES, lambda u, t: 0.2 * u / (1 - u * u) - 2 * u),
    ],
    ids=["cooled", "simple poles"],
)
def test_a_field_keeps_its_poles_beside_another_that_holds_it(text, slope, mobility, scheme):
    changes = formula(f"{text} + (b^2 - 1)^2/4 + u*b^2/10") | {"time.end": 0.3}
    changes |= {"fields": {"b": {}, "u": {"mobility": mobility}}, "couplings.u.b.gradient": 0.01}
    case = line_case(
        f"5*({WAVES})", 129, 6.4, 0.25, changes | {"time.tolerance": 1e-6, "time.scheme": scheme}
    )
    blocks = setup_of(case).blocks
    assert (case.time.scheme, list(blocks.scalars), blocks.bounds[1]) == (
        scheme or "bdf",
        [1],
        (-1, 1),
    )
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start = all_fields(simulation)
    (first,), second = dense.derivatives(case.grid)

    def rate(t, fields):
        b, u = fields.reshape(2, -1)
        mu = slope(u, t) + b * b / 10 - second @ (u / 16 + b / 100)
        m = 1 - u * u if "^" in mobility else 1
        of_b = second @ (b**3 - b + u * b / 5 - second @ (b / 16 + u / 100))
        return np.concatenate([of_b, first @ (m * (first @ mu))])

    exact = dense.trajectory(rate, start, [0, 0.3])[-1].reshape(2, -1)
    assert np.ptp(exact[1]) > 1
    np.testing.assert_allclose(solve_all(case), exact, rtol=0, atol=3e-4)


@each_stepping
@each_model
def test_a_field_is_no_slower_beside_one_at_rest(model, tolerance):
    alone = case_of(model, {"time.tolerance": tolerance, "fields": {"u": {}}})
    text = MODELS[model].get("potential", {}).get("formula", "(u^2 - 1)^2/4")
    if model == "polymer":
        text = "u*log(u)/10 + (1 - u)*log(1 - u) + 1.5*u*(1 - u)"
    resting = {"mobility": 1, "source": "0", "initial": {"type": "formula", "formula": "1"}}
    changes = formula(f"{text} + (b^2 - 1)^2/4") | {"fields": {"u": {}, "b": resting}}
    both = parnch.load_case(alone, changes | {"time.scheme": alone.time.scheme})
    np.testing.assert_allclose(solve_all(both)[0], solve(alone), rtol=0, atol=2e-3)
    assert outcome(both)[1] < 2.6 * outcome(alone)[1]


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_an_activity_is_added_to_the_chemical_potential(scheme):
    changes = {"model.activity": "sin(2*pi*x/6.4)*u - t*u^2", "time.tolerance": 1e-7}
    case = line_case(WAVES, 48, 6.4, 0.3, changes | {"time.scheme": scheme})

    def force(u, places, t):
        return u**3 - u + np.sin(2 * np.pi * places[0] / 6.4) * u - t * u * u

    exact = dense.integrate(case, solve(case, 0), -dense.derivatives(case.grid)[1], force)
    assert np.ptp(exact) > 1
    np.testing.assert_allclose(solve(case), exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "more",
    [{"fields": {"u": {}}}, CRYSTAL | {"model.misfit": 0.01}, {"fields": {"a": {}, "b": {}}}],
    ids=str,
)
def test_a_badly_scaled_start_is_refused_in_any_spelling(more):
    with pytest.raises(parnch.InputError, match=r"lies in \[.*\], but the phases .* -1 and 1"):
        solve(small_case(1, {"initial.mean": 128, "initial.amplitude": 100} | more))


def test_the_kappa_of_a_case_is_one_that_its_run_uses():
    case = parnch.load_case("travelling-bands", {"domain.points": 8, "time.tolerance": None})
    with Solver(case, MPI.COMM_SELF) as solver:
        assert case.kappa == max(each.kappa for each in solver.stepper.splits) < 10
    assert parnch.load_case("elastic-precipitates").time.kappa == 3


def test_defaults_follow_a_replaced_section_and_a_replaced_value_is_the_users():
    case = small_case(1)
    assert replace(case, potential=Obstacle()).time.scheme == "bdf"
    assert replace(case, potential=replace(case.potential, coefficient=1)).time.kappa == 12
    adaptive = replace(case.time, tolerance=1e-3)
    assert setup_of(replace(case, time=adaptive)).follows_field
    assert not setup_of(replace(case, time=replace(adaptive, kappa=5.0))).follows_field


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["implicit", "degenerate"])
def test_ranks_whose_lapack_differs_use_the_numbers_of_rank_0(comm, monkeypatch, kind):
    expected = solve_all(coupled_case(kind, 2))
    for name in ("eigvals", "solve", "norm") if comm.rank else ():
        exact = getattr(np.linalg, name)
        monkeypatch.setattr(np.linalg, name, lambda *a, exact=exact, **k: 1.02 * exact(*a, **k))
    np.testing.assert_array_equal(solve_all(coupled_case(kind, 2), comm), expected)


def test_one_field_imports_neither_the_simplex_nor_the_landscape():
    program = """
import sys, parnch
parnch.Simulation(parnch.load_case("deep-quench-2d", {"fields": {"u": {}}})).close()
print([name for name in sys.modules if "joint" in name or "simplex" in name])"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120) == "[]\n"
    )

"""Formulas where a part of them has no finite value."""

import numpy as np
import pytest

import parnch
from parnch.case.formula import Formula
from parnch.expressions import derivative, evaluate
from support import line_case, small_case, solve

FIXED = {"time.tolerance": None, "time.step": 0.002}
each_stepping = pytest.mark.parametrize("stepping", [FIXED, {}], ids=["fixed", "adaptive"])


def with_potential(formula, start, changes):
    potential = {"type": "formula", "formula": f"(u^2 - 1)^2/4 + {formula}"}
    return line_case(start, 32, 2 * np.pi, 0.4, {"potential": potential} | changes)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    ("edgy", "plain"),
    [
        ("u^2*sqrt(max(u, 0))", "max(u, 0)^2.5"),
        ("sqrt(u^4)/10", "u^2/10"),
        ("(u^8)^0.25/10", "u^2/10"),
        ("u*hypot(u, 0)/10", "u*abs(u)/10"),
        ("0.01/(1 + exp(100*u))", "0.005 - 0.005*tanh(50*u)"),
        ("1e-4/(1 + exp(1000*u))", "5e-5 - 5e-5*tanh(500*u)"),
        ("1e-5/cosh(800*u)^2", "1e-5 - 1e-5*tanh(800*u)^2"),
    ],
)
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_a_formula_with_a_derivative_runs_like_its_plain_form(edgy, plain, precision):
    changes = FIXED | {"solver.precision": precision, "time.step": 1e-5, "time.end": 1e-4}
    for start in ("cos(x)", "0*x", "1e-30*cos(x)"):
        actual, expected = (solve(with_potential(each, start, changes)) for each in (edgy, plain))
        np.testing.assert_allclose(
            actual, expected, rtol=0, atol=1e-6 if "32" in precision else 1e-13
        )


@pytest.mark.parametrize("u", [0, 1e-320, 1e-160, 1e-100, -1e-90])
def test_a_root_of_what_underflows_has_a_finite_slope(u):
    assert abs(evaluate(derivative(Formula("sqrt(u^4)", ("u",)).tree, "u"), {"u": u})) < 1e-80


def test_a_slope_that_is_truly_infinite_stays_so():
    assert evaluate(derivative(Formula("sqrt(u)", ("u",)).tree, "u"), {"u": 0.0}) == np.inf


@each_stepping
@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (
            {"model.mobility": "sqrt(1 - u^2)"},
            r'mobility = "sqrt\(1 - u\^2\)" is nan at u = -?1.02',
        ),
        ({"model.source": "log(1.01 - u)"}, r"model.source = .* is nan at u = 1.02"),
        ({"model.source": "1/x"}, r"model.source = .* is inf at x = 0"),
        (
            {"potential": {"type": "formula", "formula": "u^4 + sqrt(abs(x))*u^2 + u/x"}},
            "potential",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_a_formula_without_a_value_at_the_start_is_named(changes, complaint, stepping):
    with pytest.raises(parnch.InputError, match=complaint) as caught:
        solve(line_case("1.02*cos(x)", 32, 2 * np.pi, 0.4, changes | stepping))
    assert not any(word in str(caught.value) for word in ("kappa", "tolerance", "blew"))


@each_stepping
@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (
            {"model.mobility": "sqrt(1 - u^2)", "model.source": 0.1},
            r"model.mobility = .* is nan at u = 1\.0",
        ),
        ({"model.source": "1e-3*sqrt(0.5 - t)"}, r"model.source = .* is nan at t = 0\.5"),
        (
            {
                "potential": {"type": "formula", "formula": "u^4 + (1.01 - u)^2.5"},
                "model.source": 1,
            },
            r"potential.formula = .* is nan at u = 1\.01",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_a_formula_that_loses_its_value_later_is_named(changes, complaint, stepping):
    with pytest.raises(parnch.BlowUpError, match=complaint) as caught:
        solve(line_case("0.95 + 0.001*cos(x)", 32, 2 * np.pi, 0.4, changes | stepping))
    assert not any(word in str(caught.value) for word in ("kappa", "tolerance", "blew"))


@pytest.mark.mpi
def test_every_rank_names_a_formula_that_fails_on_one(comm):
    with pytest.raises(parnch.InputError, match=r"model\.source = .* is nan at .*z = 0\.73"):
        solve(small_case(3, {"model.source": "sqrt(0.7 - z)"}), comm=comm)


def test_a_formula_that_loses_a_faint_field_in_a_sum_still_comes_to_rest():
    """log(1 + u) has the round-off of 1, which is neither an error nor a rise of the energy."""
    formula = "(1 + u)*log(1 + u) + (1 - u)*log(1 - u)"
    changes = {"potential": {"type": "formula", "formula": formula, "wells": [-0.5, 0.5]}}
    with parnch.Simulation(line_case("1e-8*cos(x)", 16, 2 * np.pi, 1, changes)) as simulation:
        simulation.advance(1)
        assert simulation.gather().max() == pytest.approx(1e-8 * np.exp(-3), rel=0.003)
        simulation.advance(1e4)
        assert simulation.step < 500


@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_the_field_that_overshot_is_the_one_that_is_blamed():
    """The name of the other field ends that of this one."""
    fields = {"a": {}, "theta": {"source": "1 + 1e-3*sqrt(1.01 - theta)"}}
    with pytest.raises(parnch.BlowUpError, match="If theta should not get there"):
        solve(line_case("0.95 + 0.001*cos(x)", 32, 2 * np.pi, 0.4, FIXED | {"fields": fields}))


def with_real_power(start, changes):
    keys = {
        "potential": {"type": "formula", "formula": "u^2.5"},
        "model.dynamics": "non-conserved",
        "model.epsilon": 1e-6,
    }
    return line_case(start, 64, 20, 1, keys | changes)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("size", [1, 1e-8])
def test_round_off_below_zero_does_not_spoil_a_real_power(scheme, size):
    """Each point obeys u' = −2.5 u^1.5, and most of them start far below round-off."""
    end = 1 / size**0.5
    case = with_real_power(
        f"{size}*exp(-x^2)", {"time.scheme": scheme, "time.end": end, "time.step": 1e-3 * end}
    )
    start = size * np.exp(-(case.grid.coordinates(0) ** 2))
    exact = start / (1 + 1.25 * end * np.sqrt(start)) ** 2
    np.testing.assert_allclose(solve(case), exact, atol=3e-3 * exact.max())


def test_a_field_that_decays_to_nothing_under_a_real_power_is_no_fault():
    changes = {"potential": {"type": "formula", "formula": "u^1.5"}, "time.end": 3}
    assert abs(solve(with_real_power("exp(-x^2)", changes))).max() < 1e-3


def test_a_field_that_is_truly_negative_under_a_real_power_is_refused_or_flagged():
    with pytest.raises(parnch.InputError, match=r"has no value at u = -0\.1, at the start"):
        solve(with_real_power("exp(-x^2) - 0.1", {}))
    with pytest.warns(parnch.ParnchWarning, match="The power counts as zero there"):
        solve(with_real_power("exp(-x^2)", {"model.source": -0.1, "time.end": 2}))

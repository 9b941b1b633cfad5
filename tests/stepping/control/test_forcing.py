"""Adaptive steps see all that formulas do in time, and start from a uniform field."""

import math

import numpy as np
import pytest
from scipy.special import erf

import parnch
from parnch.stepping.control.forcing import Forcing
from support import line_case, solve

SEPARATED = "tanh((abs(x) - 8)/sqrt(2))"
ROOT_PI = math.sqrt(math.pi)


def mean_and_steps(case):
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        return simulation.diagnostics()["mean"], simulation.step


@pytest.mark.slow
@pytest.mark.parametrize("start", ["0.9 + 0.01*cos(2*pi*x/32)", SEPARATED, "-1"])
@pytest.mark.parametrize(
    ("source", "added"),
    [
        ("0.05*(t > 50)*(t < 51)", 0.05),
        ("1e-7*(50 <= t <= 50.001)", 1e-10),
        ("0.02*exp(-((t - 530)/5)^2)", 0.1 * ROOT_PI),
        ("10*exp(-(t*t - 1060*t + 530^2)*1e4)", 0.1 * ROOT_PI),
        ("0.002*(t % 100 < 10)", 0.2),
        ("1e-3*(sin(t*pi/100) > 0.5)", 1 / 3),
        ("0.1*max(0, 1 - abs(t - 777)/0.2)", 0.02),
        ("0.05*(tanh(40*(t - 600)) - tanh(40*(t - 601)))", 0.1),
        ("1e-7*t + 0.01/(1 + ((t - 400)*100)^4)", 0.05 + 1e-4 * math.pi / math.sqrt(2)),
        ("0.1*exp(-(x - 20*(t - 500))^2/9)", 0.015 * ROOT_PI),
        ("1e-4*where(t < 300, t/(1 + t), 0)", 1e-4 * (300 - math.log(301))),
    ],
)
def test_a_source_adds_all_that_it_should(start, source, added):
    case = line_case(start, 64, 32, 1, {"model.source": source, "time.end": 1000})
    mean, steps = mean_and_steps(case)
    assert mean - solve(case, 0).mean() == pytest.approx(added, rel=2e-3)
    assert steps < 5000


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_pulses_are_found_in_any_unit_of_time(unit):
    source = f"({0.05 / unit})*((t/{unit} > 50)*(t/{unit} < 51) + exp(-(t/{unit} - 70)^2*100))"
    changes = {"model.source": source, "model.mobility": 1 / unit}
    changes |= {"time.end": 100 * unit, "time.step": unit}
    mean, _ = mean_and_steps(line_case("0.9", 16, 8, 1, changes))
    assert mean - 0.9 == pytest.approx(0.05 + 0.005 * ROOT_PI, rel=1e-3)


@pytest.mark.parametrize(
    ("pulse", "integral"),
    [("(t > 700)*(t < 700.5)", 0.5), ("exp(-((t - 700)/0.2)^2)", 0.2 * ROOT_PI)],
)
def test_a_pulse_in_the_potential_is_seen(pulse, integral):
    """The faint mode cos x is neutral, except that it decays at the pulse's rate."""
    potential = {"type": "formula", "formula": f"u^4/4 + ({pulse} - 1)*u^2/2"}
    case = line_case("1e-6*cos(x)", 16, 2 * np.pi, 1, {"potential": potential, "time.end": 1000})
    assert solve(case).max() == pytest.approx(1e-6 * math.exp(-integral), rel=3e-3)


def test_what_is_recorded_at_a_jump_is_the_formula_at_that_time():
    def energy(test):
        potential = {"type": "formula", "formula": f"(u^2 - 1)^2/4 + ({test})*u"}
        with parnch.Simulation(line_case("1", 8, 4, 1, {"potential": potential})) as simulation:
            simulation.advance(0.5)
            return simulation.energy()

    assert (energy("t > 0.5"), energy("t >= 0.5")) == (0, 4)


def test_an_oscillation_that_has_been_switched_off_costs_nothing():
    source = "1e-3*(t < 1)*(sin(100*t) + (t % 0.1 < 0.05))"
    mean, steps = mean_and_steps(
        line_case("0.9", 8, 4, 1, {"model.source": source, "time.end": 1e6})
    )
    assert mean - 0.9 == pytest.approx(1e-3 * (0.5 + (1 - math.cos(100)) / 100), rel=1e-3)
    assert steps < 2000


def test_a_formula_without_the_time_is_never_searched(monkeypatch):
    monkeypatch.setattr(Forcing, "__init__", None)
    mean, _ = mean_and_steps(line_case("0.9", 8, 4, 1, {"model.source": "0.01*(x > 0.1)"}))
    assert mean == pytest.approx(0.9 + 0.01 * 3 / 8, rel=1e-12)


@pytest.mark.parametrize(
    ("source", "start", "added"),
    [
        ("0.1*(t > 5)*exp(-4*x^2)", 0, 0.5 * ROOT_PI / 16 * erf(8)),
        ("0.01*max(t - 1e6 - 5, 0)*exp(-4*x^2)", 1e6, 0.125 * ROOT_PI / 16),
        ("0.01*(t > 5 + x/2)", 0, 0.01 * (5 + 1 / 16)),
        ("0.01*sin(t)", 0, 0.01 * (1 - math.cos(10))),
        ("1e-3*t^3/250", 0, 0.01),
    ],
)
def test_a_source_starts_a_uniform_field_moving(source, start, added):
    changes = {"model.source": source, "time.start": start, "time.end": start + 10}
    mean, steps = mean_and_steps(line_case("-1", 32, 8, 0.5, changes))
    assert mean + 1 == pytest.approx(added, rel=2e-3)
    assert steps < 2000


@pytest.mark.parametrize("kappa", [None, 300, 1e4])
@pytest.mark.parametrize(("start", "end"), [(0.1, 0.95), (0.1, 5), (1e-9, 21)])
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
def test_uniform_allen_cahn_follows_its_exact_solution(start, end, kappa):
    changes = {"model.dynamics": "non-conserved", "time.end": end, "time.kappa": kappa}
    changes["time.scheme"] = "etd2"
    mean, steps = mean_and_steps(line_case(repr(start), 8, 4, 1, changes))
    exact_time = math.log(mean**2 * (1 - start**2) / (start**2 * (1 - mean**2))) / 2
    assert exact_time == pytest.approx(end, rel=0.02 if kappa else 0.003)
    assert kappa or steps < 50 + 30 * end


def test_a_faint_perturbation_is_followed_while_the_mean_moves():
    """About the mean m = 0.1 + 0.02t, cos x grows at the rate 1 − ε² − 3m²."""
    case = line_case("0.1 + 1e-9*cos(x)", 16, 2 * np.pi, 0.6, {"model.source": 0.02})
    growth = 0.64 * 10 - (0.3**3 - 0.1**3) / 0.02
    assert np.log(np.ptp(solve(case, 10)) / 2e-9) == pytest.approx(growth, rel=0.003)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"model.source": "1/(5 - t)"}, r"t = 5,.*no formula has a pole"),
        ({"model.source": "0.05 - 0.1*(u > 0.895)", "time.start": 1e5}, "caught on that jump"),
    ],
)
@pytest.mark.parametrize("scheme", ["etd2", None])
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
def test_steps_that_can_never_get_past_a_formula_end_the_run(
    changes, complaint, scheme, monkeypatch
):
    changes = changes | {"time.scheme": scheme}
    monkeypatch.setattr("parnch.stepping.control.variable._MOST_CRAWLING", 500)
    with pytest.raises(parnch.BlowUpError, match=complaint):
        solve(line_case("0.9 + 0.001*cos(pi*x/4)", 16, 8, 0.6, changes | {"time.end": 2e5}))

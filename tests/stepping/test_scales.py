"""Adaptive steps are right at any amplitude and in any units, and long fixed steps are named."""

import re

import numpy as np
import pytest

import parnch
from support import small_case, solve

RATE = 49 * (1 - 0.49)
SHAPES = {1: [96], 2: [96, 4], 3: [96, 3, 2]}


def local(points, formula, changes):
    setup = {
        "domain.size": [2 * np.pi, 0.2, 0.2][: len(points)],
        "model.epsilon": 0.1,
        "kernel.type": "local",
        "initial.type": "formula",
        "initial.formula": formula,
        "time.tolerance": 1e-4,
    }
    return small_case(points, setup | changes)


def steps_and_field(case):
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        return simulation.step, simulation.gather()


def time_when(case, happened, interval):
    """The time at which a measure of the diagnostics turns positive, by interpolation."""
    with parnch.Simulation(case) as simulation:
        now = happened(simulation.diagnostics())
        while now < 0:
            before = now
            simulation.advance(simulation.time + interval)
            now = happened(simulation.diagnostics())
            assert simulation.time < 1000 * interval
        return simulation.time - interval * now / (now - before)


@pytest.mark.parametrize(
    ("dimension", "amplitude"), [(1, 1e-4), (1, 1e-9), (1, 1e-25), (2, 1e-9), (3, 1e-6)]
)
def test_growth_converges_with_the_tolerance(dimension, amplitude):
    end, errors = np.log(1e-3 / amplitude) / RATE, []
    for tolerance in (1e-3, 1e-4, 1e-5):
        changes = {"time.end": end, "time.step": 1, "time.tolerance": tolerance}
        u = solve(local(SHAPES[dimension], f"{amplitude} * cos(7*x)", changes))
        errors.append(abs(np.log(u.max() / 1e-3)) / (RATE * end))
    assert errors[0] < 0.015
    assert errors[2] < errors[1] / 3 < errors[0] / 9


@pytest.mark.parametrize("points", [[64], [24, 20], [12, 11, 10]], ids=str)
@pytest.mark.parametrize("amplitude", [1e-5, 1e-12])
def test_the_time_of_separation_converges(points, amplitude):
    noise = {"domain.size": [n / 4.1 for n in points], "initial.mean": 0, "time.step": 1e-3}

    def separation(stepping):
        case = small_case(points, noise | {"initial.amplitude": amplitude} | stepping)
        return time_when(case, lambda now: np.log(now["u_max"] / 0.5), 0.2)

    exact = separation({})
    errors = [abs(separation({"time.tolerance": each}) / exact - 1) for each in (1e-3, 1e-5)]
    assert errors[1] < errors[0] / 5 < 0.003


@pytest.mark.parametrize(
    ("points", "radius", "interval"),
    [([768], 1.0, 0.5), ([96, 96], 1.1, 0.1), ([40, 40, 40], 1.4, 0.1)],
    ids=["1D", "2D", "3D"],
)
def test_the_lifetime_of_a_lone_drop_converges(points, radius, interval):
    distance = "sqrt({})".format("+".join(f"{axis}^2" for axis in "xyz"[: len(points)]))
    drop = {"domain.size": points[0] / 3, "model.epsilon": 0.4, "time.step": 1e-3}

    def lifetime(tolerance):
        shape = f"tanh(({radius} - {distance})/0.566)"
        background = f"{shape} - 0.1" if len(points) == 1 else shape
        case = local(points, background, drop | {"time.tolerance": tolerance})
        return time_when(case, lambda now: -now["u_max"], interval)

    exact = lifetime(1e-6)
    errors = [abs(lifetime(each) / exact - 1) for each in (1e-3, 1e-5)]
    assert errors[1] < errors[0] / 3 < 0.01


@pytest.mark.parametrize(
    ("u", "x", "t", "energy"),
    [(1e-3, 1, 1, 1), (1e3, 1, 1, 1), (1, 1e-9, 1, 1), (1, 1, 7e-12, 1), (3e4, 2e-8, 5e6, 1e-20)],
)
def test_units_change_neither_the_answer_nor_the_steps(u, x, t, energy):
    def case(u, x, t, energy):
        return small_case(
            [24, 20],
            {
                "domain.size": [5 * x, 4 * x],
                "model.epsilon": 0.3 * x / u * energy**0.5,
                "model.mobility": (x * u) ** 2 / t / energy,
                "kernel.delta": 0.3 * x,
                "potential.wells": [-u, u],
                "potential.coefficient": 0.25 * energy / u**4,
                "initial.mean": 0.1 * u,
                "initial.amplitude": 0.01 * u,
                "time.step": 0.01 * t,
                "time.end": 20 * t,
                "output": {},
                "time.tolerance": 1e-4,
            },
        )

    expected, actual = steps_and_field(case(1, 1, 1, 1)), steps_and_field(case(u, x, t, energy))
    assert actual[0] == expected[0]
    np.testing.assert_allclose(actual[1] / u, expected[1], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("precision", "atol"), [("float64", 1e-13), ("float32", 3e-6)])
@pytest.mark.parametrize("dynamics", ["conserved", "fixed-mean"])
@pytest.mark.parametrize(("u", "x", "t", "energy"), [(1, 1e-9, 1e3, 1e8), (3e4, 2e6, 7e-12, 1)])
def test_units_change_neither_a_flux_nor_a_source(u, x, t, energy, dynamics, precision, atol):
    def case(u, x, t, energy, precision):
        mobility = u**2 / t / energy * (x**2 if dynamics == "conserved" else 1)
        return small_case(
            [12, 9, 8],
            {
                "domain.size": [2.4 * x, 2 * x, 1.8 * x],
                "model.epsilon": 0.3 * x / u * energy**0.5,
                "model.mobility": f"{mobility}*(1 - (u/{u})^2/2)",
                "model.source": f"{u / t}*(1 - (u/{u})^2)",
                "model.dynamics": dynamics,
                "kernel.delta": 0.3 * x,
                "potential.wells": [-u, u],
                "potential.coefficient": 0.25 * energy / u**4,
                "initial.mean": 0.1 * u,
                "initial.amplitude": 0.4 * u,
                "time.step": 0.01 * t,
                "time.end": 0.2 * t,
                "output": {},
                "solver.precision": precision,
            },
        )

    expected = solve(case(1, 1, 1, 1, "float64"))
    actual = solve(case(u, x, t, energy, precision))
    np.testing.assert_allclose(actual / u, expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("mean", "amplitude", "most"), [(0, 0, 80), (0.8, 0, 80), (0.8, 0.1, 2000), (0, 0.1, 2000)]
)
def test_a_field_that_is_or_becomes_uniform_takes_long_steps(mean, amplitude, most):
    field = {"initial.mean": mean, "initial.amplitude": amplitude, "domain.size": 1}
    steps, u = steps_and_field(small_case(2, field | {"time.end": 1e6, "time.tolerance": 1e-4}))
    assert steps < most
    np.testing.assert_allclose(u, mean, rtol=0, atol=1e-14)


@pytest.mark.filterwarnings("error::parnch.ParnchWarning")
@pytest.mark.parametrize("scheme", ["etd1", "etd2", "etdrk2"])
def test_a_long_fixed_step_is_named_with_the_rate_that_it_gives(scheme):
    def measured_rate(step):
        fixed = {"time.tolerance": None, "time.scheme": scheme, "time.step": step}
        with parnch.Simulation(local([96], "1e-30 * cos(7*x)", fixed)) as simulation:
            sizes = []
            for time in (0.6, 1.2):
                simulation.advance(time)
                sizes.append(simulation.diagnostics()["u_max"])
        return np.log(sizes[1] / sizes[0]) / 0.6

    with pytest.warns(parnch.ParnchWarning, match="rate 24.99") as caught:
        rate = measured_rate(0.03)
    said = re.search(r"will grow at ([\d.]+),.*time.step = (\S+) to", str(caught[0].message))
    assert float(said[1]) == pytest.approx(rate, rel=1e-3)
    assert measured_rate(float(said[2])) == pytest.approx(RATE, rel=0.02)

"""A reaction's cost does not follow its rate, and a stiff solver agrees with the results."""

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from parnch.stepping.bdf.reactions import self_feeding
from support import LAYOUTS, all_fields, layout_id, line_of, results

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")

WELL = "(a^2 - 1)^2/4 + b^2/2"
RIPPLES = "0.1 + 0.02*sin(2*pi*x/16 + 6) + 0.03*sin(4*pi*x/16 + 2.7)"
FLOWS = {
    "linear": ("b - 0.2*a", "(a - 5*b)/5", lambda a, b: b - 0.2 * a),
    "nonlinear": (
        "b - 0.2*a - 0.1*a^3",
        "(a^3 + 2*a)/10 - b",
        lambda a, b: b - 0.2 * a - 0.1 * a**3,
    ),
}


def exchange(rate, flow="linear", **time):
    """b turns into a, and back. Their sum is conserved, by sources that round differently."""
    fields = {
        "a": (RIPPLES, {"source": f"{rate}*({FLOWS[flow][0]})"}),
        "b": ("0.1", {"epsilon": 0, "source": f"{rate}*({FLOWS[flow][1]})"}),
    }
    return line_of(32, 16, fields, WELL, **{"end": 100, "scheme": "bdf"} | time)


def outcome(case):
    """The fields at the start and at the end, and the FFT pairs."""
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start = all_fields(simulation)
        simulation.advance()
        return start, all_fields(simulation), simulation._solver.pairs


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("rate", [1, 1e3, 1e6])
def test_an_exchange_is_right_and_cheap_at_any_rate(rate, flow):
    start, found, pairs = outcome(case := exchange(rate, flow))
    laplacian = dense.derivatives(case.grid)[1]

    def rates(a, b):
        source = rate * FLOWS[flow][2](a, b)
        return laplacian @ (a**3 - a - laplacian @ a) + source, laplacian @ b - source

    expected = dense.stiffly(rates, start, 100).y[:, -1].reshape(start.shape)
    assert np.ptp(expected[0]) > 1
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-3)
    assert pairs < 4000
    assert found.sum(axis=0).mean() == pytest.approx(start.sum(axis=0).mean(), abs=1e-14)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_two_sums_are_kept_in_any_units_and_a_slow_leak_is_not_taken_for_one(unit):
    """a + 2b ⇌ c, where c has its own unit. d and g exchange too, but g leaks."""
    flow = f"1e5*(a*b^2 - 0.3*c/{unit})"
    sources = {"a": f"-{flow}", "b": f"-2*{flow}", "c": f"{unit}*{flow}"}
    sources |= {"d": "1e5*(g - d)", "g": "1e5*(d - g) - 1e-6*g"}
    fields = {
        name: (
            f"{unit if name == 'c' else 1}*(0.5 + {i}*cos(2*pi*x/16)/20)",
            {"epsilon": 0, "source": s},
        )
        for i, (name, s) in enumerate(sources.items())
    }
    case = line_of(16, 16, fields, "(a^2 + b^2 + c^2 + d^2 + g^2)/2", end=300, scheme="bdf")
    start, end, _ = outcome(case)
    a, b, c, d, g = (end - start).mean(axis=1)
    assert abs(c / unit) > 0.01
    np.testing.assert_allclose([a + c / unit, b + 2 * c / unit], 0, atol=1e-14)
    assert d + g == pytest.approx(np.expm1(-300e-6 / 2), rel=1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize("flow", FLOWS)
def test_a_plane_costs_no_more_than_a_line(flow, boundary):
    """The coefficients of a plane have room for parts that no point shows, and none may grow."""
    line = parnch.load_case(exchange(1e5, flow), {"domain.boundary": boundary})
    changes = {"domain.points": [32, 6], "domain.size": [16, 3], "domain.boundary": boundary}
    changes["fields.b.initial.formula"] = "0.1 + 1e-3*cos(2*pi*y/3)*cos(2*pi*x/16)"
    _, expected, few = outcome(line)
    _, found, pairs = outcome(parnch.load_case(line, changes))
    np.testing.assert_allclose(found, np.repeat(expected[:, None], 6, axis=1), rtol=0, atol=2e-3)
    assert pairs < 1.5 * few


@pytest.mark.parametrize("peak", [1e2, 1e4])
def test_a_decay_that_is_fast_in_only_one_place_leaves_the_rest_right(peak):
    """The iteration divides by the mean rate, so its corrections are far too small elsewhere."""
    keys = {"epsilon": 0, "mobility": 0.01, "source": f"-{peak}*exp(-x^2)*s - 0.1*s"}
    case = line_of(48, 12, {"s": ("1 + 0.3*sin(2*pi*x/12)", keys)}, "s^2/2", end=5, scheme="bdf")
    start, found, _ = outcome(case)
    laplacian, (x,) = dense.derivatives(case.grid)[1], dense.coordinates(case.grid)
    decay = peak * np.exp(-x * x) + 0.1
    expected = dense.stiffly(lambda s: 0.01 * laplacian @ s - decay * s, start, 5).y[:, -1]
    np.testing.assert_allclose(found[0], expected, rtol=0, atol=3e-3 * expected.max())


def test_long_steps_do_not_damp_a_seed_that_feeds_itself():
    keys = {"epsilon": 0, "source": "50*s*(1 - s)"}
    case = line_of(8, 1, {"s": ("1e-9", keys)}, "s^2/2", end=0.4, step=1, scheme="bdf")
    assert outcome(case)[1] == pytest.approx(1 / (1 + (1e9 - 1) * np.exp(-20)), rel=0.02)


@pytest.mark.parametrize(
    ("jacobian", "columns"),
    [
        ([[-1e6, 1e6], [1e6, -1e6]], []),
        ([[0.1, 5], [-5, 0.1]], []),
        ([[0.9, 0], [3, -2]], [0]),
        ([[0, 2], [2, 0]], [1]),
    ],
    ids=["exchange", "oscillation", "growth", "mutual growth"],
)
def test_which_columns_feed_their_own_growth(jacobian, columns):
    assert self_feeding(np.array(jacobian, float)) == columns


@pytest.mark.slow
def test_a_fast_order_parameter_costs_no_more_than_a_slow_one():
    def at_mobility(mobility):
        layers = "(0.5 + 0.5*tanh(4*(sin(4*pi*x/32) + 0.5*sin(2*pi*x/32 + 1) - 0.3)))"
        fields = {
            "c": (f"0.32 + 0.4*{layers}", {"epsilon": 0, "mobility": 0.5}),
            "p": (layers, {"epsilon": 1.5, "mobility": mobility, "dynamics": "non-conserved"}),
        }
        energy = "2*(c - 0.3 - 0.4*p^3*(6*p^2 - 15*p + 10))^2 + p^2*(1 - p)^2"
        return outcome(line_of(48, 32, fields, energy, end=200, scheme=None))

    (_, slow, few), (_, fast, pairs) = at_mobility(1e3), at_mobility(1e6)
    np.testing.assert_allclose(fast, slow, rtol=0, atol=5e-3)
    assert pairs < 2 * few


@pytest.mark.mpi
@pytest.mark.parametrize("layout", [LAYOUTS[i] for i in (0, 3, 5, 7)], ids=layout_id)
def test_any_ranks_and_a_restart_give_the_same_bits(comm, shared, layout):
    changes = {"domain.points": [12, 10, 9], "domain.size": [16, 5, 4], "time.tolerance": 1e-2}
    changes |= {"fields.b.initial": {"type": "random", "mean": 0.1, "amplitude": 0.1}}
    changes |= {"output": {"diagnostics": {}}, "parallel.engine": layout["parallel.engine"]}
    case = parnch.load_case(exchange(1e4, "nonlinear", end=0.5), changes)
    for budget in (1e-9, 1e-9, 1e-9, None):
        parnch.run(parnch.load_case(case, layout), shared, comm=comm, quiet=True, wall_time=budget)
    if comm.rank == 0:
        parnch.run(case, shared / "alone", comm=MPI.COMM_SELF, quiet=True)
        assert results(shared)[2] == results(shared / "alone")[2]

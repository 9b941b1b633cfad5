"""Phases are those of F in the bulk. Where there are none, nothing hangs on a guess of them."""

import csv

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from parnch.setup.loading import setup_of
from support import all_fields, gaussian, line_case, small_case


def with_formula(formula, changes=None):
    return small_case(
        [32, 32], {"potential": {"type": "formula", "formula": formula}} | (changes or {})
    )


@pytest.mark.parametrize("place", ["y < -0.9", "hypot(x, y) < 0.4"])
def test_neither_a_wall_nor_a_particle_is_taken_for_the_bulk(place):
    case = with_formula(f"u^2*(1 - u)^2 + 5*u^2*({place})")
    assert case.potential.wells == pytest.approx((0, 1), abs=1e-9)


@pytest.mark.parametrize("mean", [8, 8e6])
def test_a_convex_potential_has_no_phases_and_takes_its_scale_from_the_start(mean):
    case = with_formula("u*log(u)", {"initial.mean": mean, "model.mobility": "u"})
    assert setup_of(case).blocks.known_wells == [None]
    assert case.potential.wells[0] < mean < case.potential.wells[1]
    parnch.Simulation(case, MPI.COMM_SELF).close()  # Any warning is an error here.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:gamma0")
def test_a_crystal_may_grow_far_beyond_its_mean_density():
    keys = {
        "model.mobility": "u",
        "kernel": {"type": "radial", "formula": "-exp(-r^4)"},
        "potential": {"type": "formula", "formula": "u*log(u) - u + pi^1.5/4*u^2"},
        "domain": {"points": [64, 64], "size": 5.4},
        "initial": {"mean": 8, "amplitude": 0.05},
        "time.end": 2,
    }
    with parnch.Simulation(line_case("0", 8, 1, 1, keys), MPI.COMM_SELF) as simulation:
        simulation.advance()
        u = simulation.gather()
    assert 0 < u.min() < 0.1 < 80 < u.max()


@pytest.mark.filterwarnings("ignore:.*not diffusive")
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("cross", [0.14, -0.14])
def test_bounded_kernels_need_no_positive_matrix(scheme, cross):
    changes = {
        "fields": {"a": {}, "b": {"initial": {"mean": -0.2}}},
        "couplings": {"a": {"b": {"gradient": cross}}},
        "potential": {"type": "formula", "formula": "2*(a^2 + b^2) + a^4 + b^4"},
        "time": {"end": 0.05, "step": 1e-5, "tolerance": 1e-6, "scheme": scheme},
    }
    case = small_case(1, changes)
    operator, (_, laplacian) = (
        dense.nonlocal_operator(case.grid, gaussian(0.3, 1)),
        dense.derivatives(case.grid),
    )

    def rate(t, u):
        u = u.reshape(2, -1)
        return (
            ([[0.09, cross], [cross, 0.09]] @ u @ operator + 4 * u + 4 * u**3) @ laplacian
        ).ravel()

    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        expected = dense.trajectory(rate, all_fields(simulation), [0, 0.05])[-1]
        simulation.advance()
        assert np.allclose(all_fields(simulation).ravel(), expected, rtol=0, atol=1e-4)


def test_analyze_finds_no_extinct_grain_and_takes_a_level(cli, tmp_path):
    changes = {
        "fields": {
            "a": {"initial": {"type": "formula", "formula": "(1 + tanh((8 - abs(x))/2))/2"}},
            "b": {"initial": {"type": "formula", "formula": "(1 - tanh((8 - abs(x))/2))/2"}},
            "c": {"initial": {"type": "random", "mean": 0, "amplitude": 1e-3}},
        },
        "model.dynamics": "non-conserved",
        "potential": {
            "type": "formula",
            "formula": "(a^4+b^4+c^4)/4 - (a^2+b^2+c^2)/2 + 1.5*(a^2*b^2 + a^2*c^2 + b^2*c^2)",
        },
        "time.end": 20,
    }
    parnch.run(line_case("0", 64, 32, 1, changes), tmp_path / "run", comm=MPI.COMM_SELF, quiet=True)

    def last(field, *words):
        status, output, _ = cli("analyze", "run", "--field", field, *words)
        assert status == 0
        with (tmp_path / f"run/{field}_morphology.csv").open() as file:
            return float(list(csv.DictReader(file))[-1]["volume_fraction"]), output

    assert last("a", "--morphology")[0] == pytest.approx(0.5, abs=0.02)
    fraction, output = last("c", "--morphology")
    assert fraction == 0
    assert "has no two phases" in output
    assert last("c", "--level=-0.1")[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("drive", [1, -1])
def test_a_driven_obstacle_moves_at_its_speed(drive):
    """The formula gives F' at the bounds only as ∞ − ∞. The front's speed is the drive."""
    formula = f"4/6*u*(1-u) + {drive}/pi*(2*(2*u-1)*sqrt(u*(1-u)) + asin(2*u-1))"
    keys = {
        "domain.boundary": "no-flux",
        "model.mobility": np.pi**2 / 48,
        "model.dynamics": "non-conserved",
        "potential": {"type": "formula", "formula": formula, "bounds": [0, 1]},
        "time": {"end": 8, "step": 0.025},
    }
    with parnch.Simulation(
        line_case("x > 0", 96, 30, 48**0.5 / np.pi, keys), MPI.COMM_SELF
    ) as simulation:
        simulation.advance(4)
        before = simulation.gather().mean()
        simulation.advance()
        assert (before - simulation.gather().mean()) * 30 / 4 == pytest.approx(drive, rel=0.02)

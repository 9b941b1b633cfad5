from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import parnch
from parnch.expressions import evaluate
from parnch.expressions.quantities import U
from parnch.physics.potentials import POTENTIALS, FloryHuggins
from parnch.setup.loading import setup_of
from support import LAYOUTS, layout_id, small_case, solve

FLORY_HUGGINS = {"potential.type": "flory-huggins", "potential.theta": 1, "potential.theta_c": 1.6}


@pytest.mark.parametrize("kind", POTENTIALS)
def test_slope_curvature_and_phases_belong_to_the_density(kind):
    required = {"formula": [lambda u: np.cosh(u * u - 1)], "mixture": [2.5]}
    potential = kind(*required.get(kind.type, []))
    bulk, h = setup_of(replace(small_case(), potential=potential)).blocks.scalars[0].exact, 1e-6
    low, high = potential.phases
    for u in np.linspace(low, high, 9):
        below, here, above = (density_and_slope(potential, u + d) for d in (-h, 0, h))
        slope, curvature = np.subtract(above, below) / (2 * h)
        assert here[1] == pytest.approx(slope, abs=1e-8)
        assert bulk.curvature(u) == pytest.approx(curvature, abs=1e-6)
    if kind.type != "obstacle":  # Its phases rest against the bounds.
        assert density_and_slope(potential, high)[1] == pytest.approx(0, abs=1e-12)


def density_and_slope(potential, u):
    return [evaluate(tree, {"u": u}) for tree in (potential.density(U), potential.slope(U))]


def steady_bump(changes, middle=0.0, height=0.5):
    """A steady 1D solution of the local equation, with interfaces at x = ±1."""
    setup = {
        "domain.size": 4,
        "model.epsilon": 0.05,
        "kernel.type": "local",
        "initial.type": "formula",
        "initial.formula": f"{middle} + {height} * tanh(8 * cos(pi*x/2))",
        "time.tolerance": 1e-5,
        "time.end": 50,
        "time.max_step": 0.1,
    }
    return np.linspace(-2, 2, 512, endpoint=False), solve(small_case([512], setup | changes))


def test_local_interface_is_the_tanh_profile_for_any_wells():
    x, u = steady_bump({"potential.wells": [0.3, 0.7], "potential.coefficient": 5}, 0.5, 0.19)
    exact = 0.5 + 0.2 * np.tanh(0.2 * np.sqrt(2 * 5) / 0.05 * (1 - np.abs(x)))
    np.testing.assert_allclose(u, exact, rtol=0, atol=1e-7)


def test_flory_huggins_plateaus_sit_at_the_binodal():
    _, u = steady_bump(FLORY_HUGGINS, height=0.8)
    binodal = brentq(lambda u: np.arctanh(u) - 1.6 * u, 0.1, 0.999)
    assert (u[0], u[256]) == pytest.approx((-binodal, binodal), abs=1e-7)


def test_flory_huggins_density():
    expected = 0.4 * (1.5 * np.log(1.5) + 0.5 * np.log(0.5)) - 0.8 * 0.25
    assert density_and_slope(FloryHuggins(), 0.5)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("height", "stepping"),
    [
        (3, {"time.step": 0.01}),
        (3, {"time.step": 1}),
        (1.1, {"time.tolerance": 1e-3, "time.scheme": "etd2"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
def test_flory_huggins_beyond_one_stays_finite_and_says_so(height, stepping):
    formula = f"{height} * sin(2*pi*x/5)"
    field = {"initial.type": "formula", "initial.formula": formula, "time.end": 100}
    with pytest.warns(parnch.ParnchWarning, match="only a smooth continuation"):
        u = solve(small_case(1, FLORY_HUGGINS | field | stepping))
    assert np.abs(u).max() < 1


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
def test_own_models_run_adaptively_and_restart_on_every_layout(comm, shared, layout):
    model = FLORY_HUGGINS | {
        "kernel.type": "radial",
        "kernel.formula": lambda r: np.exp(-9 * r) / r,
    }
    model |= {"kernel.normalize": True, "time.tolerance": 1e-3, "output.diagnostics": {}}
    for end in (0.1, 0.2):
        parnch.run(small_case(3, model | layout | {"time.end": end}), shared, comm=comm, quiet=True)
    with parnch.Simulation(small_case(3, model), comm) as simulation:
        simulation.advance(0.1)
        simulation.advance(0.2)
        expected = comm.bcast(simulation.gather())
    np.testing.assert_allclose(parnch.open_run(shared).snapshot(), expected, rtol=0, atol=1e-13)

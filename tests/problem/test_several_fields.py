"""Coupled fields against a stiff solver on dense matrices."""

import numpy as np
import pytest
from random_systems import random_system

import dense
import parnch
from coupled_cases import solve_all
from parnch.setup.loading import setup_of
from support import all_fields

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not resolve|not diffusive)")


def exact(system, case):
    """The start, and the reference at the end."""
    with parnch.Simulation(case) as simulation:
        start = all_fields(simulation)
    return start, dense.trajectory(system.build(case).rate, start, [0, case.time.end])[-1].reshape(
        start.shape
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_combinations(seed):
    """Fields, kernels, cross terms, dynamics, walls, sources, activities and elasticity."""
    system = random_system(seed)
    start, end = exact(system, system.case())
    engine = {"parallel.engine": ("fused", "pfft")[seed % 4 == 3], "time.tolerance": 1e-6}
    for scheme in ("etd2", "bdf"):
        with parnch.Simulation(system.case(engine | {"time.scheme": scheme})) as simulation:
            flat = start.reshape(len(start), -1)
            assert simulation.energy() == pytest.approx(system.energy(0, flat), rel=1e-12)
            simulation.advance()
            u = all_fields(simulation)
            mu = [
                simulation.chemical_potential(field=name).ravel() for name in simulation.case.names
            ]
        assert np.abs(u - end).max() < 2e-4 * np.ptp(end)
        np.testing.assert_allclose(mu, system.mu(0.3, u.reshape(flat.shape)), rtol=0, atol=1e-5)


def strongly_coupled(second_kernel):
    """Both matrices have an eigenvalue that is a fiftieth of the other."""
    system, kernel = random_system(24), {"type": "gaussian", "delta": 0.5}
    start = {"type": "formula", "formula": "0.4*cos(2*pi*x/6.72)"}
    field = {"epsilon": 0.5, "kernel": kernel, "dynamics": "conserved", "initial": start}
    other = {
        "kernel": second_kernel or kernel,
        "initial": start | {"formula": "0.3*sin(4*pi*x/6.72)"},
    }
    system.tables |= {
        "domain": {"points": [16], "size": 6.72},
        "fields": {"a": field, "b": field | other},
        "couplings": {"a": {"b": {"gradient": 0.24, "mobility": -0.96, "kernel": kernel}}},
        "potential": {"type": "formula", "formula": "(a^2 - 1)^2/4 + (b^2 - 1)^2/4 + 3*(a + b)^2"},
    }
    system.tables.pop("elasticity", None)
    system.density = lambda u, x, t: ((u**2 - 1) ** 2 / 4).sum(axis=0) + 3 * u.sum(axis=0) ** 2
    system.mobility, system.sources, system.activities = lambda u: [[1, -0.96], [-0.96, 1]], {}, {}
    return system


KERNELS = [None, {"type": "local"}]


@pytest.mark.parametrize("kernel", KERNELS, ids=["one kernel", "two kernels"])
@pytest.mark.parametrize(("scheme", "order"), [("etd1", 1), ("etd2", 2), ("etdrk2", 2), ("bdf", 3)])
def test_strong_cross_terms_keep_the_order(scheme, order, kernel):
    system = strongly_coupled(kernel)
    end, steps = exact(system, system.case())[1], (320, 640) if scheme == "bdf" else (400, 800)
    errors = [
        np.abs(solve_all(system.case({"time.scheme": scheme, "time.step": 0.3 / n})) - end).max()
        for n in steps
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("kernel", KERNELS, ids=["one kernel", "two kernels"])
@pytest.mark.parametrize("scheme", ["etd1", "etd2", "etdrk2"])
def test_strong_cross_terms_are_stable_at_any_step(scheme, kernel):
    changes = {"time.scheme": scheme, "time.step": 1e3, "time.end": 1e6, "domain.points": 96}
    with parnch.Simulation(strongly_coupled(kernel).case(changes)) as simulation:
        first = simulation.energy()
        simulation.advance()
        assert simulation.energy() < first
        assert np.abs(all_fields(simulation)).max() < 1.2


def test_a_degenerate_logarithm_has_the_flux_of_its_chemical_potential():
    """parnch writes that flux as a diffusion, which is not linear with this mobility."""
    system = random_system(25)
    system.tables["domain"] = {"points": [45], "size": 6}
    for name, wave in zip("ab", ("cos", "sin"), strict=True):
        start = {"type": "formula", "formula": f"0.3 + 0.1*{wave}(pi*x/3)"}
        field = {"epsilon": 0.4, "kernel": {"type": "local"}, "dynamics": "conserved"}
        system.tables["fields"][name] = field | {"initial": start, "mobility": "(1 + a^2)*mixture"}
    system.tables["couplings"] = {}
    system.tables.pop("elasticity", None)
    system.is_degenerate, system.sources, system.activities = False, {}, {}
    system.mobility = lambda u: (1 + u[0] ** 2) * u[:, None] * (np.eye(2)[:, :, None] - u)
    case = system.case({"time.tolerance": 1e-7})
    assert setup_of(case).normal_form.is_degenerate
    end = exact(system, case)[1]
    for scheme in ("etd2", "bdf"):
        assert np.abs(solve_all(parnch.load_case(case, {"time.scheme": scheme})) - end).max() < 1e-6

"""Models with a flow, against dense matrices and a stiff solver."""

import numpy as np
import pytest
from mpi4py import MPI
from written_models import WELL, error_of, written

import parnch
from flows import DenseFlow
from support import all_fields, check_resumes_on_one_rank, in_turn

STOKES = {"flow.viscosity": 0.02}
CELLS = ["sin(2*pi*x/5)*cos(2*pi*y/5)*cos(3*t)", "-cos(2*pi*x/5)*sin(2*pi*y/5)*cos(3*t)", 0]
OTHER = {"type": "formula", "formula": "0.4*cos(2*pi*y/5) + 0.3*cos(2*pi*(x + y)/5)"}
TWO = {
    "fields": {"u": {}, "c": {"initial": OTHER, "epsilon": 0.3}},
    "potential.formula": f"{WELL} + (c^2 - 1)^2/4 + u^2*c/2",
}
MODELS = {
    "stokes": STOKES,
    "brinkman": STOKES | {"flow.friction": 0.05},
    "darcy": {"flow.friction": 0.05},
    "buoyancy": {"flow.friction": 0.2, "flow.force": [0.3, "-u", "u^2"]},
    "stirring": STOKES | {"flow.force": ["0.1*sin(2*pi*y/5 + 5*t)", "(u - mean(u))/9", 0]},
    "imposed": {"flow.velocity": CELLS},
    "both": STOKES | {"flow.velocity": CELLS},
    "mobility": STOKES | {"model.mobility": "0.3*exp(-t)/(1 + u^2)", "model.source": "0.1 - u"},
    "allen-cahn": STOKES | {"model.dynamics": "non-conserved"},
    "nonlocal": STOKES | {"potential.formula": "u^4/4 + u^2 - u*convolve(w, u)"},
    "two": STOKES | TWO,
    "immobile": STOKES | TWO | {"fields.c.mobility": 0, "fields.c.source": "u/3"},
}
GRIDS = [
    ([7, 5], "periodic"),
    ([6, 5], "no-flux"),
    ([7, 6], ["periodic", "no-flux"]),
    ([4, 3, 5], ["no-flux", "periodic", "periodic"]),
]
SCHEMES = {
    "etd2": {"time.scheme": "etd2"},
    "bdf": {"time.scheme": "bdf"},
    "fixed": {"time.tolerance": None, "time.step": 2e-4},
}

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")


def flowing(model, points, boundary, changes=()):
    """Lists are cut to the box's axes."""
    keys = {
        key: value[: len(points)] if isinstance(value, list) else value
        for key, value in MODELS[model].items()
    }
    start = "0.1 + 0.4*cos(2*pi*x/5 + 1) + 0.3*cos(4*pi*y/5)*cos(2*pi*x/5) + 0.2*sin(2*pi*y/5)"
    start += " + 0.3*cos(2*pi*(x - z)/5)" if points[2:] else ""
    keys = {"initial.formula": start, "model.mobility": 0.3} | keys | dict(changes)
    return written(points, changes=keys, boundary=boundary)


@pytest.mark.parametrize(
    ("model", "scheme", "points", "boundary"),
    [
        (model, scheme, *GRIDS[(i + j) % 4])
        for i, model in enumerate(MODELS)
        for j, scheme in enumerate(SCHEMES)
    ],
    ids=str,
)
def test_the_fields_move_as_an_independent_solver_says(model, scheme, points, boundary):
    case = flowing(model, points, boundary, SCHEMES[scheme])
    assert error_of(case, MPI.COMM_SELF, model=DenseFlow) < 1e-3


def test_that_check_sees_the_flow():
    assert error_of(flowing("stokes", *GRIDS[0]), MPI.COMM_SELF) > 0.1


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize(
    ("points", "boundary"),
    [
        ([8, 6], "periodic"),
        ([6, 7], ["no-flux", "periodic"]),
        ([5, 6, 4], "periodic"),
        ([5, 6, 4], "no-flux"),
        ([4, 5, 6], ["periodic", "no-flux", "periodic"]),
    ],
    ids=str,
)
def test_the_velocity_and_its_figures_are_those_of_stokes_equation(points, boundary, engine):
    changes = {"initial": {"amplitude": 0.5}, "parallel.engine": engine, "flow.viscosity": 0.3}
    changes |= {"flow.velocity": CELLS[: len(points)], "output.averages.flux": "u*vy"}
    case = flowing("buoyancy", points, boundary, changes)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        u = all_fields(simulation).reshape(1, -1, 1)
        v, figures = simulation.velocity(), simulation.diagnostics()
    model = DenseFlow(case)
    exact, force = model.velocity(u, 0), model.force(u, 0)
    np.testing.assert_allclose(v.ravel(), exact.ravel(), rtol=0, atol=1e-12 * np.abs(exact).max())
    power = case.grid.cell_volume * np.sum(force * model.driven_velocity(force))
    assert figures["dissipation"] == pytest.approx(power)
    assert figures["max_speed"] == pytest.approx(np.linalg.norm(exact, axis=0).max())
    assert figures["flux"] == pytest.approx(np.mean(u[0] * exact[1]))


RESUMED = {
    "stokes": ("periodic", {}),
    "stirring": (["periodic", "no-flux", "periodic"], SCHEMES["bdf"]),
    "two": ("no-flux", {"time.tolerance": None, "time.step": 0.005}),
    "both": (["no-flux", "periodic", "periodic"], {"solver.precision": "float32"}),
}


@pytest.mark.mpi
@pytest.mark.parametrize(("layout", "model"), in_turn([*RESUMED, *reversed(RESUMED)]))
def test_it_resumes_on_one_rank_to_the_bit(layout, model, comm, shared):
    boundary, changes = RESUMED[model]
    changes = {"time.end": 0.1, "time.tolerance": 1e-4} | changes | layout
    check_resumes_on_one_rank(flowing(model, [13, 12, 9], boundary, changes), comm, shared)

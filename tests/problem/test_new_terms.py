"""A new term is a line of mathematics. These are added to the rate, and then simply run."""

import numpy as np
import pytest

import dense
import parnch
from parnch.expressions.operators import div, dot, grad, laplacian, mean
from parnch.problem import rates
from support import LAYOUTS, all_fields, gaussian, small_case

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:the grid does not resolve")]

# Each is also written for the flat u, the matrices of the first derivatives, and that of Δ.
TERMS = {
    "growth along the normal": (
        lambda u: dot(grad(u), grad(u)),
        lambda u, firsts, _: sum((d @ u) ** 2 for d in firsts),
    ),
    "porous medium": (
        lambda u: div(u * u * grad(u)) + laplacian(u) / 4,
        lambda u, firsts, second: second @ u / 4 - sum(d.T @ (u * u * (d @ u)) for d in firsts),
    ),
    "feedback": (lambda u: 9 * u * mean(u * u), lambda u, *_: 9 * u * np.mean(u * u)),
}
THREE = {"fields": {"a": {}, "b": {}, "c": {}}, "couplings.a.b": {"mobility": 0.5}}
MODELS = {
    "one field": ({}, np.eye(1)),
    "three fields": (THREE, np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])),
}


def add_term(monkeypatch, term):
    usual = rates.rate
    monkeypatch.setattr(
        rates, "rate", lambda problem, i: usual(problem, i) + term(problem.fields[i])
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("boundary", ["periodic", ["no-flux", "periodic", "no-flux"]], ids=str)
@pytest.mark.parametrize("name", TERMS)
def test_one_short_step_has_the_rate_of_dense_matrices(
    comm, monkeypatch, name, boundary, scheme, model
):
    (term, in_matrices), (fields, mobility), step = TERMS[name], MODELS[model], 1e-9
    add_term(monkeypatch, term)
    layout = LAYOUTS[(list(TERMS).index(name) * 3 + len(boundary) + len(mobility)) % len(LAYOUTS)]
    changes = {"domain.boundary": boundary, "time": {"step": step, "end": step, "scheme": scheme}}
    case = small_case([12, 6, 7], layout | changes | fields)
    with parnch.Simulation(case, comm) as simulation:
        before, after = (
            comm.bcast(all_fields(simulation)).reshape(len(mobility), -1)
            for _ in simulation.through([0, step])
        )

    operator = dense.nonlocal_operator(
        case.grid, lambda *x: gaussian(0.3, 3)(np.sqrt(sum(each * each for each in x)))
    )
    alone = dense.equation(case, operator, lambda u, *_: u**3 - u)
    expected = mobility @ [alone(0, u) for u in before]
    expected += [in_matrices(u, *dense.derivatives(case.grid)) for u in before]
    # BDF solves its equation only to a share of the motion. Each term is of the order 1 or more.
    allowed = 1e-3 if scheme == "etd2" else 2e-4 * np.abs(expected).max()
    np.testing.assert_allclose((after - before) / step, expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("model", MODELS)
def test_the_energy_may_then_rise(comm, monkeypatch, model):
    """Adaptive steps would otherwise shrink to nothing, in the attempt to prevent that."""
    add_term(monkeypatch, lambda u: 1 + 0 * u)
    changes = {"initial.mean": 1, "initial.amplitude": 0, "time.tolerance": 1e-4}
    with parnch.Simulation(small_case(3, MODELS[model][0] | changes), comm) as simulation:
        simulation.advance()
        np.testing.assert_allclose(comm.bcast(all_fields(simulation)), 1.2, rtol=1e-12)

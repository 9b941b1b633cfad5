"""A new term is a line of mathematics. These are added to the equation, and then simply run."""

from dataclasses import replace

import numpy as np
import pytest

import dense
from parnch.expressions.operators import div, dot, grad, laplacian, mean
from parnch.expressions.quantities import U
from parnch.solver import case_plan
from support import LAYOUTS, gaussian, layout_id, small_case, solve

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:the energy rose"),
]

# Each is also written for the flat u, the matrices of the first derivatives, and that of Δ.
TERMS = {
    "growth along the normal": (
        dot(grad(U), grad(U)),
        lambda u, firsts, _: sum((d @ u) ** 2 for d in firsts),
    ),
    "porous medium": (
        div(U * U * grad(U)) + laplacian(U) / 4,
        lambda u, firsts, second: second @ u / 4 - sum(d.T @ (u * u * (d @ u)) for d in firsts),
    ),
    "feedback": (9 * U * mean(U * U), lambda u, *_: 9 * u * np.mean(u * u)),
}


@pytest.mark.parametrize("layout", LAYOUTS[::3] + LAYOUTS[-1:], ids=layout_id)
@pytest.mark.parametrize("boundary", ["periodic", ["no-flux", "periodic", "no-flux"]], ids=str)
@pytest.mark.parametrize("name", TERMS)
def test_one_short_step_has_the_rate_of_dense_matrices(comm, monkeypatch, name, boundary, layout):
    term, in_matrices = TERMS[name]
    usual = case_plan.equation

    def with_term(*arguments):
        equation = usual(*arguments)
        return replace(equation, rate=equation.rate + term)

    monkeypatch.setattr(case_plan, "equation", with_term)
    step = 1e-9
    changes = {"domain.boundary": boundary, "time.step": step, "time.end": step}
    case = small_case([12, 6, 7], layout | changes)
    before, after = (solve(case, time, comm).ravel() for time in (0, step))

    operator = dense.nonlocal_operator(
        case.grid, lambda *x: gaussian(0.3, 3)(np.sqrt(sum(each * each for each in x)))
    )
    expected = dense.equation(case, operator, lambda u, *_: u**3 - u)(0, before)
    expected += in_matrices(before, *dense.derivatives(case.grid))
    np.testing.assert_allclose((after - before) / step, expected, rtol=0, atol=1e-3)

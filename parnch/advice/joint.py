"""The checks for fields that hold each other, where each curvature is a matrix."""

from collections.abc import Iterator, Sequence

import numpy as np

from parnch.expressions import derivative, substitute
from parnch.expressions.matrices import least_eigenvalue, submatrix
from parnch.expressions.quantities import U
from parnch.expressions.tree import Numbers
from parnch.physics.kernels import Operator
from parnch.setup.joint.landscape import Landscape, entropic_curvatures
from parnch.setup.setup import Setup
from parnch.stepping.solution import Solution

_MODES = 200  # Of each chunk of modes, so many stand for all.
_LOCAL = 1e12  # This stands for J∗1 of a kernel that has none, in units of 1/spacing².


def interface_warnings(
    setup: Setup, fields: Sequence[int], operators: Sequence[Operator]
) -> Iterator[str]:
    """A wave with the symbol K cannot grow if F'' + K is positive in every typical state."""
    if any(each.stiffness is None for each in operators):
        return
    model, spacing = setup.blocks.joint_model, max(setup.case.grid.spacing)
    curvatures = _curvatures(setup, model.landscape, model.states, with_activity=False)
    curvatures = submatrix(curvatures, fields)
    gradients = submatrix(np.array([each.matrix for each in setup.problem.interactions]), fields)
    typical = np.diagonal(setup.normal_form.system.metric)[list(fields)]

    stiffnesses = np.array([each.stiffness for each in operators], dtype=float)
    masses = np.array([each.mass for each in operators], dtype=float)
    symbols = np.where(np.isnan(masses), stiffnesses * _LOCAL / spacing**2, masses)
    total = np.tensordot(symbols, gradients, 1)
    if least_eigenvalue(curvatures + total, typical + np.abs(np.diagonal(total))).min() < -1e-9:
        yield (
            "F'' plus the kernels' J*1 is not positive, so the equations are not diffusive and "
            "interfaces sharpen to jumps on the grid. Raise epsilon for the fields that separate, "
            "or narrow their kernels."
        )


def fastest_joint_mode(
    setup: Setup, stepper: Solution, means: Sequence[float], time: float
) -> tuple[float, float]:
    """This rank's largest rate of growth about uniform fields, and the L of that mode."""
    model, modes, form = setup.blocks.joint_model, stepper.modes, stepper.equation.form
    landscape, problem = model.landscape.at(time), setup.problem
    state = landscape.inside(np.array(means)[:, None], 1e-9)
    curvature = _curvatures(setup, landscape, state, with_activity=True)[0]
    of_sources = [[derivative(each, name) for name in problem.names] for each in problem.reactions]
    reactions = np.nan_to_num(landscape.matrices(of_sources, state)[0])
    mobility = np.nan_to_num(landscape.matrices(model.mobility.guarded, state)[0])
    kappas = np.diag([each.kappa for each in stepper.splits])
    stabiliser, best = form.basis.inverse.T @ kappas @ form.basis.inverse, (0.0, 0.0)
    trees, matrices = zip(*form.quadratics, strict=True)
    for tiles in modes.chunks():
        k2 = modes.k2(tiles)
        some = np.argsort(k2, axis=None)[np.geomspace(1, k2.size, _MODES).astype(int) - 1]
        symbols = [
            each.flat[some] for each in modes.evaluate(trees, stepper.equation.tables, tiles)
        ]
        kernels = np.tensordot(np.transpose(symbols), matrices, 1)
        dynamics = np.array([part.dynamics_at(k2.flat[some]) for part in form.parts]).T[:, :, None]
        rates, shapes = np.linalg.eig(reactions - dynamics * mobility @ (kernels + curvature))
        i, j = np.unravel_index(rates.real.argmax(), rates.shape)
        linear = dynamics[i] * setup.normal_form.system.linear_mobility @ (kernels[i] + stabiliser)
        damping = (np.linalg.pinv(shapes[i]) @ linear @ shapes[i])[j, j].real
        best = max(best, (float(rates[i, j].real), max(float(damping), 0.0)))
    return best


def _curvatures(
    setup: Setup, landscape: Landscape, states: Numbers, *, with_activity: bool
) -> Numbers:
    """[state, row, column] of the whole pointwise force."""
    model = setup.blocks.joint_model
    rows = [list(row) for row in (model.jacobian if with_activity else model.hessian)]
    for i, block in setup.blocks.scalars.items():
        rows[i][i] += substitute(block.exact.second_derivative, {U: setup.problem.fields[i]})
    others = np.nan_to_num(landscape.matrices(rows, states))
    entropic = entropic_curvatures(states, model.fractions)
    return np.asarray(others + np.tile(entropic, (len(others) // len(entropic), 1, 1)))

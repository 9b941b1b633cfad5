"""A case's equation and its plan, which need no MPI and no arrays."""

from parnch.case.schema import Case
from parnch.expressions.equation import Equation
from parnch.physics.equation import equation
from parnch.planning.plan import Output
from parnch.planning.splitting import Split, SplitEquation, split_equation


def equation_of(case: Case) -> Equation:
    """The case's equation, as mathematics."""
    return equation(case.model, case.bulk_energy, case.kernel, case.grid)


def plan_case(case: Case) -> SplitEquation:
    """The case's equation in the form that the schemes solve."""
    mathematics, watched = equation_of(case), {}
    if case.time.kappa_follows_field:
        watched[Output.CURVATURE] = case.bulk_energy.second_derivative
        watched[Output.MOBILITY] = mathematics.mobility
    usual = Split(case.kappa, case.model.largest_mobility(case.potential.phases))
    in_plane = case.parallel.engine == "fused"
    return split_equation(mathematics, usual, case.grid.walls, watched, in_plane=in_plane)

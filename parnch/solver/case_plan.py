"""A case's equation and its plans, which need no MPI and no arrays."""

from parnch.case.schema import Case
from parnch.expressions import Expression, substitute
from parnch.expressions.equation import Equation
from parnch.expressions.quantities import LINEAR_MOBILITY, SLOPE, U
from parnch.physics.equation import equation
from parnch.planning.implicit import ImplicitEquation, implicit_equation
from parnch.planning.plan import Output
from parnch.planning.splitting import Split, SplitEquation, split_equation


def equation_of(case: Case) -> Equation:
    """The case's equation, as mathematics."""
    return equation(case.model, case.bulk_energy, case.kernel, case.grid, case.degeneracy)


def plan_case(case: Case) -> SplitEquation:
    """The case's equation in the form that its scheme solves."""
    mathematics, watched = equation_of(case), {}
    mobility = case.model.largest_mobility(case.potential.phases)
    in_plane = case.parallel.engine == "fused"
    if case.time.is_implicit:
        return implicit_equation(mathematics, mobility, case.grid.walls, in_plane=in_plane)
    if case.time.kappa_follows_field:
        watched[Output.CURVATURE] = case.bulk_energy.second_derivative
        if case.degeneracy:
            watched[Output.CURVATURE] = case.degeneracy.stiffness / LINEAR_MOBILITY
        watched[Output.MOBILITY] = mathematics.mobility
    usual = Split(case.kappa, mobility)
    return split_equation(mathematics, usual, case.grid.walls, watched, in_plane=in_plane)


def chemical_potential(case: Case, form: SplitEquation) -> Expression:
    """μ as a formula in the scheme's own variable: u, or the z of the implicit scheme.

    Where u rests on an obstacle, the implicit scheme's μ includes the force that holds it there.
    """
    bulk = case.bulk_energy
    mu = equation(case.model, bulk, case.kernel, case.grid).mu
    if not isinstance(form, ImplicitEquation):
        return substitute(mu, {SLOPE: bulk.slope})
    force = substitute(bulk.slope, {U: form.field}) if case.degeneracy else form.force
    return substitute(mu, {U: form.field, SLOPE: force})

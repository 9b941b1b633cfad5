"""A case's equation and its plans, which need no MPI and no arrays."""

from typing import TYPE_CHECKING

from parnch.case.schema import Case
from parnch.expressions import Expression, Name, substitute
from parnch.expressions.equation import Equation
from parnch.expressions.quantities import LINEAR_MOBILITY, SLOPE, U
from parnch.physics.equation import equation
from parnch.planning.implicit import ImplicitEquation, implicit_equation
from parnch.planning.plan import Output
from parnch.planning.splitting import Split, SplitEquation, split_equation

if TYPE_CHECKING:
    from parnch.solver.normal_form import NormalForm


def equation_of(case: Case) -> Equation:
    """The equation of a case with one field, as mathematics."""
    return equation(case.model, case.bulk_energy, case.kernel, case.grid, case.degeneracy)


def normal_form(case: Case) -> "NormalForm":
    """That of a coupled case, which alone pays for the import. The case keeps it."""
    from parnch.solver.normal_form import NormalForm

    if not isinstance(found := vars(case).get("_normal_form"), NormalForm):
        found = vars(case)["_normal_form"] = NormalForm(case)
    return found


def plan_case(case: Case) -> SplitEquation:
    """The case's equation in the form that its scheme solves."""
    in_plane = case.parallel.engine == "fused"
    if case.is_coupled:
        return normal_form(case).plan(in_plane=in_plane)
    mathematics, watched = equation_of(case), dict[Name, Expression]()
    mobility = case.model.largest_mobility(case.potential.phases)
    if case.time.is_implicit:
        return implicit_equation(mathematics, mobility, case.grid.walls, in_plane=in_plane)
    if case.time.kappa_follows_field:
        watched[Output.CURVATURE] = case.bulk_energy.second_derivative
        if case.degeneracy:
            watched[Output.CURVATURE] = case.degeneracy.stiffness / LINEAR_MOBILITY
        watched[Output.MOBILITY] = mathematics.mobility
    usual = Split(case.kappa, mobility)
    return split_equation(mathematics, usual, case.grid.walls, watched, in_plane=in_plane)


def chemical_potential(case: Case, form: SplitEquation, field: int = 0) -> Expression:
    """μ as a formula in the scheme's own variable: u, or the z of the implicit scheme.

    Where u rests on an obstacle, the implicit scheme's μ includes the force that holds it there.
    """
    if case.is_coupled:
        return normal_form(case).chemical_potential(form, field)
    bulk = case.bulk_energy
    mu = equation(case.model, bulk, case.kernel, case.grid).mu
    if not isinstance(form, ImplicitEquation):
        return substitute(mu, {SLOPE: bulk.slope})
    (v,), (force,) = form.fields, form.forces
    return substitute(
        mu, {U: v, SLOPE: substitute(bulk.slope, {U: v}) if case.degeneracy else force}
    )

"""A case's plans, which need no MPI and no arrays."""

from parnch.case.schema import Case
from parnch.expressions import Expression
from parnch.expressions.masking import confined
from parnch.expressions.quantities import HELD_FORCE, each_of
from parnch.expressions.tree import substitute_in_all
from parnch.planning.exponential import exponential_equation
from parnch.planning.implicit import ImplicitEquation, implicit_equation
from parnch.planning.splitting import SplitEquation, Trees
from parnch.problem import rates
from parnch.setup.loading import setup_of
from parnch.setup.normal_form import NormalForm


def plan_case(case: Case, normal: NormalForm | None = None) -> SplitEquation:
    """The case's equations in the form that its scheme solves. `normal` may be another rank's."""
    setup, walls, in_plane = setup_of(case), case.grid.walls, case.parallel.engine == "fused"
    normal = normal or setup.normal_form
    if setup.scheme.is_implicit:
        return implicit_equation(
            normal.system, normal.basis, walls, case.grid.count, in_plane=in_plane
        )
    return exponential_equation(
        normal.system,
        normal.basis,
        normal.splits,
        walls,
        follows_field=setup.follows_field,
        in_plane=in_plane,
    )


def chemical_potential(case: Case, normal: NormalForm, form: SplitEquation, i: int) -> Expression:
    """That of a field, as a formula in the scheme's own variables.

    Where a field rests on an obstacle, the implicit scheme's μ has the force that holds it there.
    """
    problem = setup_of(case).problem
    mu = rates.chemical_potential(problem, i, normal.equations.terms[i].whole_slope)
    mu = confined(mu, problem.fields) if case.key_of_mask else mu
    return in_variables_of(form, normal, [mu])[0]


def in_variables_of(form: SplitEquation, normal: NormalForm, trees: Trees) -> list[Expression]:
    """Formulas in the fields and in each HELD_FORCE, in the scheme's own variables."""
    forces = form.forces if isinstance(form, ImplicitEquation) else ()
    held = dict(zip(each_of(HELD_FORCE, len(forces)), forces, strict=True))
    return substitute_in_all(normal.system.with_fields(trees, form.fields), held)

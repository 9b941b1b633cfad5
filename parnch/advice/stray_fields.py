"""Fields that take no part in the model, as one that a slip in a table's name has added."""

from collections.abc import Iterator

from parnch.case.spelling import closest
from parnch.expressions.tree import ZERO
from parnch.problem.problem import Problem


def stray_fields(problem: Problem) -> Iterator[str]:
    """A warning for each field that no formula holds, and that has no source and no coupling."""
    case, density = problem.case, problem.written_density
    held = density.names.union(*(each.tree.names for each in problem.formulas.values()))
    held |= {name for each in case.couplings for name in each.between}
    for i, field in enumerate(case.fields):
        is_driven = problem.sources[i] is not ZERO or problem.written_activities[i] is not ZERO
        if field.name not in held and not is_driven and density.names & set(problem.names):
            meant = closest(field.name, [each for each in problem.names if each in held])
            mend = f"Did you mean [fields.{meant}]?" if meant else "Add it, or remove the field."
            yield f"potential.formula never mentions the field {field.name}. {mend}"

"""What a user can do about an instability, beside taking shorter steps."""

from parnch.problem.problem import Problem
from parnch.setup.setup import Setup
from parnch.stepping.schemes import SCHEMES


def stabilising(setup: Setup) -> str:
    """As a clause."""
    is_one = len(setup.case.names) == 1
    if setup.scheme.is_implicit:
        return (
            f"check that the potential holds {setup.case.names[0] if is_one else 'the fields'} in"
        )
    if setup.follows_field:
        return "give a large time.kappa"
    normal = setup.normal_form
    kappa = max(each.kappa for each in normal.splits)
    if not is_one:
        return f"give each field its phases as wells, or set time.kappa above {kappa:.3g}"
    usual = SCHEMES["etd2"].kappa_factor * normal.curvatures[0]
    return f"raise time.kappa (now {kappa:g}; try {max(2 * kappa, usual):g})"


def explicit_operators(problem: Problem) -> str:
    """The keys whose operators may limit the steps, as a noun phrase."""
    from parnch.setup.operator_terms import keys_with_operators

    keys = (key for i in sorted(problem.with_operators) for key in keys_with_operators(problem, i))
    return f"the terms with operators or mu in {' and '.join(dict.fromkeys(keys))}"

"""What a user can do about an instability, beside taking shorter steps."""

from parnch.setup.setup import Setup
from parnch.stepping.schemes import SCHEMES


def stabilising(setup: Setup) -> str:
    """As a clause."""
    is_one = len(setup.case.names) == 1
    if setup.scheme.is_implicit:
        return (
            f"check that the potential holds {setup.case.names[0] if is_one else 'the fields'} in"
        )
    normal = setup.normal_form
    kappa = max(each.kappa for each in normal.splits)
    if not is_one:
        return f"give each field its phases as wells, or set time.kappa above {kappa:.3g}"
    usual = SCHEMES["etd2"].kappa_factor * normal.curvatures[0]
    return f"raise time.kappa (now {kappa:g}; try {max(2 * kappa, usual):g})"

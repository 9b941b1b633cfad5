"""The adviser of a case. Only coupled fields pay for importing theirs."""

from collections.abc import Callable

from parnch.advice.adviser import Adviser
from parnch.case.schema import Case


def new_adviser(case: Case, warn: Callable[[str], None]) -> Adviser:
    """`warn` is called once for each kind of trouble."""
    if not case.is_coupled:
        return Adviser(case, warn)
    from parnch.advice.coupled import CoupledAdviser

    return CoupledAdviser(case, warn)

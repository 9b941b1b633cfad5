"""A case with the defaults that follow from its physics."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields

from parnch.case.defaults import as_written, with_values
from parnch.case.loading import Source, read_case
from parnch.case.schema import Case
from parnch.case.values import LostFunctionError
from parnch.errors import InputError
from parnch.setup.refusals import check_combinations
from parnch.setup.setup import Setup
from parnch.threads import in_turn


@dataclass(frozen=True, repr=False)
class CompletedCase(Case):
    """Making one sets it up, so the defaults also follow a change by `dataclasses.replace`."""

    def __post_init__(self) -> None:
        check_combinations(written := as_written(self))
        setup, defaults = Setup(written), {}
        with suppress(LostFunctionError):  # A saved case that has lost one holds its defaults.
            for key, value in setup.defaults():
                defaults[key] = value
        filled = vars(with_values(written, defaults))
        vars(self).update(filled, defaults=defaults, _setup=setup)

    @property
    def kappa(self) -> float:
        """The κ of fixed steps. If the components have different ones, it is the largest."""
        if self.time.kappa is not None:
            return self.time.kappa
        return max(each.kappa for each in setup_of(self).normal_form.splits)


def setup_of(case: Case) -> Setup:
    """That of a case from `load_case`, which keeps it."""
    setup: Setup = vars(require_case(case))["_setup"]
    return setup


def require_case(case: object) -> CompletedCase:
    if not isinstance(case, CompletedCase):
        raise InputError(f"expected a case, not {case!r}. Make one with parnch.load_case.")
    return case


@in_turn
def load_case(source: Source, overrides: Mapping[str, object] | None = None) -> CompletedCase:
    """Read a case and check it. This needs no mpirun.

    Args:
        source: The path of a TOML file, the name of a built-in case, nested dictionaries with
            the same content as such a file, or another case.
        overrides: Keys to change, such as {"time.end": 10}. The value None restores a default.

    Returns:
        A case, which cannot be changed. Its sections and keys are attributes.

    Raises:
        InputError: The case has a mistake, which the message names.

    Example:
        >>> case = parnch.load_case("coarsening-2d", {"domain.points": 128, "time.end": 10})
        >>> case.domain.points, case.time.end
        ((128, 128), 10.0)
    """
    case = read_case(source, overrides)
    return CompletedCase(**{each.name: getattr(case, each.name) for each in fields(case)})

"""The [parameters] section: named numbers and formulas, for use in any other formula of a case."""

import keyword
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NoReturn

from parnch.case.formula import CONSTANTS, Formula, names_in, spelt_for_python
from parnch.case.spelling import sentence, suggest
from parnch.case.values import formula_of, real_number, show
from parnch.errors import InputError
from parnch.expressions import Expression

MOST_PARAMETERS = 500
VARIABLES = ("u", "x", "y", "z", "t", "r", "k", "kx", "ky", "kz")
"""Those of any key. A parameter may hold them, and can then be used only where they exist."""


class Parameters(Mapping[str, float | str]):
    """Gives each one's value; or its text, if it holds a variable. Making one checks them all."""

    def __init__(
        self,
        table: Mapping[str, object] | None = None,
        fields: tuple[str, ...] = (),
        defined: Mapping[str, Expression] = {},
    ) -> None:
        """What is `defined` already are the case's kernels, tables and maps."""
        table, self._fields, self._defined = table or {}, fields, dict(defined)
        if len(table) > MOST_PARAMETERS:
            raise InputError(
                f"[parameters] has {len(table)} names, and a case may have {MOST_PARAMETERS}. "
                "Write some of them out where they are used."
            )
        self.written = {_checked_name(name): _checked(name, each) for name, each in table.items()}
        """As the case file has them."""
        self.trees = dict(defined)
        """Those, and each parameter with every other written out."""
        self._needs = {name: self.named_in(value) for name, value in self.written.items()}
        for name in self._in_order():
            try:
                self._check_names(str(self.written[name]))
                self.trees[name] = formula_of(
                    str(self.written[name]), (*VARIABLES, *fields), self.trees, None
                ).tree
            except ValueError as error:
                _refuse(name, self.written[name], error)

    def __getitem__(self, name: str) -> float | str:
        written, tree = self.written[name], self.trees[name]
        return written if tree.names or tree.operands else tree.number

    def __iter__(self) -> Iterator[str]:
        return iter(self.written)

    def __len__(self) -> int:
        return len(self.written)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[type, tuple]:
        return Parameters, (self.written, self._fields, self._defined)

    def named_in(self, value: object) -> set[str]:
        """The parameters that a text names, or any text within a list or a table."""
        if isinstance(value, str):
            return names_in(value) & self.written.keys()
        if isinstance(value, dict):
            value = list(value.values())
        return set().union(*map(self.named_in, value if isinstance(value, list | tuple) else ()))

    def behind(self, formula: Formula) -> set[str]:
        """The parameters that a formula depends on, also by way of others."""
        found, waiting = set[str](), self.named_in(formula.text)
        while waiting:
            found |= waiting
            waiting = set().union(*(self._needs[name] for name in waiting)) - found
        return found

    def _check_names(self, text: str) -> None:
        """A formula could suggest only those parameters that were worked out before it."""
        known = [*self.written, *VARIABLES, *self._fields, *self._defined, *CONSTANTS, "mu"]
        if unknown := sorted(names_in(text).difference(known)):
            raise ValueError(f"uses the unknown name {unknown[0]}. {suggest(unknown[0], known)}")

    def _in_order(self) -> list[str]:
        """Each comes after those that it needs. Ties keep their order, as every rank must agree."""
        needs = {name: sorted(others) for name, others in self._needs.items()}
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            first, *rest = error.args[1][::-1]
            raise InputError(
                f"parameters.{first} is defined by itself: {first} needs "
                f"{', which needs '.join(rest)}. Give one of these a value of its own."
            ) from None


def is_usable(name: str) -> bool:
    """Whether a formula would read it as one name."""
    is_keyword = keyword.iskeyword(spelt_for_python(name))
    return name.isidentifier() and not is_keyword and names_in(name) == {name}


def _checked_name(name: str) -> str:
    if name in VARIABLES or name in CONSTANTS:
        kind = "variable" if name in VARIABLES else "constant"
        raise InputError(
            f"parameters.{name} would hide the {kind} {name}, since letter case makes no "
            f"difference in a formula. Choose another name, such as {name}0."
        )
    if not is_usable(name):
        raise InputError(
            f"parameters.{name} cannot be used in a formula. Choose a name of letters, digits and "
            "_ that starts with a letter, and is no word such as if, in or as."
        )
    return name


def _checked(name: str, value: object) -> float | str:
    try:
        return value if isinstance(value, str) else real_number(value, {})
    except ValueError as error:
        _refuse(name, value, error)


def _refuse(name: str, value: object, error: ValueError) -> NoReturn:
    raise InputError(sentence(f"parameters.{name} = {show(value)} {error}")) from None

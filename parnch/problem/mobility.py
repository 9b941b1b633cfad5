"""The mobility matrix M, from the entries that a case gives."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions import Expression, Name, apply, derivative, substitute
from parnch.expressions.quantities import COORDINATES, TIME
from parnch.expressions.system import Matrix
from parnch.expressions.tree import ZERO, Numbers, as_tree, substitute_in_all
from parnch.physics.model import MIXTURE

_PLACE_AND_TIME = {each.value for each in (*COORDINATES, TIME)}


class MobilityMatrix:
    """`entries` are those of the upper triangle. One on the diagonal may hold `MIXTURE`."""

    def __init__(
        self,
        case: Case,
        fields: Sequence[Expression],
        entries: Mapping[tuple[int, int], Expression],
    ) -> None:
        self._fields, self.entries = fields, dict(entries)
        self.mixed = [i for i in range(len(fields)) if MIXTURE.value in entries[i, i].names]
        """The fields that have the matrix of a mixture, Dφᵢ(δᵢⱼ − φⱼ), between them."""
        if len(self.mixed) == 1:
            i = self.mixed.pop()
            self.entries[i, i] = substitute(entries[i, i], {MIXTURE: fields[i] * (1 - fields[i])})
        self.diffusivity = self._factor_of_mixture(case)
        """That D."""
        self.formula = self._matrix(fields, is_guarded=False)
        """M as it is written, which is smooth across any bounds."""
        for i, row in enumerate(self.formula):
            if row[i] is ZERO and (
                others := [j for j, entry in enumerate(row) if entry is not ZERO]
            ):
                raise InputError(
                    f"{case.key(i, 'mobility')} = 0, but {case.names[i]} has a mobility with "
                    f"{case.names[others[0]]}, so the energy could rise without end. Remove that."
                )

    def guarded(self, held: Sequence[Expression]) -> Matrix:
        """M with some formulas in place of the fields, cut off where it would be negative."""
        return self._matrix(held, is_guarded=True)

    @property
    def holds_place_or_time(self) -> bool:
        return any(each.names & _PLACE_AND_TIME for each in self.entries.values())

    def is_own(self, i: int) -> bool:
        """Whether no other field, nor the μ of one, has a part in how this one moves."""
        row = self.formula[i]
        is_diagonal = all(entry is ZERO for j, entry in enumerate(row) if j != i)
        return is_diagonal and row[i].names <= self._fields[i].names | _PLACE_AND_TIME

    def _factor_of_mixture(self, case: Case) -> Expression:
        entries = [self.entries[i, i] for i in self.mixed]
        factors = [derivative(each, MIXTURE.value) for each in entries]
        for i, entry, factor in zip(self.mixed, entries, factors, strict=True):
            is_multiple = MIXTURE.value not in factor.names
            is_multiple &= substitute(entry, {MIXTURE: 0}) is ZERO
            if not is_multiple or factor is not factors[0]:
                raise InputError(
                    f'{case.key(i, "mobility")} must be a multiple of "mixture", and the same one '
                    'for all the fields that use it, as in "2*mixture". For another matrix, write '
                    "out each field's mobility and those of the couplings."
                )
        return factors[0] if factors else ZERO

    def _matrix(self, fields: Sequence[Expression], *, is_guarded: bool) -> Matrix:
        symbols = dict(zip(self._fields, fields, strict=True))
        *trees, factor = substitute_in_all([*self.entries.values(), self.diffusivity], symbols)
        whole, entries = as_tree(1), dict(zip(self.entries, trees, strict=True))
        if is_guarded and self.mixed:  # With these, the matrix is positive for any fields.
            fields = [apply("maximum", each, 0) for each in fields]
            whole = apply("maximum", sum((fields[i] for i in self.mixed), ZERO), 1)
        for i, j in combinations(self.mixed, 2):
            entries.setdefault((i, j), -factor * fields[i] * fields[j])
        for i in self.mixed:
            entries[i, i] = factor * fields[i] * (whole - fields[i])
        numbers = range(len(fields))
        for i in numbers if is_guarded else ():
            entries[i, i] = apply("maximum", entries[i, i], 0)
        return [[entries.get((min(i, j), max(i, j)), ZERO) for j in numbers] for i in numbers]


class Pacing(NamedTuple):
    """M as each field's pace, which is a function of the time alone, times a `mobility`."""

    mobility: MobilityMatrix
    paces: tuple[Expression, ...]
    places: Mapping[Name, Numbers] = {}
    """The coordinates and the times at which that is largest and least, if it depends on them."""

"""What the implicit scheme needs to know of the sources: their Jacobian, and what they conserve."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name, derivative
from parnch.expressions.operators import holds_operator
from parnch.expressions.quantities import MobilityEntry, Numbered
from parnch.expressions.system import System, dynamics_of
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import ZERO, Numbers
from parnch.planning.plan import Result

_CANCELLED = 8 * sys.float_info.epsilon  # A sum that is this share of its terms is zero.


class SourceJacobian(NamedTuple):
    """∂sᵢ/∂uⱼ at each point, with the results of any operators held as they are."""

    constant: Numbers
    varying: Mapping[tuple[int, int], Expression]
    """The other entries, as formulas in the fields."""

    @property
    def fields(self) -> list[int]:
        """Those that have an entry in their row or their column."""
        entries = [*np.argwhere(self.constant).tolist(), *self.varying]
        return sorted({i for entry in entries for i in entry})

    def watched(self) -> dict[Name, Expression]:
        """The results that a plan needs: each entry's mean, and the largest on the diagonal."""
        means = enumerate(self.varying.values())
        own = ((i, entry) for (i, j), entry in self.varying.items() if i == j)
        return {Numbered(Result.AVERAGE, number): entry for number, entry in means} | {
            Numbered(Result.GROWTH, i): entry for i, entry in own
        }


def source_jacobian(system: System) -> SourceJacobian:
    constant, varying = np.zeros((len(system.fields),) * 2), {}
    for i, rate in enumerate(system.rates):
        terms = terms_of(dynamics_of(rate)[1], lambda node: not node.names, holds_operator)
        source = sum((c * term for term, c in terms.items() if _is_written(term)), ZERO)
        for j, u in enumerate(system.fields):
            if (entry := derivative(source, u.value)).names:
                varying[i, j] = entry
            else:
                constant[i, j] = entry.number
    return SourceJacobian(constant, varying)


def conserved_sums(system: System, fields: Iterable[int]) -> Iterator[Numbers]:
    """The weights of independent sums of these fields, in which their sources cancel term by term.

    They are the rows that vanish in Gauss's elimination on the factors of the terms.
    """
    sources = {i: dynamics_of(system.rates[i])[1] for i in fields}
    rows = {
        i: terms_of(s, lambda node: not node.names) for i, s in sources.items() if s is not ZERO
    }
    terms = list(dict.fromkeys(term for row in rows.values() for term in row))
    pivots: list[tuple[int, Numbers, Numbers]] = []
    for i, factors in rows.items():
        row = np.array([factors.get(term, ZERO).number for term in terms])
        weights, size = np.eye(len(system.fields))[i], np.abs(row)
        for column, pivot_row, pivot_weights in pivots:
            ratio = row[column] / pivot_row[column]
            row, weights = row - ratio * pivot_row, weights - ratio * pivot_weights
            size += np.abs(ratio * pivot_row)
            row[np.abs(row) <= _CANCELLED * size] = 0
        if row.any():
            pivots.append((int(np.flatnonzero(row)[0]), row, weights))
        else:
            yield weights


def _is_written(term: Expression) -> bool:
    """Whether it is a formula that a user could write, without the planner's own μ and M."""
    return not any(isinstance(name, Numbered | MobilityEntry) for name in term.names)

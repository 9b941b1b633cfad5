"""The mobility matrix M of coupled fields, and the constant one M̄ that the linear part takes."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, derivative, substitute
from parnch.expressions.matrices import (
    connected,
    least_eigenvalue,
    off_diagonal_bound,
    rounded,
    submatrix,
)
from parnch.expressions.tree import Numbers, as_tree, clipped, combination, substitute_in_all
from parnch.physics.coupled.formulas import Formulas
from parnch.physics.coupled.landscape import Landscape, draws
from parnch.physics.model import MIXTURE

Matrix = list[list[Expression]]

_ZERO = as_tree(0)
_SINGULAR = 1e-9  # An eigenvalue below this share of the diagonal is zero.


class Mobility:
    """It is judged at some typical `states`, and bounded between the `wells`."""

    def __init__(
        self, formulas: Formulas, landscape: Landscape, states: Numbers, wells: Numbers
    ) -> None:
        self._formulas, self._landscape, count = formulas, landscape, len(wells)
        self._mixed = [i for i in range(count) if MIXTURE.value in formulas.mobilities[i, i].names]
        self._diffusivity = self._factor_of_mixture()
        self.formula = self._matrix(formulas.symbols, is_guarded=False)
        """M as it is written, which is smooth across the bounds."""
        self.guarded = self._matrix(held_within_bounds(landscape), is_guarded=True)
        """The same, but cut off beyond the bounds and where it would be negative."""
        self.varies = any(entry.names for row in self.formula for entry in row)
        self.blocks = connected(
            np.array([[entry is not _ZERO for entry in row] for row in self.formula])
        )

        margin = np.diff(wells) / 20  # Curved interfaces take a field a little beyond its wells.
        shares = np.hstack([draws(count, 128), draws(count, 32).round()])
        others = wells[:, :1] - margin + (np.diff(wells) + 2 * margin) * shares
        samples = np.hstack([states, landscape.inside(others)])
        values = np.nan_to_num(landscape.matrices(self.guarded, samples), posinf=np.inf)
        self.largest = np.diagonal(values, axis1=1, axis2=2).max(axis=0)
        self._check_diagonal(wells)
        self.linear = np.zeros((count, count))
        """M̄, which is at least M. Where M varies it is diagonal."""
        self.for_iteration = self.linear.copy()
        """The same, but for a mixture it is the inverse of the metric, times a number."""
        for block in dict.fromkeys(self.blocks):
            self._check_block(block, values[: states.shape[1]], states)
            place = np.ix_(block, block)
            self.linear[place], self.for_iteration[place] = self._bounds(block, values, samples)
        least = np.diagonal(values[: states.shape[1]], axis1=1, axis2=2).min(axis=0)
        self.contrast = float(rounded(max(self.largest / least))) if least.all() else np.inf
        """The largest ratio of a field's own mobility in two states."""

    def _factor_of_mixture(self) -> Expression:
        """D in M = D·mixture."""
        entries = [self._formulas.mobilities[i, i] for i in self._mixed]
        factors = [derivative(each, MIXTURE.value) for each in entries]
        for i, entry, factor in zip(self._mixed, entries, factors, strict=True):
            is_multiple = (
                MIXTURE.value not in factor.names and substitute(entry, {MIXTURE: 0}) is _ZERO
            )
            if not is_multiple or factor is not factors[0]:
                raise InputError(
                    f'{self._formulas.key(i, "mobility")} must be a multiple of "mixture", and the '
                    'same one for all the fields that use it, as in "2*mixture". For another '
                    "matrix, write out each field's mobility and those of the couplings."
                )
        return factors[0] if factors else _ZERO

    def _matrix(self, fields: Sequence[Expression], *, is_guarded: bool) -> Matrix:
        given, symbols = (
            self._formulas.mobilities,
            dict(zip(self._formulas.symbols, fields, strict=True)),
        )
        *trees, factor = substitute_in_all([*given.values(), self._diffusivity], symbols)
        whole, entries = as_tree(1), dict(zip(given, trees, strict=True))
        if is_guarded and self._mixed:  # With these, the matrix is positive for any fields.
            fields = [apply("maximum", each, 0) for each in fields]
            whole = apply(
                "maximum", combination([1] * len(self._mixed), (fields[i] for i in self._mixed)), 1
            )
        for i, j in combinations(self._mixed, 2):
            entries.setdefault((i, j), -factor * fields[i] * fields[j])
        for i in range(len(fields)):
            if i in self._mixed:
                entries[i, i] = factor * fields[i] * (whole - fields[i])
            if is_guarded:
                entries[i, i] = apply("maximum", entries[i, i], 0)
        numbers = range(len(fields))
        return [[entries.get((min(i, j), max(i, j)), _ZERO) for j in numbers] for i in numbers]

    def _check_diagonal(self, wells: Numbers) -> None:
        for i, largest in enumerate(self.largest.tolist()):
            if not 0 < largest < np.inf:
                raise InputError(
                    f"{self._formulas.key(i, 'mobility')} = "
                    f"{self._formulas.fields[i].model.mobility} "
                    f"reaches {largest:g} between the wells, {wells[i, 0]:g} and {wells[i, 1]:g}. "
                    "Make it finite, and positive somewhere."
                )

    def _check_block(self, block: tuple[int, ...], values: Numbers, states: Numbers) -> None:
        """A matrix that varies may be singular in places. A constant one may not."""
        if len(block) == 1:
            return
        names = [self._formulas.names[i] for i in block]
        dynamics = list(dict.fromkeys(self._formulas.fields[i].model.dynamics for i in block))
        matrix = f"the mobility matrix of {', '.join(names[:-1])} and {names[-1]}"
        if len(dynamics) > 1:
            raise InputError(
                f'{matrix} joins "{dynamics[0]}" with "{dynamics[1]}" dynamics, which has no '
                "meaning. Give them the same dynamics, or remove the mobility between them."
            )
        if dynamics == ["fixed-mean"] and self._varies_in(block):
            raise InputError(
                f'{matrix} varies, which cannot go with "fixed-mean" dynamics. Make it constant, '
                "or remove the mobility between them."
            )
        least = least_eigenvalue(submatrix(values, block), self.largest[list(block)])
        if not least.min() > (-_SINGULAR if self._varies_in(block) else _SINGULAR):
            state = (
                f"{name} = {u:.3g}"
                for name, u in zip(self._formulas.names, states[:, least.argmin()], strict=True)
            )
            place = f" at {', '.join(state)}" * self._varies_in(block)
            raise InputError(
                f"{matrix} is not positive definite{place}, so the energy could rise without end. "
                "Weaken the couplings' mobility: that of two fields must be less than the root of "
                "the product of their own."
            )

    def _varies_in(self, block: Sequence[int]) -> bool:
        return any(self.formula[i][j].names for i in block for j in block)

    def _bounds(
        self, block: tuple[int, ...], values: Numbers, samples: Numbers
    ) -> tuple[Numbers, Numbers]:
        values, scales = submatrix(values, block), self.largest[list(block)]
        if not self._varies_in(block):
            return values[0], values[0]
        is_mixture = list(block) == self._mixed and all(
            i == j for i, j in self._formulas.mobilities if i in block
        )
        if is_mixture:  # x·Mx is D times a variance of x, which is at most half its sum of squares.
            largest = rounded(self._landscape.values([self._diffusivity], samples).max(), 6)
            diagonal = largest / 2 * np.eye(len(block))
            closer = diagonal - largest / 2 / (len(block) + 1)
            return diagonal if block[1:] else closer, closer
        bounds = [np.diagonal(each) + off_diagonal_bound(each, scales) for each in values]
        diagonal = np.diag(rounded(np.max(bounds, axis=0)))
        return diagonal, diagonal


def held_within_bounds(landscape: Landscape) -> list[Expression]:
    """Each field, cut off at the ends of its own interval."""
    fields = list(landscape.fields)
    for simplex in landscape.simplices:
        for i in simplex.fields:
            fields[i] = clipped(fields[i], *simplex.interval(i))
    return fields

"""Checking a mobility matrix M, and the constant one M̄ that the linear part takes."""

from collections.abc import Sequence

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression
from parnch.expressions.matrices import (
    least_eigenvalue,
    off_diagonal_bound,
    rounded,
    submatrix,
)
from parnch.expressions.system import joined_by
from parnch.expressions.tree import Numbers, clipped
from parnch.problem.mobility import Pacing
from parnch.problem.problem import Problem
from parnch.setup.joint.landscape import Landscape, draws

_SINGULAR = 1e-9  # An eigenvalue below this share of the diagonal is zero.


class JointMobility:
    """It is judged at some typical `states`, and bounded between the `wells`."""

    def __init__(
        self,
        problem: Problem,
        pacing: Pacing,
        landscape: Landscape,
        states: Numbers,
        wells: Numbers,
    ) -> None:
        landscape, self._given = landscape.also_at(pacing.places), pacing.mobility
        self._problem, self._landscape, count = problem, landscape, len(wells)
        self.formula = self._given.formula
        self.guarded = self._given.guarded(held_within_bounds(landscape))
        """The same, but cut off beyond the bounds and where it would be negative."""
        self.holds_place_or_time = self._given.holds_place_or_time
        self.varies = self._varies_in(range(count))

        margin = np.diff(wells) / 20  # Curved interfaces take a field a little beyond its wells.
        shares = np.hstack([draws(count, 128), draws(count, 32).round()])
        others = wells[:, :1] - margin + (np.diff(wells) + 2 * margin) * shares
        samples = np.hstack([states, landscape.inside(others)])
        values = np.nan_to_num(landscape.matrices(self.guarded, samples), posinf=np.inf)
        self.largest = np.diagonal(values, axis1=1, axis2=2).max(axis=0)
        self._check_diagonal(wells)
        typical = values.reshape(-1, samples.shape[1], count, count)[:, : states.shape[1]]
        self.linear = np.zeros((count, count))
        """M̄, which is at least M. Where M varies it is diagonal."""
        self.for_iteration = self.linear.copy()
        """The same, but for a mixture it is the inverse of the metric, times a number."""
        for block in joined_by(self.formula):
            self._check_block(block, typical, states)
            place = np.ix_(block, block)
            self.linear[place], self.for_iteration[place] = self._bounds(block, values, samples)
        mobile = self.largest > 0
        least = np.diagonal(typical, axis1=2, axis2=3).min(axis=(0, 1))[mobile]
        self.contrast = (
            float(rounded(max(self.largest[mobile] / least, default=1))) if least.all() else np.inf
        )
        """The largest ratio of a field's own mobility in two states."""

    def _check_diagonal(self, wells: Numbers) -> None:
        for i, largest in enumerate(self.largest.tolist()):
            if not (0 < largest < np.inf or i in self._problem.immobile):
                raise InputError(
                    f"{self._problem.case.key(i, 'mobility')} = "
                    f"{self._problem.case.each_field[i].model.mobility} "
                    f"reaches {largest:g} between the wells, {wells[i, 0]:g} and {wells[i, 1]:g}. "
                    "Make it finite, and positive somewhere."
                )

    def _check_block(self, block: tuple[int, ...], values: Numbers, states: Numbers) -> None:
        """For `values` [place, state, row, column]. Only a matrix that varies may be singular."""
        if len(block) == 1:
            return
        names = [self._problem.names[i] for i in block]
        dynamics = list(dict.fromkeys(self._problem.dynamics[i] for i in block))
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
        least = least_eigenvalue(submatrix(values, block), self.largest[list(block)]).min(axis=0)
        if not least.min() > (-_SINGULAR if self._varies_in(block) else _SINGULAR):
            state = (
                f"{name} = {u:.3g}"
                for name, u in zip(self._problem.names, states[:, least.argmin()], strict=True)
            )
            place = f" at {', '.join(state)}" if self._varies_in(block) else ""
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
        given = self._given
        has_couplings = any(i != j for i, j in given.entries if i in block)
        is_mixture = list(block) == given.mixed and not has_couplings
        if is_mixture:  # x·Mx is D times a variance of x, which is at most half its sum of squares.
            largest = rounded(
                self._landscape.values([given.diffusivity], samples, everywhere=True).max(), 6
            )
            diagonal = largest / 2 * np.eye(len(block))
            return diagonal, diagonal - largest / 2 / (len(block) + 1)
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

"""The implicit scheme's rates within a mask. `parnch.expressions.masking` has the operators.

No symbol describes a mask, so the whole rate is worked out at the points. The iteration still
divides by the linear part of the whole box. That would move mass between closed pores. So the mean
of the residual over each pore is taken out first, and `parnch.stepping.bdf.pores` deals with it.
"""

from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, substitute
from parnch.expressions.masking import confined, in_domain
from parnch.expressions.operators import (
    Nonlocal,
    across,
    div_on_faces,
    explicit,
    filtered,
    laplacian,
    pore_mean,
)
from parnch.expressions.quantities import (
    EARLIER_MEAN,
    GAMMA,
    MU,
    OFFSET,
    U,
    each_of,
    per_pore,
)
from parnch.expressions.system import Matrix, System, dynamics_of, with_mobility
from parnch.expressions.tree import ZERO, as_tree, combination, rebuilt, times, where
from parnch.planning.basis import Basis
from parnch.planning.plan import Plan, Result
from parnch.planning.scheduling import schedule
from parnch.planning.splitting import Splitter, Trees, moves_mean, numbered_results
from parnch.planning.transforms import Transforms


class PoreBalance(NamedTuple):
    """For each component, formulas in the means over the pores that the plan finds."""

    amounts: Trees  # These are the means of v,
    supplies: Trees  # these of the rate,
    grips: Trees  # and these of the weight with which a reservoir acts on μ.


class Refills(NamedTuple):
    """Plans that keep each component within the domain, and give it an OFFSET over the pores."""

    adding: Plan
    replacing: Plan
    """With this one, the offsets replace the means, which it finds as each `PoreMean` in turn."""


def offsets(count: int) -> list[Expression]:
    return list(map(per_pore, each_of(OFFSET, count)))


def refills(count: int, walls: tuple[bool, ...]) -> Refills:
    def plan(components: Trees) -> Plan:
        transforms, pairs = Transforms(walls), zip(components, offsets(count), strict=True)
        results = [transforms.modes(in_domain(each) + offset) for each, offset in pairs]
        return schedule(transforms, {}, numbered_results(Result.COEFFICIENTS, results), count)

    u = each_of(U, count)
    return Refills(plan(u), plan([each - pore_mean(each) for each in u]))


class MaskedRates:
    """`fields` are the filled v. z holds the `forces` on them, beside the `reactions` of bounds."""

    def __init__(
        self,
        system: System,
        splitter: Splitter,
        fields: Trees,
        forces: Trees,
        reactions: Trees,
    ) -> None:
        assert system.mask
        self._system, self._splitter, self._fields = system, splitter, fields
        self._mask = system.mask
        count = len(fields)
        mu, driving = zip(*map(self._chemical_potential, range(count), forces), strict=True)
        self.supplies, self.rates = [], []
        """Each field's rate, and the part of that which changes the mean of a pore."""
        for i, rate in enumerate(system.rates):
            others = dynamics_of(rate)[1] + self._mask.reservoirs[i].gain
            supply = self._at_points(with_mobility(others, system.mobility, system.paces[i]), mu)
            moved = self._moved(i, system.mobility) + system.diffusions[i]
            moved = self._at_points(system.paces[i] * moved, driving)
            if any(each is not ZERO for each in reactions):
                # A degenerate mobility cannot carry these, so the largest one does.
                linear = [list(map(as_tree, row)) for row in system.linear_mobility.tolist()]
                carried = self._at_points(self._moved(i, linear), reactions)
                moved += splitter.paces_taken[i] * carried
            self.rates.append(moved + supply)
            self.supplies.append(self.rates[i] if moves_mean(splitter.dynamics[i]) else supply)

    def in_components(
        self, basis: Basis, transforms: Transforms
    ) -> tuple[list[Expression], PoreBalance]:
        """The coefficients of each rate, such that no pore has a mean in the residual."""
        grips = [each.grip for each in self._mask.reservoirs]
        amounts, supplies, grips = (
            [transforms.points(pore_mean(each)) for each in trees]
            for trees in (
                times(basis.inverse, self._fields),
                times(basis.inverse, self.supplies),
                times(np.abs(basis.inverse * basis.matrix.T), grips),
            )
        )
        earlier = map(per_pore, each_of(EARLIER_MEAN, len(amounts)))
        parts = zip(times(basis.inverse, self.rates), amounts, earlier, supplies, strict=True)
        rates = [
            transforms.modes(explicit(in_domain(rate) + ((amount - before) / GAMMA - supply)))
            for rate, amount, before, supply in parts
        ]
        return rates, PoreBalance(amounts, supplies, grips)

    def _chemical_potential(self, i: int, held: Expression) -> tuple[Expression, Expression]:
        """μ, and the same without a constant in each pore, if only its differences matter.

        Those are taken by transforms, whose round-off would otherwise outlast every motion.
        """
        system = self._system
        of_kernels = (
            filtered(each.symbol, combination(each.matrix[i], self._fields))
            for each in system.quadratics
            if each.matrix[i].any()
        )
        kernels = explicit(sum(of_kernels, ZERO))
        force, others, cut = (
            self._at_points(each, ())
            for each in (system.forces[i], system.stiff_forces[i], self._mask.cuts[i])
        )
        force += held
        pointwise = force + others + cut
        level = ZERO if moves_mean(self._splitter.dynamics[i]) else pore_mean(force)
        return kernels + pointwise, in_domain(kernels + pointwise - level)

    def _moved(self, i: int, mobility: Matrix) -> Expression:
        """A field's dynamics, in numbered MU."""
        system, mu = self._system, each_of(MU, len(mobility))
        dynamics = dynamics_of(system.rates[i])[0]
        if dynamics.operation != Nonlocal.DIVERGENCE:
            return rebuilt(with_mobility(dynamics, mobility), _with_means_of_pores)
        if not any(entry.names for entry in mobility[i]):
            return laplacian(combination([entry.number for entry in mobility[i]], mu))
        assert system.on_faces
        gains = dict.fromkeys(system.on_faces, ZERO)
        for face, matrix in system.on_faces.items():
            for entry, each in zip(matrix[i], mu, strict=True):
                gains[face] += entry * across(each, face)
        return div_on_faces(gains)

    def _at_points(self, tree: Expression, mu: Trees) -> Expression:
        fields = self._system.fields
        meanings = zip([*fields, *each_of(MU, len(mu))], [*self._fields, *mu], strict=True)
        return substitute(confined(tree, fields), dict(meanings))


def _with_means_of_pores(node: Expression) -> Expression:
    if node.operation != Nonlocal.MEAN:
        return node
    _, f, weight = node.operands
    if not weight.names:
        return pore_mean(f)
    return where(pore_mean(weight) > 0, pore_mean(weight * f) / pore_mean(weight), 0)

"""The means of the closed pores of a mask, in the implicit scheme. `updates` has the notation.

Each pore has a mode of its own, which is constant over it, and which does what k = 0 does in a
whole box. Its residual is the pore's mean of r, which the other modes never see. The iteration
corrects it by an *offset* that is added to z at the points. The new mean then follows from the
earlier ones and from the sources alone, so a closed pore keeps its mass to the last digit.

All arrays are [component, pore], and the same on every rank. Pore 0 is the solid.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parnch.expressions import Expression
from parnch.expressions.matrices import product
from parnch.expressions.quantities import EARLIER_MEAN, GAMMA, OFFSET, each_of
from parnch.expressions.tree import UNDERFLOW, Numbers, evaluate_all
from parnch.grid.pores import Pores
from parnch.planning.implicit import Held, ImplicitEquation
from parnch.planning.plan import PoreMean
from parnch.stepping.bdf.coefficients import ORDER, BackwardDifference
from parnch.stepping.bdf.conserved import ConservedSums
from parnch.stepping.bdf.observation import Map
from parnch.stepping.bdf.saved import BdfState
from parnch.stepping.bdf.updates import Residual
from parnch.stepping.solution import Solution


class PoreMeans:
    """It follows the steps of an `Iteration`. Every method is collective."""

    def __init__(
        self, solution: Solution, form: ImplicitEquation, pores: Pores, saved: BdfState
    ) -> None:
        assert form.balance and form.refills
        self._solution, self._form, self._pores, self._saved = solution, form, pores, saved
        self._balance, self._refills = form.balance, form.refills
        self._conserved = ConservedSums(form, [each.size for each in solution.equation.scales])
        self._offsets: list[Numbers] = []
        self._defects: list[Numbers] = []
        self.new = np.zeros((solution.count, pores.count + 1))
        """Those that the last iterate gave. The solid's is the mean over the domain."""
        self.magnification = 1.0
        """A reservoir acts on one layer of cells, and so magnifies their round-off in d."""

    @property
    def transforms(self) -> int:
        return sum(each.transforms for each in self._maps)

    def start(self, state: np.ndarray, scratch: np.ndarray) -> list[float]:
        """Fill a state that may have any values in the solid, and give its means."""
        replacing = self._maps[1]
        _set(replacing, OFFSET, np.zeros(self.new.shape))
        replacing(state, scratch)
        found = replacing.passes.per_pore
        self.new = self._filled(np.array([found[PoreMean(a)] for a in range(len(state))]))
        self._saved.pore_means = np.array([self.new] * (ORDER + 1))
        _set(replacing, OFFSET, self.new)
        replacing(state, state)
        return self.new[:, 0].tolist()

    def begin_step(self, formula: BackwardDifference, penalties: Sequence[float]) -> None:
        self._gamma, self._penalties = formula.gamma, np.array(penalties)[:, None]
        self._earlier, self.new = map(self._extrapolated, (formula.weights, formula.extrapolation))
        self._offsets, self._defects = [np.zeros(self.new.shape)], []

    def send(self) -> None:
        """Before an evaluation. The solid is filled with the newest mean, and has no residual."""
        passes, earlier = self._solution.passes, self._earlier.copy()
        earlier[:, 0] -= self.new[:, 0]
        passes.set_per_pore(each_of(EARLIER_MEAN, len(earlier)), earlier)
        passes.set_per_pore(each_of(OFFSET, len(earlier)), self._offsets[0])
        passes.set_numbers({GAMMA.value: self._gamma} | self._form.fillings(self.new[:, 0]))

    def measure(
        self,
        residuals: list[Residual],
        products: list[list[float]],
        relaxations: Sequence[float],
        jacobian: Numbers | None,
    ) -> tuple[list[Residual], list[list[float]]]:
        """After it: move the offsets, and complete the sums that `updates.measure` has found."""
        pores, known = self._pores, self._solution.passes.per_pore
        amounts, supplies, grips = (
            np.array(
                [np.broadcast_to(each, pores.sizes.shape) for each in evaluate_all(trees, known)]
            )
            for trees in self._balance
        )
        gap, drive = amounts - self._earlier, self._gamma * supplies
        defect = self._divided(residual := gap - drive, jacobian)
        magnifications = 1 + self._gamma * grips * self._penalties
        self.magnification = float(magnifications.max())
        increments = np.array(
            self._conserved.kept_by(list(drive + (residual - defect / magnifications)))
        )
        defect[:, 0] = 0
        self._kept_out = defect / magnifications
        self._relaxations = np.array(relaxations)[:, None]
        self._offsets[0] = self._offsets[0] - self._relaxations * defect
        self._defects = [defect, *self._defects[: max(self._form.window, 1)]]
        own = np.zeros(np.shape(products))
        for column, each in zip(own.T, self._defects, strict=False):
            column[:] = pores.share * pores.over_domain(defect * each)
        increments[:, 0] = pores.over_domain(increments)
        self.new = self._earlier + increments
        figures = zip(
            residuals, np.sqrt(own[:, 0]).tolist(), increments[:, 0].tolist(), strict=True
        )
        completed = [each._replace(mean_defect=d, mean_increment=i) for each, d, i in figures]
        return completed, (own + products).tolist()

    def accelerate(self, weights: Sequence[float]) -> None:
        newest, *others = self._offsets
        mixed = newest + sum(w * (each - newest) for w, each in zip(weights, others, strict=False))
        self._offsets = [mixed, *self._offsets[: self._form.window]]

    def accept(self, state: np.ndarray, z: np.ndarray, shifts: Sequence[float]) -> None:
        """Clear the solid of what the division has left there, and give each pore its mean."""
        assert self._saved.pore_means is not None
        self._saved.pore_means = np.array([self.new, *self._saved.pore_means[:ORDER]])
        adding, replacing = self._maps
        _set(replacing, OFFSET, self.new)
        replacing(state, state)
        # Without a force, the history has been made from v, which has the offsets already.
        holds_force = np.array([each is not Held.NOTHING for each in self._form.held])[:, None]
        defect, shift = self._defects[0], np.array(shifts)[:, None]
        offsets = holds_force * (self._offsets[0] + self._relaxations * defect)
        offsets -= shift * self._kept_out
        offsets[:, :1] = shift * self.new[:, :1]
        _set(adding, OFFSET, offsets)
        adding(z, z)

    def nearest_to_bounds(self) -> tuple[list[float], float]:
        """The fields' new means in the pore that is nearest to a bound, or furthest beyond one.

        The number is how far beyond that is, as a share of a typical value.
        """
        equation, means = self._solution.equation, product(self._form.basis.matrix, self.new[:, 1:])
        solvents = [each.fractions[-1].of(means) for each in self._form.simplices if each.is_shared]
        low, high = np.transpose(equation.bounds)[..., None]
        amounts = np.array([*means, *solvents])
        sizes = np.where(np.isfinite(high - low), high - low, np.abs(amounts).max(axis=1)[:, None])
        beyond = (np.maximum(low - amounts, amounts - high) / np.maximum(sizes, UNDERFLOW)).max(
            axis=0
        )
        return means[:, beyond.argmax()].tolist(), float(beyond.max())

    @cached_property
    def _maps(self) -> tuple[Map, Map]:
        adding, replacing = (Map(each, self._solution) for each in self._refills)
        return adding, replacing

    def _filled(self, means: Numbers) -> Numbers:
        means[:, 0] = self._pores.over_domain(means)
        return means

    def _extrapolated(self, weights: Sequence[float]) -> Numbers:
        assert self._saved.pore_means is not None
        newest, *others = self._saved.pore_means
        return newest + sum(w * (each - newest) for w, each in zip(weights, others, strict=False))

    def _divided(self, residual: Numbers, jacobian: Numbers | None) -> Numbers:
        """By 1 + P at k = 0, and with the sources' mean Jacobian if they have one."""
        solution, gamma = self._solution, self._gamma
        weights, stiffnesses = np.transpose(
            [solution.linear_part(a, 0.0) for a in range(solution.count)]
        )[..., None]
        diagonal = 1 + gamma * weights * (stiffnesses + self._penalties)
        if jacobian is None:
            return residual / diagonal
        inverse = solution.layout.comm.bcast(
            np.linalg.inv(np.diagflat(diagonal) - gamma * jacobian)
        )
        return (inverse[:, :, None] * residual).sum(axis=1)


def _set(plan: Map, kind: Expression, values: Numbers) -> None:
    plan.passes.set_per_pore(each_of(kind, len(values)), values)

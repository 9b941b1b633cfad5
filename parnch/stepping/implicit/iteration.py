"""Solving the equation of one implicit step, at one evaluation of the rate for each iterate."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Visit
from parnch.grid.exact_sums import ExactSums
from parnch.stepping.implicit import updates
from parnch.stepping.implicit.coefficients import Formula
from parnch.stepping.implicit.updates import Combination, Residual, StepError
from parnch.stepping.solution import Solution
from parnch.vector import Memory, Real, Routine

MOST_ITERATIONS = 40
OVER_RELAXATION = 1.6
_RELAXATIONS = 0.5, 8.0  # These are the least and the largest ω, where it varies.
_INDEPENDENT = 1e-8  # A difference of defects that is parallel to another within this is left out.


class Verdict(Enum):
    """What a residual says about an iterate."""

    GO_ON = auto()
    WOULD_DO = auto()  # It is taken if the iterations run out.
    SOLVED = auto()


class Problem(NamedTuple):
    """One step's equation, and where its iteration starts."""

    formula: Formula
    time: float
    ratio: float  # This is the step over the one before it, or zero.
    penalty: float  # ρ
    shifts: tuple[float, float]  # These are the σ of the history, and this step's.


class Outcome(NamedTuple):
    """The last iterate's figures, which are the same on every rank."""

    residual: Residual
    lowest: float
    highest: float
    concavity: float
    error: StepError | None = None  # There is none if the iteration failed.

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(self.residual) + self.lowest + self.highest)


class Iteration:
    """Douglas-Rachford splitting, with Anderson's acceleration over the earlier iterates.

    If none are kept, the relaxation ω follows the rule of Barzilai and Borwein instead. `iterates`
    and `defects` hold the newest first, and are free between steps. After a success, the first
    iterate is the new z and the first defect the new û.
    """

    def __init__(
        self, solution: Solution, counts: tuple[int, int], state: np.ndarray, *, keeps_mu: bool
    ) -> None:
        """There are `counts` iterates and defects. The array `state` becomes the first defect."""
        self._solution, self._keeps_mu, layout = solution, keeps_mu, solution.layout
        self.iterates = [layout.new_field() for _ in range(counts[0])]
        self.defects = [state, *(layout.new_field() for _ in range(counts[1] - 1))]
        products = updates.product_count(len(self.defects))
        self._sums = ExactSums(layout, len(Residual._fields) + products)
        self._error_sums = ExactSums(layout, len(StepError._fields))
        self._visits: dict[Callable[..., Routine], Visit] = {}
        self.evaluations = 0

    def solve(
        self, problem: Problem, states: Sequence[np.ndarray], judge: Callable[[Residual], Verdict]
    ) -> Outcome:
        """`states` are the earlier û, the newest first. Collective."""
        iterates, defects, formula = self.iterates, self.defects, problem.formula
        window, omega, omega_before = len(iterates) - 1, OVER_RELAXATION, OVER_RELAXATION
        # A higher extrapolation would magnify what the last iteration left, from step to step.
        self._visit(
            updates.predict,
            [self._solution.history, *states],
            states=_combination(states, [-problem.ratio]),
            history=self._solution.history,
            iterate=iterates[0],
            shifts=problem.shifts,
            penalty=problem.penalty,
            keeps_mu=self._keeps_mu,
        )
        for count in range(MOST_ITERATIONS):
            relaxation = Real.given(omega * problem.penalty)
            outcome, products = self._measure(problem, states, relaxation)
            verdict = judge(outcome.residual) if outcome.is_finite else Verdict.GO_ON
            is_last = count == MOST_ITERATIONS - 1 or not outcome.is_finite
            if verdict is Verdict.SOLVED or is_last:
                break
            weights = anderson_weights(products, min(count, len(defects)))
            if not window:
                omega, omega_before, weights = _best_relaxation(omega_before, weights), omega, []
            # An array that is not used yet may hold anything, even NaN, so the newest stands in.
            used = [*iterates[: len(weights) + 1], *[iterates[0]] * window]
            weights += [0.0] * (window - len(weights))
            self._visit(
                updates.accelerate, used, iterates=_combination(used, weights), result=iterates[-1]
            )
            iterates.insert(0, iterates.pop())
        if verdict is Verdict.GO_ON:
            return outcome
        self._visit(
            updates.conclude,
            states,
            states=_combination(states, formula.extrapolation),
            iterate=iterates[0],
            defect=defects[0],
            relaxation=relaxation,
            tiny=Real.given(self._solution.tiny),
            sums=self._error_sums.argument,
        )
        return outcome._replace(error=StepError(*self._error_sums.totals()))

    def _measure(
        self, problem: Problem, states: Sequence[np.ndarray], relaxation: Real
    ) -> tuple[Outcome, list[float]]:
        """Evaluate the iterate that has just been sent."""
        passes, iterate = self._solution.passes, self.iterates[0]
        passes.run(iterate, problem.time)
        self.evaluations += 1
        self._visit(
            updates.measure,
            [iterate, *states],
            states=_combination(states, problem.formula.weights),
            iterate=iterate,
            defects=tuple(self.defects),
            gamma=problem.formula.gamma,
            penalty=problem.penalty,
            relaxation=relaxation,
            sums=self._sums.argument,
        )
        self.defects.insert(0, self.defects.pop())
        _, lowest, highest = passes.summary.tolist()
        *sums, depth, top, concavity = self._sums.totals([-lowest, highest, passes.maxima[0]])
        count = len(Residual._fields)
        return Outcome(Residual(*sums[:count]), -depth, top, concavity), sums[count:]

    def _visit(
        self, update: Callable[..., Routine], read: Sequence[np.ndarray], **arguments: object
    ) -> None:
        """Do an update. The arrays take turns in their roles, so they are bound each time."""
        solution = self._solution
        if update not in self._visits:
            first, *_, last = solution.equation.form.plan.passes
            sends = update in (updates.predict, updates.accelerate)
            work = update(solution.layout.dtype, equation=solution.code, **arguments)
            self._visits[update] = Visit(work, last.takes * (not sends), first.sends * sends)
        visit = self._visits[update]
        visit.work.set(**arguments)
        visit.will_read(*read[:3])
        solution.engine.visit_modes(visit)


def anderson_weights(products: Sequence[float], count: int) -> list[float]:
    """The c that makes d − Σ cᵢaᵢ least, for the first `count` differences of `updates.measure`.

    There are at most two. Plain Python arithmetic gives the same bits on every rank.
    """
    if not count or not 0 < products[1] < math.inf:
        return []
    alone = products[0] / products[1]
    if count == 1:
        return [alone]
    along = products[3] / products[1]
    across = products[4] - along * products[3]
    if not across > _INDEPENDENT * products[4]:
        return [alone]
    second = (products[2] - along * products[0]) / across
    return [alone - along * second, second]


def _best_relaxation(relaxation: float, weights: Sequence[float]) -> float:
    """The ω that would have left the least defect after a move, given Anderson's weight for it."""
    if not (weights and weights[0] < 1):
        return OVER_RELAXATION
    return min(max(relaxation * (1 - weights[0]), _RELAXATIONS[0]), _RELAXATIONS[1])


def _combination(arrays: Sequence[np.ndarray], weights: Sequence[float]) -> Combination:
    return Combination(
        tuple(map(Memory.given, arrays[: len(weights) + 1])), tuple(map(Real.given, weights))
    )

"""Solving the equation of one implicit step, at one evaluation of the rate for each iterate."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Update
from parnch.execution.ranges import Ranges, as_maxima, from_maxima, largest_size, ranges_of
from parnch.grid.exact_sums import ExactSums
from parnch.planning.implicit import Held, ImplicitEquation
from parnch.stepping.bdf import updates
from parnch.stepping.bdf.coefficients import BackwardDifference
from parnch.stepping.bdf.updates import Combination, Residual, StepError
from parnch.stepping.solution import Solution
from parnch.vector import Memory, Real, Routine

MOST_ITERATIONS = 40
OVER_RELAXATION = 1.6
_RELAXATIONS = 0.5, 8.0  # These are the least and the largest ω, where it varies.
_EVEN_MOBILITY = 3  # Up to this ratio of its extremes, a mobility counts as even.
_INDEPENDENT = 1e-8  # A difference of defects that is parallel to another within this is left out.


class Verdict(IntEnum):
    """What a residual says about an iterate, from the worst to the best."""

    GO_ON = auto()
    WOULD_DO = auto()  # It is taken if the iterations run out.
    SOLVED = auto()


class StepEquation(NamedTuple):
    """One step's equation, and where its iteration starts."""

    formula: BackwardDifference
    time: float
    ratio: float  # This is the step over the one before it, or zero.
    penalties: list[float]  # Each component has its ρ,
    shifts: list[tuple[float, float]]  # and the σ of its history with that of this step.


class Iterate(NamedTuple):
    """The last iterate's figures, which are the same on every rank."""

    residuals: list[Residual]
    ranges: Ranges
    concavities: list[float]
    errors: list[StepError] | None = None  # There are none if the iteration failed.

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(map(sum, self.residuals)) + sum(map(sum, self.ranges)))

    @property
    def peak(self) -> float:
        return largest_size(self.ranges)


class Iteration:
    """Douglas-Rachford splitting, with Anderson's acceleration over the earlier iterates.

    If none are kept, the relaxation ω follows the rule of Barzilai and Borwein instead. `iterates`
    and `defects` hold the newest first, and are free between steps. After a success, the first
    iterate is the new z and the first defect the new û.
    """

    def __init__(self, solution: Solution, form: ImplicitEquation, state: np.ndarray) -> None:
        """The array `state` becomes the first defect."""
        self._solution, self._held, counts = solution, form.held, form.iteration_arrays
        is_even = solution.equation.mobility_contrast <= _EVEN_MOBILITY
        self._keeps_mu = [is_even and each is Held.WHOLE_FORCE for each in form.held]
        self.iterates = [solution.new_fields() for _ in range(counts[0])]
        self.defects = [state, *(solution.new_fields() for _ in range(counts[1] - 1))]
        width = len(Residual._fields) + updates.product_count(len(self.defects))
        self._sums = ExactSums(solution.layout, solution.count, width)
        self._error_sums = ExactSums(solution.layout, solution.count, len(StepError._fields))
        self._weights = solution.equation.weights(range(solution.count))
        self._updates: dict[Callable[..., Routine], Update] = {}
        self.evaluations = 0

    def solve(
        self,
        problem: StepEquation,
        states: Sequence[np.ndarray],
        judge: Callable[[Iterate], Verdict],
    ) -> Iterate:
        """`states` are the earlier û, the newest first. Collective."""
        iterates, defects = self.iterates, self.defects
        window, omega, omega_before = len(iterates) - 1, OVER_RELAXATION, OVER_RELAXATION
        self._predict(problem, states)
        for count in range(MOST_ITERATIONS):
            # A component whose z holds no force has nothing to split, and is not over-relaxed.
            relaxations = [
                penalty if held is Held.NOTHING else penalty * omega
                for held, penalty in zip(self._held, problem.penalties, strict=True)
            ]
            outcome, products = self._measure(problem, states, relaxations)
            verdict = judge(outcome) if outcome.is_finite else Verdict.GO_ON
            is_last = count == MOST_ITERATIONS - 1 or not outcome.is_finite
            if verdict is Verdict.SOLVED or is_last:
                break
            weights = anderson_weights(products, min(count, len(defects)))
            if not window:
                omega, omega_before, weights = _best_relaxation(omega_before, weights), omega, []
            self._accelerate(weights)
        if verdict is Verdict.GO_ON:
            return outcome
        return outcome._replace(errors=self._conclude(problem, states, relaxations))

    def _predict(self, problem: StepEquation, states: Sequence[np.ndarray]) -> None:
        """A higher extrapolation would magnify what the last iteration left, from step to step."""
        history, iterate = self._solution.history, self.iterates[0]
        self._visit(
            updates.predict,
            iterate,
            history,
            lambda a: {
                "states": _combination(states, a, [-problem.ratio]),
                "history": history[a],
                "iterate": iterate[a],
                "shifts": problem.shifts[a],
                "penalty": problem.penalties[a],
                "keeps_mu": self._keeps_mu[a],
            },
        )

    def _measure(
        self, problem: StepEquation, states: Sequence[np.ndarray], relaxations: list[float]
    ) -> tuple[Iterate, list[float]]:
        """Evaluate the iterate that has just been sent."""
        passes, iterate = self._solution.passes, self.iterates[0]
        passes.run(iterate, problem.time)
        self.evaluations += 1
        self._visit(
            updates.measure,
            iterate,
            iterate,
            lambda a: {
                "states": _combination(states, a, problem.formula.weights),
                "iterate": iterate[a],
                "defects": tuple(each[a] for each in self.defects),
                "gamma": problem.formula.gamma,
                "penalty": problem.penalties[a],
                "relaxation": relaxations[a],
                "sums": self._sums.row(a),
            },
        )
        self.defects.insert(0, self.defects.pop())
        count, size = self._solution.count, len(Residual._fields)
        ends = as_maxima(ranges_of(passes.summary.tolist())[:count])
        rows, (ends, concavities) = self._sums.totals(ends, passes.maxima.tolist())
        products = [
            sum(weight * total for weight, total in zip(self._weights, column, strict=True))
            for column in zip(*(row[size:] for row in rows), strict=True)
        ]
        residuals = [Residual(*row[:size]) for row in rows]
        return Iterate(residuals, from_maxima(ends), concavities), products

    def _accelerate(self, weights: list[float]) -> None:
        iterates, window = self.iterates, len(self.iterates) - 1
        # An array that is not used yet may hold anything, even NaN, so the newest stands in.
        used = [*iterates[: len(weights) + 1], *[iterates[0]] * window]
        weights = weights + [0.0] * (window - len(weights))
        self._visit(
            updates.accelerate,
            iterates[-1],
            iterates[-1],
            lambda a: {"iterates": _combination(used, a, weights), "result": iterates[-1][a]},
        )
        iterates.insert(0, iterates.pop())

    def _conclude(
        self, problem: StepEquation, states: Sequence[np.ndarray], relaxations: list[float]
    ) -> list[StepError]:
        iterate = self.iterates[0]
        self._visit(
            updates.conclude,
            iterate,
            iterate,
            lambda a: {
                "states": _combination(states, a, problem.formula.extrapolation),
                "iterate": iterate[a],
                "defect": self.defects[0][a],
                "relaxation": relaxations[a],
                "tiny": self._solution.tiny[a],
                "sums": self._error_sums.row(a),
            },
        )
        return [StepError(*row) for row in self._error_sums.totals()[0]]

    def _visit(
        self,
        work: Callable[..., Routine],
        iterate: np.ndarray,
        read: np.ndarray,
        arguments: Callable[[int], dict[str, object]],
    ) -> None:
        """Do an update that sends an iterate, or takes what it gave.

        The arrays take turns in their roles, so each component's `arguments` are bound each time.
        The engine fetches the array that is `read`.
        """
        solution, components = self._solution, self._solution.components
        if work not in self._updates:
            routines = [
                work(solution.layout.vectors, equation=code, **arguments(a))
                for a, code in enumerate(components.codes)
            ]
            sends = work in (updates.predict, updates.accelerate)
            self._updates[work] = components.update(routines, takes=not sends, sends=sends)
        update = self._updates[work]
        for a, each in enumerate(update.routines):
            each.set(**arguments(a))
        update.moves(iterate, iterate)
        update.visit.will_read(read)
        solution.engine.visit_modes(update.visit)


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


def _combination(
    arrays: Sequence[np.ndarray], component: int, weights: Sequence[float]
) -> Combination:
    used = (Memory.given(each[component]) for each in arrays[: len(weights) + 1])
    return Combination(tuple(used), tuple(map(Real.given, weights)))

"""Solving the equation of one implicit step, at one evaluation of the rate for each iterate."""

import math
import sys
from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from operator import mul
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parnch.execution.ranges import (
    Ranges,
    as_maxima,
    from_maxima,
    largest_size,
    ranges_of,
)
from parnch.expressions.quantities import ROOT_ERROR
from parnch.planning.implicit import Held, ImplicitEquation
from parnch.planning.plan import Result
from parnch.stepping.bdf.anderson import Anderson
from parnch.stepping.bdf.coefficients import BackwardDifference
from parnch.stepping.bdf.updates import Residual, StepError
from parnch.stepping.bdf.visits import Prediction, Visits
from parnch.stepping.solution import Solution

if TYPE_CHECKING:
    from parnch.stepping.bdf.pores import PoreMeans

ENOUGH_ITERATIONS = 40  # From so many on, an iterate that would do is taken.
OVER_RELAXATION = 1.6
_OF_DEFECT, _MOST_ROOT_ERROR = 1e-3, 1e-6  # The search for v may leave this share of d, up to that.
_CLEAR = 10  # A defect's square stands out if it is so many times that of its round-off.
_RELAXATIONS = 0.5, 8.0  # These are the least and the largest ω, where it varies.


class Verdict(IntEnum):
    """What a residual says about an iterate, from the worst to the best."""

    GO_ON = auto()
    WOULD_DO = auto()  # It is taken if the iterations go on for long.
    SOLVED = auto()


class StepEquation(NamedTuple):
    """One step's equation, and where its iteration starts."""

    formula: BackwardDifference
    time: float
    penalties: list[float]  # Each component has its ρ,
    shifts: list[float]  # and its σ.
    most_iterations: int


class Iterate(NamedTuple):
    """The last iterate's figures, which are the same on every rank."""

    residuals: list[Residual]
    ranges: Ranges
    concavities: list[float]
    contrast: float  # By so much d may understate the error; see `reactions`.
    magnification: float  # By so much it may overstate the round-off; see `pores`.
    number: int  # It took so many evaluations.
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

    The defects are compared with the weight 1 + P, in which the iteration for a diffusion is
    symmetric whatever its coefficient. But that also magnifies the round-off in the short waves.
    Once this would hide the long ones, the acceleration starts again without the weight.
    """

    def __init__(
        self,
        solution: Solution,
        form: ImplicitEquation,
        state: np.ndarray,
        pores: "PoreMeans | None",
    ) -> None:
        """The array `state` becomes the first defect. A mask's `pores` iterate alongside."""
        self._pores = pores
        self._solution, self._held, counts = solution, form.held, form.iteration_arrays
        self.iterates = [solution.new_fields() for _ in range(counts[0])]
        self.defects = [state, *(solution.new_fields() for _ in range(counts[1] - 1))]
        self._visits = Visits(solution, form)
        self._weights = solution.equation.weights(range(solution.count))
        self._shortest_wave = self._of_shortest_wave()
        self.evaluations = 0

    def solve(
        self,
        problem: StepEquation,
        prediction: Prediction,
        states: Sequence[np.ndarray],
        judge: Callable[[Iterate], Verdict],
    ) -> Iterate:
        """`states` are the earlier û, the newest first. Collective."""
        iterates, defects, visits = self.iterates, self.defects, self._visits
        anderson, omega, omega_before = Anderson(len(defects)), OVER_RELAXATION, OVER_RELAXATION
        if levels := self._solution.equation.form.levels:
            # The prediction may not see those of the last step, since no checkpoint has them.
            self._solution.use_levels(dict.fromkeys(levels, 0.0))
        visits.begin_step(states, problem.formula, problem.penalties, problem.shifts)
        visits.predict(prediction, iterates[0])
        if self._pores:
            self._pores.begin_step(problem.formula, problem.penalties)
        emphasis, root_error = 1.0, 0.0  # The first search starts afresh, as after a resume.
        for count in range(1, problem.most_iterations + 1):
            # A component whose z holds no force has nothing to split, and is not over-relaxed.
            relaxations = [
                penalty if held is Held.NOTHING else penalty * omega
                for held, penalty in zip(self._held, problem.penalties, strict=True)
            ]
            self._solution.passes.set_numbers({ROOT_ERROR.value: root_error})
            outcome, products = self._evaluate(problem, relaxations, emphasis, count)
            verdict = judge(outcome) if outcome.is_finite else Verdict.GO_ON
            is_last = count == problem.most_iterations or not outcome.is_finite
            wanted = Verdict.SOLVED if count < ENOUGH_ITERATIONS else Verdict.WOULD_DO
            if is_last or verdict >= wanted:
                break
            weights, root_error = anderson.weights(products), self._root_error_after(outcome)
            if emphasis and products[0] < _CLEAR * self._noise(problem, outcome):
                anderson, emphasis, weights = Anderson(len(defects)), 0.0, []
            if len(iterates) == 1:
                omega, omega_before, weights = _best_relaxation(omega_before, weights), omega, []
            visits.accelerate(iterates, weights)
            iterates.insert(0, iterates.pop())
            if self._pores:
                self._pores.accelerate(weights)
        if verdict is Verdict.GO_ON:
            return outcome
        return outcome._replace(errors=visits.conclude(iterates[0], defects[0]))

    def _of_shortest_wave(self) -> list[tuple[float, float]]:
        k2 = self._solution.modes.grid.largest_k2
        return [self._solution.linear_part(a, k2) for a in range(self._solution.count)]

    def _follow_levels(self) -> None:
        """Divide by the coefficients that the first iterate of a step has. Collective."""
        solution = self._solution
        largest = solution.overall_maxima()[Result.LEVEL].values()
        levels = (each if 0 < each < math.inf else 0.0 for each in largest)
        solution.use_levels(dict(zip(solution.equation.form.levels, levels, strict=True)))
        self._shortest_wave = self._of_shortest_wave()

    def _noise(self, problem: StepEquation, iterate: Iterate) -> float:
        """What round-off may add to the product of a defect with itself, with the weight 1 + P."""
        total = 0.0
        for a, (weight, stiffness) in enumerate(self._shortest_wave):
            stiffness += self._solution.equation.scales[a].symbols[1] + problem.penalties[a]
            damping = problem.formula.gamma * weight * stiffness
            square = iterate.residuals[a].iterate / problem.shifts[a] ** 2
            total += self._weights[a] * (1 + damping) * square
        return total * self._solution.round_off**2

    def _root_error_after(self, iterate: Iterate) -> float:
        """No residual shows what the search for v leaves, so that has to be far below d."""
        pairs = zip(iterate.residuals, self._solution.equation.scales, strict=True)
        least = min(math.sqrt(residual.primal) / each.size for residual, each in pairs)
        return min(max(_OF_DEFECT * least, sys.float_info.min), _MOST_ROOT_ERROR)

    def _evaluate(
        self, problem: StepEquation, relaxations: list[float], emphasis: float, number: int
    ) -> tuple[Iterate, list[float]]:
        """That of the iterate which has just been sent, and the products of its defect."""
        passes, visits, count = self._solution.passes, self._visits, self._solution.count
        if self._pores:
            self._pores.send()
        passes.run(self.iterates[0], problem.time)
        self.evaluations += 1
        if self._solution.levels and number == 1:
            self._follow_levels()
        if visits.reactions and number == 1:
            visits.reactions.linearise(problem.formula.gamma)
        visits.measure(self.iterates[0], self.defects, relaxations, emphasis)
        self.defects.insert(0, self.defects.pop())
        ends = as_maxima(ranges_of(passes.summary.tolist())[:count])
        rows, (ends, maxima) = visits.sums.totals(ends, passes.maxima.tolist())
        largest, size = passes.by_kind(maxima), len(Residual._fields)
        residuals, each = [Residual(*row[:size]) for row in rows], [row[size:] for row in rows]
        if self._pores:
            jacobian = visits.reactions.jacobian if visits.reactions else None
            residuals, each = self._pores.measure(residuals, each, relaxations, jacobian)
        products = [sum(map(mul, self._weights, column)) for column in zip(*each, strict=True)]
        iterate = Iterate(
            residuals,
            from_maxima(ends),
            list(largest[Result.CURVATURE].values()),
            visits.reactions.contrast(largest[Result.GROWTH]) if visits.reactions else 1.0,
            self._pores.magnification if self._pores else 1.0,
            number,
        )
        return iterate, products


def _best_relaxation(relaxation: float, weights: Sequence[float]) -> float:
    """The ω that would have left the least defect after a move, given Anderson's weight for it."""
    if not (weights and weights[0] < 1):
        return OVER_RELAXATION
    return min(max(relaxation * (1 - weights[0]), _RELAXATIONS[0]), _RELAXATIONS[1])

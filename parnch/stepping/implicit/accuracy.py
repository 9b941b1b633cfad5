"""How well an implicit step's equation has been solved, and how good that step is."""

import math
from typing import NamedTuple

from parnch.planning.implicit import ImplicitEquation
from parnch.stepping.clock import Past
from parnch.stepping.implicit.coefficients import Formula, beyond_newest
from parnch.stepping.implicit.iteration import Problem, Verdict
from parnch.stepping.implicit.updates import Residual, StepError
from parnch.stepping.solution import Solution

RESIDUAL = 0.1  # This is the share of the tolerance that may stay unsolved.
_ALONG = 0.1  # Of the false force that is allowed, this share may lie along the motion.
_CARRIED_OVER = 4  # An extrapolation magnifies what stayed unsolved by about so much.
ROUND_OFF = 4  # In units of the last place of u, a residual below this is noise,
ESTIMATE_ROUND_OFF = 8  # and so is an error estimate below so many times that.
_AT_REST = 1000  # A hard equation can magnify the noise so much, in a field that is at rest.


class Tolerances(NamedTuple):
    """The errors, as shares of the field's variation, for which a step's equation is solved."""

    wanted: float
    enough: float  # This will do, should the iterations run out.
    motion: float  # This share of the step's motion may stay unsolved.
    least_scale: float = 0.0  # A variation that is smaller counts as this.
    is_last_resort: bool = False  # Whether the whole tolerance may then stay unsolved.


class Accuracy:
    """It judges by sums that all ranks share, so they agree without a message."""

    def __init__(self, solution: Solution, form: ImplicitEquation, past: Past) -> None:
        self._solution, self._form, self._past = solution, form, past
        self._caution = solution.equation.caution if form.solves_for_slope else 1.0
        least_k = 2 * math.pi / max(solution.modes.grid.mirrored.size)
        self._least_weight = solution.linear_part(least_k**2)[0]

    def judge(
        self, problem: Problem, step: float, tolerances: Tolerances, residual: Residual
    ) -> Verdict:
        """The residual is d + P·d. The first part is an error in u, and the second a false force.

        Its part along the step's motion, over that motion, is the share of the time that is lost.
        """
        primal, mean_defect = math.sqrt(residual.primal), abs(residual.mean_defect)
        noise = self._noise(residual, problem.shifts[1])
        if max(primal, mean_defect) <= noise:
            return Verdict.SOLVED
        mean = self.mean_after(problem.formula, residual)
        scale, mean_scale = self._scales(residual, mean, tolerances.least_scale)
        error = max(
            _beyond(primal, noise) / scale, _beyond(mean_defect, noise) / max(mean_scale, scale)
        )
        motion = math.sqrt(residual.motion) * problem.formula.gamma / step
        allowed, false_force = RESIDUAL / self._caution, math.sqrt(residual.dual) * self._caution
        if error > allowed * tolerances.enough or false_force > tolerances.motion * motion:
            is_jitter = math.sqrt(residual.motion) <= _CARRIED_OVER * self._jitter(residual)
            is_jitter |= max(primal, mean_defect) <= ESTIMATE_ROUND_OFF * noise
            share = 1 if tolerances.is_last_resort else RESIDUAL * is_jitter
            return Verdict.WOULD_DO if error <= share * tolerances.enough else Verdict.GO_ON
        lost = abs(residual.dual_along) * step / problem.formula.gamma
        keeps_time = lost <= _ALONG * tolerances.motion * residual.motion
        is_solved = keeps_time and error <= allowed * tolerances.wanted
        return Verdict.SOLVED if is_solved else Verdict.WOULD_DO

    def estimate(
        self,
        problem: Problem,
        tolerances: Tolerances,
        residual: Residual,
        estimate: StepError,
        mean: float,
    ) -> tuple[float, float]:
        """A solved step's error as a share of the field's variation, and its drift."""
        past, formula = self._past, problem.formula
        round_off = self._noise(residual, problem.shifts[1])
        noise = ESTIMATE_ROUND_OFF * round_off
        scale, mean_scale = self._scales(residual, mean, tolerances.least_scale)
        distance = math.sqrt(estimate.square)
        mean_distance = abs(mean - past.means[0] - beyond_newest(formula.extrapolation, past.means))
        if not past.steps:  # The estimate is then the whole move, and so is the mean's range.
            mean_scale = max(mean_scale, scale)
        error = max(_beyond(distance, noise) / scale, _beyond(mean_distance, noise) / mean_scale)
        drift, constant = 0.0, formula.error_constant
        at_rest = min(_AT_REST * round_off, RESIDUAL * tolerances.enough * scale)
        if past.steps and residual.motion and max(distance, mean_distance) > max(noise, at_rest):
            drift = _drift(estimate, residual, constant, self._jitter(residual))
        return constant * error, drift

    def _jitter(self, residual: Residual) -> float:
        """The motion that the iteration itself can cause, in a field that is at rest on its bounds.

        The few points that are free then carry the whole of what is left unsolved in the mean.
        """
        defect = max(abs(residual.mean_defect), self._past.mean_defect)
        return self._form.is_bounded * defect / math.sqrt(self._least_weight)

    def _noise(self, residual: Residual, shift: float) -> float:
        """The round-off of v. A force that has a large constant part adds to it."""
        level = max(self._past.largest, math.sqrt(residual.iterate) / shift)
        return ROUND_OFF * self._solution.round_off * level

    def _scales(self, residual: Residual, mean: float, least: float) -> tuple[float, float]:
        """The variation of the field, and that of its mean over the run."""
        scale = max(math.sqrt(residual.variance), least, self._solution.tiny)
        covered = max(mean, *self._past.mean_span) - min(mean, *self._past.mean_span)
        return scale, max(covered, least, scale if self._form.mean_relaxes else self._solution.tiny)

    def mean_after(self, formula: Formula, residual: Residual) -> float:
        """It is kept in double precision, which takes increments that a single one would lose."""
        means = self._past.means
        return means[0] + (beyond_newest(formula.weights, means) + residual.mean_increment)


def _drift(error: StepError, residual: Residual, constant: float, jitter: float) -> float:
    """The share of its own motion by which a step runs ahead or falls behind.

    An error across the motion, as when a point meets a bound, loses no time, and counts only by its
    square. What the iterations left unsolved does not count, since no shorter step would mend it.
    """
    motion = math.sqrt(residual.motion)
    unsolved = _CARRIED_OVER * (math.sqrt(residual.slow_primal) + jitter)
    along = constant * _beyond(abs(error.along) / motion, unsolved) / motion
    whole = constant * _beyond(math.sqrt(error.motion), unsolved) / motion
    return max(along, whole**2)


def _beyond(size: float, noise: float) -> float:
    return max(size - noise, 0.0)

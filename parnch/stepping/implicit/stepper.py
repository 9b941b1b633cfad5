"""The states of the implicit scheme, and one step from them."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.engines.engine import Engine
from parnch.errors import InputError
from parnch.expressions.quantities import Setting
from parnch.grid.modes import Modes
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Space
from parnch.stepping.clock import Past
from parnch.stepping.implicit.coefficients import ORDER, Formula, beyond_newest, formula_for
from parnch.stepping.implicit.iteration import Iteration, Outcome, Problem, Verdict
from parnch.stepping.implicit.observation import Map, Observation
from parnch.stepping.implicit.updates import Residual, StepError
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution

PENALTY = 3.0  # ρ is so many times F'' at the barrier,
_SHORT_STEP = 2.0  # plus so many times the least 1/(γ·weight), which matters in a short step.
_BEST_P, _MOST_BALANCE = 1.5, 1e4
RESIDUAL = 0.1  # This is the share of the tolerance that may stay unsolved.
_ALONG = 0.1  # Of the false force that is allowed, this share may lie along the motion.
_CARRIED_OVER = 4  # An extrapolation magnifies what stayed unsolved by about so much.
_EVEN_MOBILITY = 3  # Up to this ratio of its extremes, the iteration treats a mobility as even.
ROUND_OFF = 4  # In units of the last place of u, a residual below this is noise,
_ESTIMATE_ROUND_OFF = 8  # and so is an error estimate below so many times that.
_AT_REST = 1000  # A hard equation can magnify the noise so much, in a field that is at rest.


class Tolerances(NamedTuple):
    """The errors, as shares of the field's variation, for which a step's equation is solved."""

    wanted: float
    enough: float  # This will do, should the iterations run out.
    motion: float  # This share of the step's motion may stay unsolved.
    least_scale: float = 0.0  # A variation that is smaller counts as this.
    is_last_resort: bool = False  # Whether the whole tolerance may then stay unsolved.


class Attempt(NamedTuple):
    """A step that has been tried. Its errors are infinite if its iteration failed."""

    step: float
    order: int
    outcome: Outcome
    mean: float
    shift: float
    error: float = math.inf  # This is a share of the field's variation,
    drift: float = math.inf  # and this one of the step's own motion.


class ImplicitStepper(Solution):
    """Holds the last four û, and the newest ẑ in `history`. Every method is collective.

    Nothing is in flight between steps. `past` is the clock's.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, state: np.ndarray, past: Past
    ) -> None:
        super().__init__(engine, modes, equation)
        assert isinstance(equation.form, ImplicitEquation)
        self.form, self.past, self.needs_clock = equation.form, past, True
        self._states = [self.layout.new_field() for _ in range(ORDER + 1)]
        keeps_mu = self.form.solves_for_slope and equation.mobility_contrast <= _EVEN_MOBILITY
        self._caution = equation.caution if self.form.solves_for_slope else 1.0
        self._iteration = Iteration(self, self.form.window, keeps_mu=keeps_mu)
        self._iteration.defects[0] = state
        self._observation = Observation(self.form, self)
        self._is_observed = False
        self._given_mean: float | None = None
        self._symbols = modes.extremes(equation.kernel_symbol)
        self._largest_weight = self.linear_part(modes.grid.largest_k2)[0]
        self._least_weight = self.linear_part((2 * math.pi / max(modes.grid.mirrored.size)) ** 2)[0]

    @property
    def state(self) -> np.ndarray:
        return self._iteration.defects[0]

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.state, self.history, *self._states]

    @property
    def pairs(self) -> int:
        transforms = self._iteration.evaluations * sum(map(self.form.plan.transforms, Space))
        return (transforms + self._observation.transforms) // 2

    def local_mean(self) -> float:
        return self.past.means[0] if self.layout.holds_mean else 0.0

    def adopt_state(self, mean: float | None = None) -> None:
        self._given_mean, self._is_observed = mean, False

    def prime(self) -> None:
        if not self.past.means:
            self._start()
        self.observe()

    def observe(self) -> None:
        if self._is_observed:
            return
        past, observation = self.past, self._observation
        if self.form.is_bounded:
            observation.within_bounds(self.history, past.shift, past.means[0], self.state)
        else:
            observation(self._states[0], self.state)
        self.summary[:], self._is_observed = observation.passes.summary, True

    def forget_steps(self) -> None:
        """Start again from the first order, as after a jump in a formula."""
        self.past.steps, self.past.means = (), self.past.means[:1]

    def attempt(self, step: float, time: float, tolerances: Tolerances) -> Attempt:
        """Solve for a step that leads to `time`. Nothing changes until it is accepted."""
        past, formula = self.past, formula_for(step, self.past.steps)
        for_short_step = _SHORT_STEP / (formula.gamma * self._largest_weight)
        past.balance = min(past.balance, _MOST_BALANCE + self._symbols[1] / for_short_step)
        penalty = self._penalty() + past.balance * for_short_step
        shift, self._is_observed = penalty + past.concavity, False
        self.passes.set_numbers({Setting.SHIFT: shift})
        # To extrapolate a motion that is only noise would keep it alive in a field at rest.
        ratio = step / past.steps[0] if past.steps and past.is_smooth else 0.0
        problem = Problem(formula, time, ratio, penalty, (past.shift, shift))
        judge = partial(self._judge, problem, step, tolerances)
        outcome = self._iteration.solve(problem, self._states, judge)

        residual, mean = outcome.residual, self._mean_after(formula, outcome.residual)
        attempt = Attempt(step, formula.order, outcome, mean, shift)
        if outcome.is_finite and residual.dual and residual.slow_primal:
            past.balance = _rebalanced(
                past.balance, residual, solves_for_slope=self.form.solves_for_slope
            )
        if not outcome.error:
            return attempt
        noise = _ESTIMATE_ROUND_OFF * self._noise(residual, shift)
        scale, mean_scale = self._scales(residual, mean, tolerances.least_scale)
        distance = math.sqrt(outcome.error.square)
        mean_distance = abs(mean - past.means[0] - beyond_newest(formula.extrapolation, past.means))
        if not past.steps:  # The estimate is then the whole move, and so is the mean's range.
            mean_scale = max(mean_scale, scale)
        error = max(_beyond(distance, noise) / scale, _beyond(mean_distance, noise) / mean_scale)
        drift, constant = 0.0, formula.error_constant
        at_rest = min(_AT_REST * self._noise(residual, shift), RESIDUAL * tolerances.enough * scale)
        if past.steps and residual.motion and max(distance, mean_distance) > max(noise, at_rest):
            drift = _drift(outcome.error, residual, constant, self._jitter(residual))
        return attempt._replace(error=constant * error, drift=drift)

    def accept(self, attempt: Attempt, time: float) -> None:
        """Straight after that attempt."""
        past, iteration, outcome = self.past, self._iteration, attempt.outcome
        self._states.insert(0, iteration.defects[0])
        iteration.defects[0] = self._states.pop()
        self.history, iteration.iterates[0] = iteration.iterates[0], self.history
        if self.layout.holds_mean:
            self._states[0].flat[0] = attempt.mean
        past.steps = (attempt.step, *past.steps)[:ORDER]
        past.means = (attempt.mean, *past.means)[: ORDER + 1]
        past.mean_span = min(attempt.mean, *past.mean_span), max(attempt.mean, *past.mean_span)
        past.span = outcome.lowest, outcome.highest
        past.is_smooth = bool(outcome.error and outcome.error.motion <= outcome.residual.motion)
        past.mean_defect = max(abs(outcome.residual.mean_defect), past.mean_defect / 2)
        past.largest = max(past.largest, -outcome.lowest, outcome.highest)
        past.shift, past.error, self.time = attempt.shift, attempt.error, time
        if past.concavity < outcome.concavity < math.inf:
            past.concavity = outcome.concavity

    def fastest(self) -> float:
        """The shortest time scale of the dynamics at the barrier, roughly."""
        return 1 / (self._largest_weight * (self._symbols[1] + self._penalty()))

    def _penalty(self) -> float:
        """Where the kernel's symbol is negative, ρ makes up for that too."""
        curvature = max(self.equation.curvature, self.past.concavity) or self._symbols[1] * 1e-3
        return PENALTY * curvature + max(0.0, -self._symbols[0])

    def _judge(
        self, problem: Problem, step: float, tolerances: Tolerances, residual: Residual
    ) -> Verdict:
        """The residual is d + P·d. The first part is an error in u, and the second a false force.

        Its part along the step's motion, over that motion, is the share of the time that is lost.
        """
        primal, mean_defect = math.sqrt(residual.primal), abs(residual.mean_defect)
        noise = self._noise(residual, problem.shifts[1])
        if max(primal, mean_defect) <= noise:
            return Verdict.SOLVED
        mean = self._mean_after(problem.formula, residual)
        scale, mean_scale = self._scales(residual, mean, tolerances.least_scale)
        error = max(
            _beyond(primal, noise) / scale, _beyond(mean_defect, noise) / max(mean_scale, scale)
        )
        motion = math.sqrt(residual.motion) * problem.formula.gamma / step
        allowed, false_force = RESIDUAL / self._caution, math.sqrt(residual.dual) * self._caution
        if error > allowed * tolerances.enough or false_force > tolerances.motion * motion:
            is_jitter = math.sqrt(residual.motion) <= _CARRIED_OVER * self._jitter(residual)
            is_jitter |= max(primal, mean_defect) <= _ESTIMATE_ROUND_OFF * noise
            share = 1 if tolerances.is_last_resort else RESIDUAL * is_jitter
            return Verdict.WOULD_DO if error <= share * tolerances.enough else Verdict.GO_ON
        lost = abs(residual.dual_along) * step / problem.formula.gamma
        keeps_time = lost <= _ALONG * tolerances.motion * residual.motion
        return (
            Verdict.SOLVED
            if keeps_time and error <= allowed * tolerances.wanted
            else Verdict.WOULD_DO
        )

    def _jitter(self, residual: Residual) -> float:
        """The motion that the iteration itself can cause, in a field that is at rest on its bounds.

        The few points that are free then carry the whole of what is left unsolved in the mean.
        """
        defect = max(abs(residual.mean_defect), self.past.mean_defect)
        return self.form.is_bounded * defect / math.sqrt(self._least_weight)

    def _noise(self, residual: Residual, shift: float) -> float:
        """The round-off of v. A force that has a large constant part adds to it."""
        level = max(self.past.largest, math.sqrt(residual.iterate) / shift)
        return ROUND_OFF * self.round_off * level

    def _scales(self, residual: Residual, mean: float, least: float) -> tuple[float, float]:
        """The variation of the field, and that of its mean over the run."""
        scale = max(math.sqrt(residual.variance), least, self.tiny)
        covered = max(mean, *self.past.mean_span) - min(mean, *self.past.mean_span)
        return scale, max(covered, least, scale if self.form.mean_relaxes else self.tiny)

    def _mean_after(self, formula: Formula, residual: Residual) -> float:
        """It is kept in double precision, which takes increments that a single one would lose."""
        means = self.past.means
        return means[0] + (beyond_newest(formula.weights, means) + residual.mean_increment)

    @cached_property
    def _to_z(self) -> Map:
        return Map(self.form.start, self)

    def _start(self) -> None:
        """From the field in `state`. One that passes the bounds is first moved within them."""
        past, (low, high) = self.past, self.equation.bounds
        mean = self.layout.mean(self.state) if self._given_mean is None else self._given_mean
        past.concavity = self.equation.concavity * self.form.solves_for_slope
        past.shift, past.steps, past.means = self._penalty() + past.concavity, (), (mean,)
        lowest, highest = self._take_state()
        noise = _ESTIMATE_ROUND_OFF * ROUND_OFF * self.round_off * max(-lowest, highest)
        self.overshoot = None
        if lowest < low - noise or highest > high + noise:
            if not low + noise < mean < high - noise:
                past.means = ()
                raise InputError(
                    f"the initial field lies in [{lowest:.4g}, {highest:.4g}] with the mean "
                    f"{mean:.4g}, but the potential holds u between {low:g} and {high:g}. Start "
                    "within those bounds, for example with initial.mean or initial.rescale."
                )
            self.overshoot = lowest, highest
            self.observe()
            lowest, highest = self._take_state()
        past.span, past.mean_span = (lowest, highest), (mean, mean)
        past.largest = max(-lowest, highest, self.equation.rounding_level) or self.equation.size
        past.error = past.substep = past.mean_defect = 0.0
        past.held, past.balance = 0, 1.0

    def _take_state(self) -> tuple[float, float]:
        """Make `state` the only earlier one, work out its z, and return its range."""
        for each in self._states:
            each[...] = self.state
        self._to_z.passes.set_numbers({Setting.SHIFT: self.past.shift})
        self._to_z(self._states[0], self.history)
        _, lowest, highest = self._to_z.passes.summary.tolist()
        self.layout.comm.Allreduce(MPI.IN_PLACE, extremes := np.array([-lowest, highest]), MPI.MAX)
        self._is_observed = False
        return -float(extremes[0]), float(extremes[1])


def _rebalanced(balance: float, residual: Residual, *, solves_for_slope: bool) -> float:
    """Where many u are held by a bound or a stiff well, the residual calls for a larger ρ.

    It then lingers in the long waves, whose P is small, or in the short ones, whose P is nearly all
    the kernel's. With a degenerate mobility it lingers in those anyway, and ρ is no help.
    """
    typical_p = math.sqrt(residual.dual / residual.slow_primal)
    if solves_for_slope and residual.penalised < residual.dual:
        typical_p = min(typical_p, residual.penalised / (residual.dual - residual.penalised))
    change = math.sqrt(min(max(_BEST_P / max(typical_p, 1e-300), 1 / 3), 3))
    return max(balance * change, 1)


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

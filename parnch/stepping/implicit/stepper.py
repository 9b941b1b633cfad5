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
from parnch.stepping.implicit.accuracy import ESTIMATE_ROUND_OFF, ROUND_OFF, Accuracy, Tolerances
from parnch.stepping.implicit.coefficients import ORDER, formula_for
from parnch.stepping.implicit.iteration import Iteration, Outcome, Problem
from parnch.stepping.implicit.observation import Map, Observation
from parnch.stepping.implicit.updates import Residual
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution

PENALTY = 3.0  # ρ is so many times F'' at the barrier,
_SHORT_STEP = 2.0  # plus so many times the least 1/(γ·weight), which matters in a short step.
_BEST_P = 1.5  # The second part is multiplied by a balance, which steers the typical P to this
_MOST_BALANCE = 1e4  # as far as this limit allows. A stiff kernel raises the limit.
_EVEN_MOBILITY = 3  # Up to this ratio of its extremes, the iteration treats a mobility as even.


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
        self._iteration = Iteration(self, self.form.iteration_arrays, state, keeps_mu=keeps_mu)
        self._observation = Observation(self.form, self)
        self._accuracy = Accuracy(self, self.form, past)
        self._is_observed = False
        self._given_mean: float | None = None
        self._symbols = modes.extremes(equation.kernel_symbol)
        self._largest_weight = self.linear_part(modes.grid.largest_k2)[0]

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
        past, accuracy, formula = self.past, self._accuracy, formula_for(step, self.past.steps)
        for_short_step = _SHORT_STEP / (formula.gamma * self._largest_weight)
        past.balance = min(past.balance, _MOST_BALANCE + self._symbols[1] / for_short_step)
        penalty = self._penalty() + past.balance * for_short_step
        shift, self._is_observed = penalty + past.concavity, False
        self.passes.set_numbers({Setting.SHIFT: shift})
        # To extrapolate a motion that is only noise would keep it alive in a field at rest.
        ratio = step / past.steps[0] if past.steps and past.is_smooth else 0.0
        problem = Problem(formula, time, ratio, penalty, (past.shift, shift))
        judge = partial(accuracy.judge, problem, step, tolerances)
        outcome = self._iteration.solve(problem, self._states, judge)

        residual, mean = outcome.residual, accuracy.mean_after(formula, outcome.residual)
        attempt = Attempt(step, formula.order, outcome, mean, shift)
        if outcome.is_finite and residual.dual and residual.slow_primal:
            past.balance = _rebalanced(
                past.balance, residual, solves_for_slope=self.form.solves_for_slope
            )
        if not outcome.error:
            return attempt
        error, drift = accuracy.estimate(problem, tolerances, residual, outcome.error, mean)
        return attempt._replace(error=error, drift=drift)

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
        noise = ESTIMATE_ROUND_OFF * ROUND_OFF * self.round_off * max(-lowest, highest)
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

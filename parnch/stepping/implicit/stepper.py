"""The states of the implicit scheme, and one step from them."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Engine
from parnch.errors import InputError
from parnch.expressions.matrices import product
from parnch.grid.layout import at_zero
from parnch.grid.modes import Modes
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.plan import Space
from parnch.stepping.clock import Past, Trail
from parnch.stepping.implicit.accuracy import (
    ESTIMATE_ROUND_OFF,
    ROUND_OFF,
    Accuracy,
    Tolerances,
    pooled,
)
from parnch.stepping.implicit.coefficients import ORDER, formula_for
from parnch.stepping.implicit.iteration import Iteration, Outcome, Problem
from parnch.stepping.implicit.observation import Map, Observation
from parnch.stepping.implicit.updates import Residual
from parnch.stepping.passes import shift_settings
from parnch.stepping.semilinear import Ranges, Semilinear
from parnch.stepping.solution import Solution, overall, ranges_of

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
    means: list[float]
    shifts: list[float]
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
        self._states = [self.new_fields() for _ in range(ORDER + 1)]
        keeps_mu = self.form.solves_for_slope and equation.mobility_contrast <= _EVEN_MOBILITY
        keeps_mu &= self.form.quadratic_form is None  # The z of coupled fields is not all of F'.
        self._iteration = Iteration(
            self, self.form.iteration_arrays, state, keeps_mu=keeps_mu, free=self.form.free
        )
        self._observation = Observation(self.form, self)
        self._accuracy = Accuracy(self, self.form, past)
        self._is_observed = False
        self._given_means: Sequence[float] | None = None
        weights = [self.linear_part(a, modes.grid.largest_k2)[0] for a in range(self.count)]
        # The components of a block have one penalty, which has to suit them all.
        self._largest_weights = [max(weights[b] for b in block) for block in self.form.basis.blocks]
        self._speeds = [w / most for w, most in zip(weights, self._largest_weights, strict=True)]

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

    def local_means(self) -> list[float]:
        return self._means if self.layout.holds_mean else [0.0] * self.count

    def adopt_state(self, means: Sequence[float] | None = None) -> None:
        self._given_means, self._is_observed = means, False

    @property
    def shifts(self) -> list[float]:
        """Each component's σ, as `history` has it."""
        return [trail.shift for trail in self.past.components]

    def prime(self) -> None:
        if not self.past.components[0].means:
            self._start()
        self.observe()

    def observe(self) -> None:
        if self._is_observed:
            return
        observation = self._observation
        if self.form.is_bounded:
            observation.within_bounds(self.history, self.shifts, self._means, self.state)
        else:
            observation(self._states[0], self.state)
        self.summary[:], self._is_observed = observation.passes.summary, True

    def forget_steps(self) -> None:
        """Start again from the first order, as after a jump in a formula."""
        self.past.steps = ()
        for trail in self.past.components:
            trail.means = trail.means[:1]

    def attempt(self, step: float, time: float, tolerances: Tolerances) -> Attempt:
        """Solve for a step that leads to `time`. Nothing changes until it is accepted."""
        past, accuracy, formula = self.past, self._accuracy, formula_for(step, self.past.steps)
        penalties, shifts, self._is_observed = [], [], False
        for a, trail in enumerate(past.components):
            if a in self.form.free:  # The iteration is then nearly Newton's, and needs no more ρ.
                penalties.append(self._penalty(a))
                shifts.append(penalties[a])
                continue
            for_short_step = _SHORT_STEP / (formula.gamma * self._largest_weights[a])
            most = _MOST_BALANCE + self.equation.scales[a].symbols[1] / for_short_step
            trail.balance = min(trail.balance, most)
            penalties.append(self._penalty(a) + trail.balance * for_short_step)
            shifts.append(penalties[a] + trail.concavity)
        self.passes.set_numbers(shift_settings(shifts))
        # To extrapolate a motion that is only noise would keep it alive in a field at rest.
        ratio = step / past.steps[0] if past.steps and past.is_smooth else 0.0
        problem = Problem(
            formula, time, ratio, penalties, list(zip(self.shifts, shifts, strict=True))
        )
        judge = partial(accuracy.judge, problem, step, tolerances)
        outcome = self._iteration.solve(problem, self._states, judge)

        residuals = outcome.residuals
        attempt = Attempt(
            step, formula.order, outcome, accuracy.means_after(formula, residuals), shifts
        )
        if outcome.is_finite:
            self._rebalance(residuals)
        if not outcome.errors:
            return attempt
        error, drift = accuracy.estimate(problem, tolerances, residuals, outcome.errors)
        return attempt._replace(error=error, drift=drift)

    def accept(self, attempt: Attempt, time: float) -> None:
        """Straight after that attempt."""
        past, iteration, outcome = self.past, self._iteration, attempt.outcome
        self._states.insert(0, iteration.defects[0])
        iteration.defects[0] = self._states.pop()
        self.history, iteration.iterates[0] = iteration.iterates[0], self.history
        if self.layout.holds_mean:
            at_zero(self._states[0])[:] = attempt.means
        past.steps, past.error, self.time = (attempt.step, *past.steps)[:ORDER], attempt.error, time
        errors = sum(each.motion for each in outcome.errors) if outcome.errors else math.inf
        past.is_smooth = errors <= sum(each.motion for each in outcome.residuals)
        concavities = self.equation.curvatures_of(outcome.concavities)
        for a, (trail, mean) in enumerate(zip(past.components, attempt.means, strict=True)):
            trail.means = (mean, *trail.means)[: ORDER + 1]
            trail.mean_span = min(mean, *trail.mean_span), max(mean, *trail.mean_span)
            trail.span, trail.shift = outcome.ranges[a], attempt.shifts[a]
            trail.mean_defect = max(abs(outcome.residuals[a].mean_defect), trail.mean_defect / 2)
            trail.largest = max(trail.largest, self.equation.scales[a].level(outcome.ranges))
            if trail.concavity < concavities[a] < math.inf:
                trail.concavity = concavities[a]

    def fastest(self) -> float:
        """The shortest time scale of the dynamics at the barrier, roughly."""
        return 1 / max(
            self._largest_weights[a] * (scales.symbols[1] + self._penalty(a))
            for a, scales in enumerate(self.equation.scales)
        )

    def field_means(self, means: Sequence[float]) -> list[float]:
        """Those of the fields, given those of the components."""
        return product(self.form.basis.matrix, np.array(means)[:, None]).ravel().tolist()

    @property
    def _means(self) -> list[float]:
        return [trail.means[0] for trail in self.past.components]

    def _penalty(self, component: int) -> float:
        """Where the kernel's symbol is negative, ρ makes up for that too."""
        scales, trail = self.equation.scales[component], self.past.components[component]
        curvature = max(scales.curvature, trail.concavity) or scales.symbols[1] * 1e-3
        return PENALTY * curvature + max(0.0, -scales.symbols[0])

    def _rebalance(self, residuals: list[Residual]) -> None:
        """The components of a block count alike, so each one's speed is taken out of its sums.

        Otherwise the slowest would set ρ, and z would then have no digits left for the others' F'.
        """
        alike = [
            Residual(*(speed * total for total in residual))
            for speed, residual in zip(self._speeds, residuals, strict=True)
        ]
        for trail, block in zip(self.past.components, self.form.basis.blocks, strict=True):
            residual = pooled(alike, block)
            if residual.dual and residual.slow_primal:
                trail.balance = _rebalanced(
                    trail.balance, residual, solves_for_slope=self.form.solves_for_slope
                )

    @cached_property
    def _to_z(self) -> Map:
        return Map(self.form.start, self)

    def _start(self) -> None:
        """From the field in `state`. One that passes the bounds is first moved within them."""
        past, scales = self.past, self.equation.scales
        means = self._given_means or self.layout.means(self.state)
        past.steps, past.error, past.substep, past.held = (), 0.0, 0.0, 0
        for a, mean in enumerate(means):
            concavity = scales[a].concavity * self.form.solves_for_slope
            past.components[a] = trail = Trail((mean,), concavity=concavity, mean_span=(mean, mean))
            trail.shift = self._penalty(a) + concavity
        ranges, self.overshoot = self._take_state(), None
        if self._passes_bounds(ranges):
            self.overshoot = ranges
            self.observe()
            ranges = self._take_state()
        for trail, span, each in zip(past.components, ranges, scales, strict=False):
            trail.span, trail.largest = (
                span,
                max(each.level(ranges), each.rounding_level) or each.size,
            )

    def _passes_bounds(self, ranges: Ranges) -> bool:
        """One whose mean is beyond them too is refused."""
        passes, means = False, self.field_means(self._means)
        for i, (low, high) in enumerate(self.equation.bounds):
            lowest, highest = ranges[i]
            size = max(-lowest, highest, self.equation.size * (self.count > 1))
            noise = ESTIMATE_ROUND_OFF * ROUND_OFF * self.round_off * size
            if lowest >= low - noise and highest <= high + noise:
                continue
            passes = True
            if i < self.count and not low + noise < means[i] < high - noise:
                self.past.components[0].means, name = (), self.equation.names[i]
                raise InputError(
                    f"the initial field lies in [{lowest:.4g}, {highest:.4g}] with the mean "
                    f"{means[i]:.4g}, but the potential holds {name} between {low:g} and {high:g}. "
                    "Start within those bounds, for example with initial.mean or initial.rescale."
                )
        return passes

    def _take_state(self) -> Ranges:
        """Make `state` the only earlier one, work out its z, and return its ranges."""
        for each in self._states:
            each[...] = self.state
        self._to_z.passes.set_numbers(shift_settings(self.shifts))
        self._to_z(self._states[0], self.history)
        self._is_observed = False
        return overall(ranges_of(self._to_z.passes.summary.tolist()), self.layout.comm)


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

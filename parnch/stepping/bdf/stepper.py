"""The states of the implicit scheme, and one step from them."""

import math
import operator
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parnch.execution.ranges import Ranges, overall, ranges_of
from parnch.expressions.quantities import SHIFT
from parnch.grid.layout import at_zero
from parnch.planning.implicit import Held, ImplicitEquation
from parnch.planning.plan import Space
from parnch.planning.scalar_resolvent import stiffest
from parnch.stepping.bdf.coefficients import ORDER, extrapolation_by, formula_for
from parnch.stepping.bdf.error import (
    ESTIMATE_ROUND_OFF,
    RESIDUAL,
    ROUND_OFF,
    BdfError,
    Tolerances,
    pooled,
)
from parnch.stepping.bdf.iteration import (
    ENOUGH_ITERATIONS,
    Iterate,
    Iteration,
    StepEquation,
    Verdict,
)
from parnch.stepping.bdf.minor_fields import MinorFields
from parnch.stepping.bdf.observation import Map, Observation
from parnch.stepping.bdf.saved import BdfComponent, BdfState
from parnch.stepping.bdf.updates import Residual
from parnch.stepping.bdf.visits import Prediction
from parnch.stepping.control.breakdown import BeyondBounds
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution

PENALTY = 3.0  # ρ is so many times F'' at the barrier,
_SHORT_STEP = 2.0  # plus so many times the least 1/(γ·weight), which matters in a short step.
_BEST_P = 1.5  # The second part is multiplied by a balance, which steers the typical P to this
_MOST_BALANCE = 1e4  # as far as this limit allows. A stiff kernel raises the limit.
_SLOW, _MOST_FACTOR, _EASING = 25, 5.0, 1.01  # These are for `_raised`.
# An equation that is ill conditioned takes fewer iterations in one long step than in many short
# ones. So a step may take so many times the iterations of those before it, up to a limit. That does
# not hold for fields that share a solvent, whose iterations grow faster than the step.
_PATIENCE, MOST_ITERATIONS = 3, 3000
_PARABOLA = 0.03  # A motion is extrapolated by one if the cubic missed it by less than this share,
_CLEAR = 1e4  # and if the tolerance is so many times the round-off, in every field.


class SolvedStep(NamedTuple):
    """A step that has been tried. Its errors are infinite if its iteration failed."""

    step: float
    order: int
    iterate: Iterate
    means: list[float]
    shifts: list[float]
    error: float = math.inf  # This is a share of the field's variation,
    drift: float = math.inf  # and this one of the step's own motion.
    motion: float = 0.0  # This is the largest change of a component, as a share of its variation.
    bears_parabola: bool = False  # Whether the next step may start from one.


class ImplicitStepper(Solution):
    """Holds the last four û, and the newest ẑ in `history`. Every method is collective.

    Between steps, nothing is in flight, and the first iterate holds the ẑ before the newest.
    """

    keeps_bounds = True

    def __init__(self, equation: Semilinear, state: np.ndarray, saved: BdfState) -> None:
        super().__init__(equation)
        assert isinstance(equation.form, ImplicitEquation)
        self.form, self.saved, self.needs_clock = equation.form, saved, True
        self._states = [self.new_fields() for _ in range(ORDER + 1)]
        self._pores = None
        if equation.pores:
            from parnch.stepping.bdf.pores import PoreMeans

            self._pores = PoreMeans(self, self.form, equation.pores, saved)
        self._iteration = Iteration(self, self.form, state, self._pores)
        self._observation = Observation(self.form, self)
        self._error, self._minor_fields = BdfError(self, self.form, saved), MinorFields(self)
        self._is_mixture = any(each.is_shared for each in self.form.simplices)
        self._is_observed = False
        self._given_means: Sequence[float] | None = None
        weights = self._error.largest_weights
        # The components of a block have one penalty, which has to suit them all.
        self._largest_weights = [max(weights[b] for b in block) for block in self.form.basis.blocks]
        self._speeds = [w / most for w, most in zip(weights, self._largest_weights, strict=True)]

    @property
    def state(self) -> np.ndarray:
        return self._iteration.defects[0]

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.state, self.history, *self._states, self._iteration.iterates[0]]

    @property
    def pairs(self) -> int:
        transforms = self._iteration.evaluations * sum(map(self.form.plan.transforms, Space))
        transforms += self._pores.transforms if self._pores else 0
        return (transforms + self._observation.transforms) // 2

    def local_means(self) -> list[float]:
        return self._means if self.layout.holds_mean else [0.0] * self.count

    def adopt_state(self, means: Sequence[float] | None = None) -> None:
        self._given_means, self._is_observed = means, False

    @property
    def shifts(self) -> list[float]:
        """Each component's σ, as `history` has it."""
        return [own.shift for own in self.saved.components]

    @property
    def unknown(self) -> tuple[np.ndarray, Sequence[float]]:
        return self.history, self.shifts

    def forget(self) -> None:
        self.saved.components = []

    def prime(self) -> None:
        if not self.saved.components:
            self._start()
        self.observe()

    def observe(self) -> None:
        if self._is_observed:
            return
        observation, means = self._observation, np.array(self._means)[:, None]
        if self.saved.pore_means is not None:
            means = self.saved.pore_means[0]
            observation.passes.set_numbers(self.form.fillings(means[:, 0]))
        if self.form.is_bounded:
            observation.within_bounds(self.history, self.shifts, means, self.state)
        else:
            observation(self._states[0], self.state)
        self.summary[:], self._is_observed = observation.passes.summary, True

    def forget_steps(self) -> None:
        """Start again from the first order, as after a jump in a formula."""
        self.saved.steps = ()
        for own in self.saved.components:
            own.means = own.means[:1]

    def solve(self, step: float, time: float, tolerances: Tolerances) -> SolvedStep:
        """Solve for a step that leads to `time`. Nothing changes until it is accepted."""
        saved, formula = self.saved, formula_for(step, self.saved.steps)
        penalties, shifts, self._is_observed = [], [], False
        if self.form.paces:
            self.use_levels(self.paces_at(time))
        for a, own in enumerate(saved.components):
            # The iteration is then nearly Newton's, and needs no more ρ.
            if self.form.held[a] is Held.NOTHING:
                penalties.append(self._penalty(a))
                shifts.append(penalties[a])
                continue
            for_short_step = _SHORT_STEP / (
                formula.gamma * self._largest_weights[a] * self.pace_taken(a)
            )
            most = _MOST_BALANCE + self.equation.scales[a].symbols[1] / for_short_step
            if own.balance > 1:  # A ρ far beyond every F'' would only make d understate the error.
                most = min(most, max(PENALTY * self._stiffest(a) / for_short_step, 1))
            own.balance = min(own.balance, most)
            penalties.append(self._penalty(a) + own.balance * for_short_step)
            shifts.append(penalties[a] + own.concavity)
        self.passes.set_each(SHIFT, shifts)
        usual = 0 if self._is_mixture else saved.iterations
        most_iterations = min(max(ENOUGH_ITERATIONS, _PATIENCE * usual), MOST_ITERATIONS)
        problem = StepEquation(formula, time, penalties, shifts, most_iterations)
        prediction = self._prediction(step)
        saved.earlier_shifts = ()  # The iteration is about to overwrite the z that they belong to.
        judge = partial(self._judge, problem, step, tolerances)
        iterate = self._iteration.solve(problem, prediction, self._states, judge)
        if self.form.is_degenerate and self._is_mixture:
            saved.penalty_factor = _raised(saved.penalty_factor, iterate.number)

        residuals = iterate.residuals
        solved = SolvedStep(
            step, formula.order, iterate, self._error.means_after(formula, residuals), shifts
        )
        if iterate.is_finite:
            self._rebalance(residuals)
        if not iterate.errors:
            return solved
        error, drift, motion = self._error.estimate(problem, tolerances, iterate)
        # This is the new û less its extrapolation.
        factors = 1, sum(formula.extrapolation) - 1, *(-each for each in formula.extrapolation)
        arrays = self._iteration.defects[0], *self._states
        noise = ESTIMATE_ROUND_OFF * ROUND_OFF
        of_minor = self._minor_fields.largest_share(arrays, factors, iterate.ranges, noise)
        error = max(error, formula.error_constant * of_minor)
        bears = self._bears_parabola(iterate.ranges, tolerances.enough)
        return solved._replace(error=error, drift=drift, motion=motion, bears_parabola=bears)

    def _bears_parabola(self, ranges: Ranges, tolerance: float) -> bool:
        """A parabola magnifies any noise in the states, so none may be left that matters.

        There is round-off, and what the iteration cannot remove where a mobility vanishes.
        """
        for a, own in enumerate(self.saved.components):
            (lowest, highest), (low, high) = ranges[a], self.equation.bounds[a]
            allowed = tolerance * (highest - lowest)
            is_stuck = (
                self.form.held[a] is Held.BOUNDS and min(lowest - low, high - highest) < allowed
            )
            if is_stuck or allowed <= _CLEAR * self.round_off * own.largest:
                return False
        return True

    def _prediction(self, step: float) -> Prediction:
        """The states go on along a parabola, and the force along a line, if they are smooth enough.

        An extrapolation magnifies what the iterations have left, and would keep that alive.
        """
        saved = self.saved
        degree = 0 if not saved.is_smooth else 2 if saved.follows_parabola else 1
        weights = extrapolation_by(degree, step, saved.steps)
        if not (degree and saved.steps and saved.earlier_shifts):
            return Prediction(
                weights, 0.0, (self.history, self.history), (self.shifts, self.shifts)
            )
        histories = self.history, self._iteration.iterates[0]
        shifts = self.shifts, saved.earlier_shifts
        return Prediction(weights, step / saved.steps[0], histories, shifts)

    def _judge(
        self, problem: StepEquation, step: float, tolerances: Tolerances, iterate: Iterate
    ) -> Verdict:
        verdict = self._error.judge(problem, step, tolerances, iterate)
        if verdict is not Verdict.SOLVED:
            return verdict
        defect = self._iteration.defects[:1]
        share = self._minor_fields.largest_share(defect, [1], iterate.ranges, ROUND_OFF)
        return verdict if share <= RESIDUAL * tolerances.wanted else Verdict.WOULD_DO

    def accept(self, solved: SolvedStep, time: float) -> None:
        """Straight after `solve`."""
        saved, iteration, iterate = self.saved, self._iteration, solved.iterate
        if self._pores:
            self._pores.accept(iteration.defects[0], iteration.iterates[0], solved.shifts)
        self._states.insert(0, iteration.defects[0])
        iteration.defects[0] = self._states.pop()
        self.history, iteration.iterates[0] = iteration.iterates[0], self.history
        if self.layout.holds_mean:
            at_zero(self._states[0])[:] = solved.means
        saved.steps = (solved.step, *saved.steps)[:ORDER]
        saved.error, self.time = solved.error, time
        errors = sum(each.motion for each in iterate.errors) if iterate.errors else math.inf
        # The estimate of a first step is its whole motion, so only round-off would decide there.
        is_first = len(saved.steps) == 1
        motion = sum(each.motion for each in iterate.residuals)
        saved.iterations = max(iterate.number, 4 * saved.iterations // 5)
        saved.is_smooth = is_first or errors <= motion
        saved.follows_parabola = errors <= _PARABOLA**2 * motion and solved.bears_parabola
        # The force of a start belongs to no step.
        saved.earlier_shifts = () if is_first else self.shifts
        concavities = self.equation.curvatures_of(iterate.concavities)
        for a, (own, mean) in enumerate(zip(saved.components, solved.means, strict=True)):
            own.means = (mean, *own.means)[: ORDER + 1]
            own.mean_span = min(mean, *own.mean_span), max(mean, *own.mean_span)
            own.span, own.shift = iterate.ranges[a], solved.shifts[a]
            own.mean_defect = max(abs(iterate.residuals[a].mean_defect), own.mean_defect / 2)
            own.largest = max(own.largest, self.equation.scales[a].level(iterate.ranges))
            if own.concavity < concavities[a] < math.inf:
                own.concavity = concavities[a]

    def fastest(self) -> float:
        """The shortest time scale of the dynamics at the barrier, roughly."""
        return 1 / max(
            self._largest_weights[a] * self.pace_taken(a) * (scales.symbols[1] + self._penalty(a))
            for a, scales in enumerate(self.equation.scales)
        )

    def heads_for(self, solved: SolvedStep) -> tuple[list[float], float]:
        """The fields' means after a step. In a mask, see `PoreMeans.nearest_to_bounds`."""
        if self._pores and self.form.is_bounded:
            return self._pores.nearest_to_bounds()
        return self._field_means(solved.means), 0.0

    def _field_means(self, means: Sequence[float]) -> list[float]:
        """Those of the fields, given those of the components."""
        return [sum(map(operator.mul, row, means)) for row in self.form.basis.matrix.tolist()]

    @property
    def _means(self) -> list[float]:
        return [own.means[0] for own in self.saved.components]

    def _penalty(self, component: int) -> float:
        """Where the kernel's symbol is negative, ρ makes up for that too."""
        scales, own = self.equation.scales[component], self.saved.components[component]
        factor = PENALTY * self.saved.penalty_factor
        return factor * max(scales.curvature, own.concavity) + max(0.0, -scales.symbols[0])

    def _stiffest(self, component: int) -> float:
        """About the largest F'' that its z meets now. It is known only for a field by itself."""
        restoring = self.form.restoring.get(component)
        if not restoring or self.form.basis.blocks[component] != (component,):
            return math.inf
        found = stiffest(restoring, *self.saved.components[component].span)
        return max(found, self.equation.scales[component].curvature)

    def _rebalance(self, residuals: list[Residual]) -> None:
        """The components of a block count alike, so each one's speed is taken out of its sums.

        Otherwise the slowest would set ρ, and z would then have no digits left for the others' F'.
        """
        alike = [
            Residual(*(speed * total for total in residual))
            for speed, residual in zip(self._speeds, residuals, strict=True)
        ]
        for a, own in enumerate(self.saved.components):
            residual = pooled(alike, self.form.basis.blocks[a])
            if self.form.held[a] is not Held.NOTHING and residual.dual and residual.slow_primal:
                own.balance = _rebalanced(own.balance, residual, self.form.held[a])

    @cached_property
    def _to_z(self) -> Map:
        return Map(self.form.start, self)

    def _start(self) -> None:
        """From the field in `state`. One that passes the bounds is first moved within them."""
        saved, scales = self.saved, self.equation.scales
        means = self._given_means or self.layout.means(self.state)
        if self._pores:
            means = self._pores.start(self.state, self._states[0])
        saved.steps, saved.error, saved.substep, saved.held = (), 0.0, 0.0, 0
        saved.components = [BdfComponent((mean,), (mean, mean)) for mean in means]
        for a, own in enumerate(saved.components):
            own.concavity = 0.0 if self.form.held[a] is Held.BOUNDS else scales[a].concavity
            own.shift = self._penalty(a) + own.concavity
        ranges, self.overshoot = self._take_state(), None
        if self._passes_bounds(ranges):
            self.overshoot = ranges
            self.observe()
            ranges = self._take_state()
        for own, span, each in zip(saved.components, ranges, scales, strict=False):
            own.span, own.largest = (
                span,
                max(each.level(ranges), each.rounding_level) or each.size,
            )

    def _passes_bounds(self, ranges: Ranges) -> bool:
        """One whose mean is beyond them too is refused."""
        passes, means = False, self._field_means(self._means)
        if self._pores and self.form.is_bounded:
            of_pore, beyond = self._pores.nearest_to_bounds()
            means = of_pore if beyond > _CLEAR * self.round_off else means
        for i, (low, high) in enumerate(self.equation.bounds):
            lowest, highest = ranges[i]
            size = max(-lowest, highest, self.equation.size if self.count > 1 else 0)
            noise = ESTIMATE_ROUND_OFF * ROUND_OFF * self.round_off * size
            if lowest >= low - noise and highest <= high + noise:
                continue
            passes = True
            if i < self.count and not low + noise < means[i] < high - noise:
                self.forget()
                raise BeyondBounds(i, ranges[i], means[i])
        return passes

    def _take_state(self) -> Ranges:
        """Make `state` the only earlier one, work out its z, and return its ranges."""
        for each in self._states:
            each[...] = self.state
        self._to_z.passes.set_each(SHIFT, self.shifts)
        self._to_z(self._states[0], self.history)
        self._is_observed = False
        return overall(ranges_of(self._to_z.passes.summary.tolist()), self.layout.comm)


def _rebalanced(balance: float, residual: Residual, held: Held) -> float:
    """Where many u are held by a bound or a stiff well, the residual calls for a larger ρ.

    It then lingers in the long waves, whose P is small, or in the short ones, whose P is nearly all
    the kernel's. With a degenerate mobility it lingers in those anyway, and ρ is no help.
    """
    typical_p = math.sqrt(residual.dual / residual.slow_primal)
    if held is not Held.BOUNDS and residual.penalised < residual.dual:
        typical_p = min(typical_p, residual.penalised / (residual.dual - residual.penalised))
    change = math.sqrt(min(max(_BEST_P / max(typical_p, 1e-300), 1 / 3), 3))
    return max(balance * change, 1)


def _raised(factor: float, iterations: int) -> float:
    """The factor on ρ for a degenerate matrix of mobilities, after a step of so many iterations.

    In long steps, its interfaces give the iteration eigenvalues that are nearly imaginary. A larger
    ρ turns them towards the real axis. But it makes d understate the error, so it is raised only
    while the iteration is slow.
    """
    if iterations >= _SLOW:
        return min(2 * factor, _MOST_FACTOR)
    return max(factor / _EASING, 1.0)

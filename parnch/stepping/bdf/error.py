"""How well an implicit step's equation has been solved, and how good that step is.

These measures are our own, so they are derived here. `updates` has the notation. Below, δ is the
step's change of u, w is the weight, (a, b) is the mean of a·b, and ‖a‖² = (a/w, a). That norm is
the one of the gradient flow: H⁻¹ if the mean is conserved, and L² if it is not.

**When to stop iterating.** An iterate has the residual r = d + P·d. The field u = v − d solves the
linear half of the step's equation exactly, so the two parts of r are two kinds of fault:

- d is an error in u. Its RMS may be a share of the tolerance, times the field's variation.
- P·d/(γw) is a false force: u is the right result for a μ that is off by so much. The true force
  that drives the step is δ/(τw). So the motion is off by the share ‖P·d‖τ/(γ‖δ‖), and the part of
  that along δ, (P·d/w, δ)·τ/(γ‖δ‖²), is time that is lost.

The second test is what keeps a slow motion. That may be far smaller than the tolerance in every
step, and an iteration that stopped on d alone could leave it out altogether.

**The error of a step.** The polynomial through the earlier states misses the new one by e. Both e
and the formula's error are multiples of the same derivative of u, and the error is C·e/(1 + C),
with the constant C of `coefficients`. We take C·e. Its RMS is set against the field's variation,
and its mean against the range that the mean has covered.

**The drift.** An error along δ puts the field where it should be a little earlier or later. So
C·(e/w, δ)/‖δ‖² is the share of the step's time that is gained or lost, however faint the motion is.

**Coupled components.** The squares in that norm are energies, which add up to those of the whole
group. But the component that dissipates most would then hide the time that another loses. So one
that moves freely is also judged by its own sums. So is one that is coupled so weakly that it would
move freely if all changed by their typical sizes, since its own slow motion may hide behind what
the others drag along. The motion then counts as at least one that would hardly matter in the time
of the run, or a component that is at rest would have to be solved for to round-off.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from parnch.planning.implicit import ImplicitEquation
from parnch.stepping.bdf.coefficients import BackwardDifference, beyond_newest
from parnch.stepping.bdf.conserved import ConservedSums
from parnch.stepping.bdf.iteration import ENOUGH_ITERATIONS, Iterate, StepEquation, Verdict
from parnch.stepping.bdf.saved import BdfState
from parnch.stepping.bdf.updates import Residual, StepError
from parnch.stepping.semilinear import LARGEST_SAFETY_FACTOR
from parnch.stepping.solution import Solution

RESIDUAL = 0.1  # This is the share of the tolerance that may stay unsolved.
_ALONG = 0.1  # Of the false force that is allowed, this share may lie along the motion.
_CHEAP = 4  # Before so many iterations less may, since a predictor errs the same way in each step.
_BESIDE_OTHERS = 0.3  # A coupled component that is judged alone is allowed this share of it.
_CARRIED_OVER = 4  # An extrapolation magnifies what stayed unsolved by about so much.
ROUND_OFF = 4  # In units of the last place of u, a residual below this is noise,
ESTIMATE_ROUND_OFF = 8  # and so is an error estimate below so many times that.
_NEGLIGIBLE = 1e-3  # This share of a field's variation, over the whole run so far, is no motion.
_AT_REST = 1000  # Any equation may magnify the noise so much, in a field that is at rest.

_Sums = TypeVar("_Sums", Residual, StepError)


class Tolerances(NamedTuple):
    """The errors, as shares of the field's variation, for which a step's equation is solved."""

    wanted: float
    enough: float  # This will do, should the iterations run out.
    motion: float  # This share of the step's motion may stay unsolved.
    share_of_run: float  # The step is this share of the time that the run has lasted.
    least_share: float = 0.0  # A variation counts as at least this share of a typical |u|.
    is_last_resort: bool = False  # Whether the whole tolerance may then stay unsolved.


class _Sizes(NamedTuple):
    """What the errors of one component are set against."""

    noise: float  # This is the round-off of v,
    scale: float  # this the variation of the field,
    mean_scale: float  # and this the variation of its mean over the run.


class BdfError:
    """It judges by sums that all ranks share, so they agree without a message.

    Each component's error counts alone. A motion is that of a group, or of one of its components.
    """

    def __init__(self, solution: Solution, form: ImplicitEquation, saved: BdfState) -> None:
        self._solution, self._form, self._saved = solution, form, saved
        self._safety_factor = 1.0 if form.is_degenerate else solution.equation.safety_factor
        # The weight that suits a flow's interfaces understates a false force between them.
        self._safety_factor += math.log1p(solution.equation.flow_contrast)
        # Where another coefficient is far below its largest value, d shows next to nothing of a
        # false force. That contrast is not known, so the largest factor is taken for this force.
        self._force_factor = max(
            self._safety_factor, LARGEST_SAFETY_FACTOR if form.coefficients_vary else 1
        )
        least_k = 2 * math.pi / max(solution.modes.grid.mirrored.size)
        self._least_weights = [
            solution.linear_part(a, least_k**2)[0] for a in range(solution.count)
        ]
        sizes = [each.size for each in solution.equation.scales]
        self._weakly_coupled = solution.equation.moving_freely([size**2 for size in sizes])
        self._conserved = ConservedSums(form, sizes)
        k2 = solution.modes.grid.largest_k2
        self.largest_weights = [solution.linear_part(a, k2)[0] for a in range(solution.count)]

    def judge(
        self, problem: StepEquation, step: float, tolerances: Tolerances, iterate: Iterate
    ) -> Verdict:
        """The worst verdict on any motion."""
        sizes = self._sizes(problem, iterate, tolerances)
        share_of_step, worst = problem.formula.gamma / step, Verdict.SOLVED
        for group, residual in self._motions(iterate.residuals, sizes, tolerances):
            verdict = self._judge(group, residual, share_of_step, tolerances, iterate, sizes)
            if (worst := min(worst, verdict)) is Verdict.GO_ON:
                break
        return worst

    def _motions(
        self, residuals: list[Residual], sizes: list[_Sizes], tolerances: Tolerances
    ) -> Iterator[tuple[Sequence[int], Residual]]:
        """Each group with its sums, and then each coupled component that is judged alone."""
        for group in self._solution.equation.groups:
            yield group, pooled(residuals, group)
        free = self._solution.equation.moving_freely([each.change for each in residuals])
        for a in sorted({*free, *self._weakly_coupled}):
            least = (_NEGLIGIBLE * tolerances.share_of_run * sizes[a].scale) ** 2
            motion = max(
                residuals[a].motion,
                least / (self.largest_weights[a] * self._solution.pace_taken(a)),
            )
            yield [a], residuals[a]._replace(motion=motion)

    def _judge(
        self,
        group: Sequence[int],
        residual: Residual,
        share_of_step: float,
        tolerances: Tolerances,
        iterate: Iterate,
        sizes: list[_Sizes],
    ) -> Verdict:
        """`share_of_step` is γ/τ."""
        residuals, error, over_noise = iterate.residuals, 0.0, 0.0
        for a in group:
            primal, mean_defect = math.sqrt(residuals[a].primal), abs(residuals[a].mean_defect)
            noise, scale, mean_scale = sizes[a]
            of_mean = _beyond(mean_defect, noise) / max(mean_scale, scale)
            error = max(error, _beyond(primal, noise) / scale, of_mean)
            over_noise = max(over_noise, max(primal, mean_defect) / noise)
        if over_noise <= 1:
            return Verdict.SOLVED
        error, motion = error * iterate.contrast, math.sqrt(residual.motion) * share_of_step
        if len(group) == 1 and (group[0],) not in self._solution.equation.groups:
            motion *= _BESIDE_OTHERS
        allowed = RESIDUAL / self._safety_factor
        false_force = math.sqrt(residual.dual) * self._force_factor
        if error > allowed * tolerances.enough or false_force > tolerances.motion * motion:
            # No iteration can find the direction of a motion that is only its own jitter.
            is_jitter = math.sqrt(residual.motion) <= _CARRIED_OVER * self._jitter(group, residuals)
            if tolerances.is_last_resort:
                allowed = 1
            else:
                is_noise = over_noise <= ESTIMATE_ROUND_OFF * _hardness(iterate.number)
                allowed = RESIDUAL if is_jitter or is_noise else 0
            return Verdict.WOULD_DO if error <= allowed * tolerances.enough else Verdict.GO_ON
        lost = abs(residual.dual_along) / share_of_step
        along = _ALONG * min(iterate.number / _CHEAP, 1)
        keeps_time = lost <= along * tolerances.motion * residual.motion
        is_solved = keeps_time and error <= allowed * tolerances.wanted
        return Verdict.SOLVED if is_solved else Verdict.WOULD_DO

    def estimate(
        self, problem: StepEquation, tolerances: Tolerances, iterate: Iterate
    ) -> tuple[float, float, float]:
        """A solved step's error, its drift and its motion, as `SolvedStep` has them."""
        residuals, estimates = iterate.residuals, iterate.errors or []
        saved, formula, error, moves = self._saved, problem.formula, 0.0, []
        means = self.means_after(formula, residuals)
        sizes = self._sizes(problem, iterate, tolerances)
        magnification = _AT_REST * _hardness(saved.iterations) ** 3
        for a, (round_off, scale, mean_scale) in enumerate(sizes):
            earlier = saved.components[a].means
            noise, distance = ESTIMATE_ROUND_OFF * round_off, math.sqrt(estimates[a].square)
            mean_distance = abs(
                means[a] - earlier[0] - beyond_newest(formula.extrapolation, earlier)
            )
            if not saved.steps:  # The estimate is then the whole move, and so is the mean's range.
                mean_scale = max(mean_scale, scale)
            error = max(
                error, _beyond(distance, noise) / scale, _beyond(mean_distance, noise) / mean_scale
            )
            at_rest = min(magnification * round_off, RESIDUAL * tolerances.enough * scale)
            moves.append(max(distance, mean_distance) > max(noise, at_rest))
        drift, constant = 0.0, formula.error_constant
        for group, residual in self._motions(residuals, sizes, tolerances) if saved.steps else ():
            if residual.motion and any(moves[a] for a in group):
                jitter = self._jitter(group, residuals)
                drift = max(drift, drift_of(pooled(estimates, group), residual, constant, jitter))
        changes = (
            math.sqrt(each.change) / max(own.scale, own.mean_scale)
            for each, own in zip(residuals, sizes, strict=True)
        )
        return constant * error, drift, max(changes)

    def means_after(self, formula: BackwardDifference, residuals: list[Residual]) -> list[float]:
        """They are kept in double precision, which takes increments that a single would lose."""
        increments = self._conserved.kept_by([each.mean_increment for each in residuals])
        return [
            own.means[0] + (beyond_newest(formula.weights, own.means) + increment)
            for own, increment in zip(self._saved.components, increments, strict=True)
        ]

    def _jitter(self, group: Sequence[int], residuals: list[Residual]) -> float:
        """The motion that the iteration itself can cause, in a field that is at rest on its bounds.

        The few points that are free then carry the whole of what is left unsolved in the mean.
        """
        if not self._form.is_bounded:
            return 0.0
        components, weights = self._saved.components, self._least_weights
        return math.hypot(
            *(
                max(abs(residuals[a].mean_defect), components[a].mean_defect)
                / math.sqrt(weights[a] * self._solution.pace_taken(a))
                for a in group
            )
        )

    def _sizes(
        self, problem: StepEquation, iterate: Iterate, tolerances: Tolerances
    ) -> list[_Sizes]:
        """Components that are made of the same fields share theirs."""
        solution, components, found = self._solution, self._saved.components, list[_Sizes]()
        means = self.means_after(problem.formula, residuals := iterate.residuals)
        for a, block in enumerate(self._form.basis.blocks):
            if block[0] < a:
                found.append(found[block[0]])
                continue
            residual = pooled(residuals, block)
            spans = ((means[b], *components[b].mean_span) for b in block)
            # A force that has a large constant part adds to the round-off.
            level = max(
                math.sqrt(residual.iterate) / problem.shifts[a],
                *(components[b].largest for b in block),
            )
            least = tolerances.least_share * solution.equation.scales[a].size
            tiny, noise = solution.tiny[a], ROUND_OFF * solution.round_off * level
            # What a reservoir magnifies still has to stay well within the tolerance.
            most = max(noise, RESIDUAL / ESTIMATE_ROUND_OFF * tolerances.enough * level)
            noise = min(noise * iterate.magnification, most)
            # The first step's estimate is its whole move, which is all the variation of a field
            # that was uniform. That may go as far as half the digits, where it is clear of noise.
            if not self._saved.steps and all(_width(components[b].span) <= noise for b in block):
                half_the_digits = math.sqrt(solution.round_off) * abs(components[a].means[0])
                least = max(least, half_the_digits / tolerances.enough)
            scale = max(math.sqrt(residual.variance), least, tiny)
            covered = max(map(_width, spans))
            mean_scale = max(covered, least, scale if self._form.parts[a].mean_relaxes else tiny)
            found.append(_Sizes(noise, scale, mean_scale))
        return found


def pooled(sums: list[_Sums], components: Sequence[int]) -> _Sums:
    """Those of some components added up. Only energies add up between different blocks."""
    first = sums[components[0]]
    if len(components) == 1:
        return first
    return type(first)(*map(sum, zip(*(sums[a] for a in components), strict=True)))


def drift_of(error: StepError, residual: Residual, constant: float, jitter: float) -> float:
    """The share of its own motion by which a step runs ahead or falls behind.

    An error across the motion, as when a point meets a bound, loses no time, and counts only by its
    square. What the iterations left unsolved does not count, since no shorter step would mend it.
    """
    motion = math.sqrt(residual.motion)
    unsolved = _CARRIED_OVER * (math.sqrt(residual.slow_primal) + jitter)
    along = constant * _beyond(abs(error.along) / motion, unsolved) / motion
    whole = constant * _beyond(math.sqrt(error.motion), unsolved) / motion
    return max(along, whole**2)


def _hardness(iterations: int) -> float:
    """How many times the usual number they are, if they are more.

    The noise that a long iteration cannot remove grows in proportion to that. The equation then
    magnifies this noise by its condition number, which grows as the square.
    """
    return max(iterations / ENOUGH_ITERATIONS, 1)


def _beyond(size: float, noise: float) -> float:
    return max(size - noise, 0.0)


def _width(values: Sequence[float]) -> float:
    return max(values) - min(values)

"""Whether a fixed step is short enough for a perturbation to grow as fast as it should.

About a uniform state a mode obeys û' = σû. The stabiliser moves κ from the nonlinear term into L,
so with a long step every scheme is stable, but lets the mode grow too slowly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parnch.case.schema import Case
from parnch.execution.ranges import Ranges
from parnch.setup.setup import Setup
from parnch.stepping.etd.formulas import StepFormula
from parnch.stepping.etd.lag import TOLERATED
from parnch.stepping.etd.scheme import Exponential
from parnch.stepping.scheme import Scheme
from parnch.stepping.solution import Solution

GOOD = 0.02  # A step that is suggested keeps to this relative error in a rate.


@dataclass
class Mode:
    """One mode of the linearised equation, with the moves of a stepper."""

    damping: float  # L
    forcing: float  # N = forcing·û
    value: float = 1.0
    history: float = 0.0
    _weight: float = 0.0

    def extrapolate(self, step: float, ratio: float) -> None:
        phi0, phi1 = _phi(step * self.damping)
        now, self._weight = self.forcing * self.value, step * phi1
        self.value += step * phi0 * (now - self.damping * self.value)
        self.value += ratio * self._weight * (now - self.history)
        self.history = now

    def correct(self) -> None:
        self.value += self._weight * (self.forcing * self.value - self.history)


def _phi(a: float) -> tuple[float, float]:
    """Roughly, which is enough here."""
    return (-math.expm1(-a) / a, (a + math.expm1(-a)) / a**2) if a > 1e-6 else (1.0, 0.5)


def scheme_rate(formula: StepFormula, step: float, rate: float, damping: float) -> float:
    """The rate at which a scheme lets a mode grow, once its start is forgotten."""
    mode, growth = Mode(damping, rate + damping), 1.0
    for number in range(50):
        formula(mode, step, step if number else 0.0)
        growth = abs(mode.value)
        mode.value, mode.history = mode.value / growth, mode.history / growth
    return math.log(growth) / step


def growth_warning(
    setup: Setup, stepper: Solution, ranges: Ranges, means: Sequence[float]
) -> str | None:
    """A warning if a fixed step will slow the growth from nearly uniform fields. Collective."""
    case, blocks, spreads = setup.case, setup.blocks, np.ptp(ranges, axis=1)
    is_perturbed = case.noise.temperature > 0 or spreads.any()
    is_faint = (spreads < np.ptp(blocks.wells, axis=1) / 2).all()
    if not (isinstance(setup.scheme, Exponential) and is_perturbed and is_faint):
        return None
    if setup.follows_field or stepper.levels or setup.problem.with_operators:
        return None  # The linear part is not known yet. The steps themselves will show any lag.
    if blocks.joint or len(blocks.groups) < len(means):
        from parnch.advice.joint import fastest_joint_mode

        fastest = fastest_joint_mode(setup, stepper, means, case.time.start)
    else:
        fastest = max(
            fastest_mode(setup, stepper, i, mean, setup.treatments[i].bulk.curvature(mean, np.min))
            for i, mean in enumerate(means)
        )
    return slow_growth(case, setup.scheme, *stepper.layout.comm.allreduce(fastest, max))


def fastest_mode(
    setup: Setup, stepper: Solution, i: int, mean: float, curvature: float
) -> tuple[float, float]:
    """This rank's largest rate of growth for a field that is alone, and the L of that mode."""
    modes, equation, best = stepper.modes, stepper.equation, (0.0, 0.0)
    treatment, part = setup.treatments[i], equation.form.parts[i]
    assert treatment.block.mobility
    mobility = treatment.block.mobility.at(mean)
    for tiles in modes.chunks():
        dynamics = part.dynamics_at(modes.k2(tiles))
        (symbol,) = modes.evaluate([part.of_kernels], equation.tables, tiles)
        rates = -mobility * dynamics * (symbol + curvature)
        k = rates.argmax()
        damping = part.usual.mobility * float(
            dynamics.flat[k] * (symbol.flat[k] + part.usual.kappa)
        )
        best = max(best, (float(rates.flat[k]), damping))
    return best


def slow_growth(case: Case, scheme: Exponential, rate: float, damping: float) -> str | None:
    """A warning for the fastest mode, which should grow at `rate` and has L = `damping`."""
    step, noisy = case.time.step, case.noise.temperature > 0

    def share(step: float) -> float:
        return scheme_rate(scheme.formula, step, rate, damping) / rate

    if (
        rate <= 1e-9 * damping
        or step * (rate + damping) < 1e-4
        or abs(share(step) - 1) <= TOLERATED
    ):
        return None
    decade = math.floor(math.log10(step))
    shorter = (m * 10.0 ** (decade - i) for i in range(300) for m in (5, 2, 1))
    good = next(each for each in shorter if each < step and abs(share(each) - 1) <= GOOD)
    return (
        f"time.step = {step:g} is too long for the early growth: the fastest mode should grow at "
        f"the rate {rate:.4g} and will grow at {share(step) * rate:.4g}, {1 - share(step):.0%} too "
        f"slowly, so separation comes {1 / share(step):.2g} times too late. Set time.step = "
        f"{good:g} to be within {GOOD:.0%}{'' if noisy else adaptive_advice(scheme)}."
    )


def adaptive_advice(scheme: Scheme) -> str:
    """The end of a sentence that offers adaptive steps."""
    return ", or time.tolerance = 1e-4" + ("" if scheme.adapts else ' with time.scheme = "etd2"')

"""Whether a fixed step is short enough for a perturbation to grow as fast as it should.

About a uniform state a mode obeys û' = σû. The stabiliser moves κ from the nonlinear term into L,
so with a long step every scheme is stable, but lets the mode grow too slowly.
"""

import math
from dataclasses import dataclass

import numpy as np

from parnch.case.schema import Case
from parnch.stepping.lag import TOLERATED
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Ranges
from parnch.stepping.solution import Solution

GOOD = 0.02  # the relative error in a rate that a suggested step keeps to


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


def scheme_rate(scheme: str, step: float, rate: float, damping: float) -> float:
    """The rate at which a scheme lets a mode grow, once its start is forgotten."""
    mode, growth = Mode(damping, rate + damping), 1.0
    for number in range(50):
        SCHEMES[scheme].take_step(mode, step, step * (number > 0))
        growth = abs(mode.value)
        mode.value, mode.history = mode.value / growth, mode.history / growth
    return math.log(growth) / step


def growth_warning(
    case: Case, stepper: Solution, lowest: float, highest: float, mean: float
) -> str | None:
    """A warning if a fixed step will slow the growth from a nearly uniform field. Collective."""
    if not starts_faint(case, [(lowest, highest)], [case.potential.phases]):
        return None
    return slow_growth(case, *_fastest_mode(case, stepper, mean))


def starts_faint(case: Case, ranges: Ranges, wells: Ranges) -> bool:
    """Whether a run with fixed steps begins with a perturbation of a uniform state."""
    spreads = np.ptp(ranges, axis=1)
    is_perturbed = case.noise.temperature > 0 or spreads.any()
    return bool(
        not case.time.tolerance and is_perturbed and (spreads < np.ptp(wells, axis=1) / 2).all()
    )


def _fastest_mode(case: Case, stepper: Solution, mean: float) -> tuple[float, float]:
    """Its rate of growth about a uniform field, and its L."""
    modes, form, best = stepper.modes, stepper.equation.form.parts[0], (0.0, 0.0)
    curvature = case.bulk_energy.curvature(mean, np.min)
    mobility = case.model.mobility_at(np.array(mean))
    for tiles in modes.chunks():
        flow = form.flow_at(modes.k2(tiles))
        symbol = modes.values(stepper.equation.kernel_symbol, tiles)
        rates = -mobility * flow * (symbol + curvature)
        i = rates.argmax()
        damping = form.usual.mobility * float(flow.flat[i] * (symbol.flat[i] + case.kappa))
        best = max(best, (float(rates.flat[i]), damping))
    return stepper.layout.comm.allreduce(best, max)


def slow_growth(case: Case, rate: float, damping: float) -> str | None:
    """A warning for the fastest mode, which should grow at `rate` and has L = `damping`."""
    scheme, step, noisy = case.time.scheme, case.time.step, case.noise.temperature > 0

    def share(step: float) -> float:
        return scheme_rate(scheme, step, rate, damping) / rate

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


def adaptive_advice(scheme: str) -> str:
    """The end of a sentence that offers adaptive steps."""
    return ", or time.tolerance = 1e-4" + ' with time.scheme = "etd2"' * (scheme != "etd2")

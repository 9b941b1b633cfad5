"""The measures of `parnch.stepping.etd.error`, on one mode whose true motion is known."""

import numpy as np
import pytest

from parnch.stepping.etd.error import delay_and_rate, with_mean
from parnch.stepping.etd.trial import MeanStep
from parnch.stepping.etd.trial_updates import StepSums

WEIGHT = 2.0


def etd2_on_one_mode(rate, kappa, step):
    """u' = rate·u, split by κ. It gives the last step's sums, and the share of time lost."""
    a, curvature = step * WEIGHT * kappa, -rate / WEIGHT - kappa
    phi0, phi1 = -np.expm1(-a) / a, (a + np.expm1(-a)) / a**2
    u = [1.0, np.exp(rate * step)]
    for _ in range(int(3 / (rate * step))):
        f, change = curvature * u[-1], curvature * (u[-1] - u[-2])
        u.append(u[-1] - step * WEIGHT * (phi0 * (kappa * u[-1] + f) + phi1 * change))
    delta, rise = u[-1] - u[-2], curvature * (u[-1] - u[-2])
    defect = curvature * (u[-1] - 2 * u[-2] + u[-3])
    error = -step * WEIGHT * phi1 * defect
    sums = StepSums(
        error=error**2,
        variance=u[-1] ** 2,
        form=0,
        change=delta**2,
        friction=delta**2 / WEIGHT,
        stiffness=kappa * delta**2,
        hidden=kappa * error * delta,
        response=rise * delta,
        inertia=(1 - phi0) * rise * delta,
    )
    return sums, MeanStep(delta, rise, defect), 1 - np.log(u[-1] / u[-2]) / (rate * step)


@pytest.mark.parametrize(("rate", "kappa", "step"), [(1e-3, 3, 1), (1e-4, 30, 1), (1e-5, 3, 30)])
def test_both_lags_are_the_time_that_a_slow_growth_loses(rate, kappa, step):
    sums, _, lost = etd2_on_one_mode(rate, kappa, step)
    delay, found_rate = delay_and_rate(sums, step)
    assert 0.002 < lost < 0.06
    assert np.sqrt(sums.error / sums.variance) < 1e-3 * lost  # The estimate itself sees nothing.
    assert found_rate == pytest.approx(rate, rel=1e-6)
    assert delay * found_rate == pytest.approx(lost, rel=0.15)
    assert abs(sums.hidden) / (sums.friction / step) == pytest.approx(lost, rel=0.15)


@pytest.mark.parametrize("kappa", [0.1, 3, 300])
def test_the_mean_counts_like_any_other_mode(kappa):
    sums, mean, _ = etd2_on_one_mode(1e-3, kappa, 1)
    found = with_mean(StepSums(*[0] * len(sums)), mean, 1, WEIGHT, kappa)
    np.testing.assert_allclose(found[3:], sums[3:], rtol=0.15)

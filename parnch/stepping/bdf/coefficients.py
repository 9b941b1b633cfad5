"""Backward differentiation formulas for uneven steps.

Each is written in the differences uⁿ⁻ʲ − uⁿ, so that it leaves a constant exactly as it is.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

ORDER = 3


class BackwardDifference(NamedTuple):
    """uⁿ⁺¹ = uⁿ + Σ weightsⱼ·(uⁿ⁻ʲ − uⁿ) + γ·rate(uⁿ⁺¹), with j counted from 1."""

    order: int
    gamma: float
    weights: tuple[float, ...]
    extrapolation: tuple[float, ...]
    """The weights that give the polynomial through all the earlier states, at the new time."""
    error_constant: float
    """The step's error is this share of the distance of uⁿ⁺¹ from that."""


def formula_for(step: float, earlier_steps: Sequence[float]) -> BackwardDifference:
    """The order is as high as still leaves one state over, for the error estimate."""
    ages = list(accumulate(earlier_steps[:ORDER], initial=step))
    order = max(len(ages) - 1, 1)
    gamma = 1 / sum(1 / age for age in ages[:order])
    weights = [gamma * each / age for each, age in zip(_lagrange(ages[:order]), ages, strict=False)]
    return BackwardDifference(
        order,
        gamma,
        _padded(weights[1:], ORDER - 1),
        _padded(_lagrange(ages)[1:], ORDER),
        gamma / ages[-1],
    )


def extrapolation_by(degree: int, step: float, earlier_steps: Sequence[float]) -> tuple[float, ...]:
    """The weights that give the line or the parabola through the newest states, or the newest."""
    return _padded(_lagrange(list(accumulate(earlier_steps[:degree], initial=step)))[1:], 2)


def beyond_newest(weights: Sequence[float], values: Sequence[float]) -> float:
    """Σ weightsⱼ·(valuesⱼ − values₀)."""
    return sum(w * (value - values[0]) for w, value in zip(weights, values[1:], strict=False))


def _lagrange(ages: Sequence[float]) -> list[float]:
    """Each node's weight in the value of a polynomial at the age zero."""
    return [
        math.prod(b / (b - a) for j, b in enumerate(ages) if j != i) for i, a in enumerate(ages)
    ]


def _padded(weights: Sequence[float], count: int) -> tuple[float, ...]:
    return (*weights, *[0.0] * (count - len(weights)))

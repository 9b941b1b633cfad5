"""Bulk free-energy densities F(u)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from parnch.errors import InputError
from parnch.parameters import Positive


class Potential(ABC):
    type: ClassVar[str]
    exact_below: ClassVar[float] = math.inf
    """F is regularised where |u| exceeds this."""

    @staticmethod
    @abstractmethod
    def evaluate(u: float, a: float, b: float, c: float, /) -> tuple[float, float]:
        """F(u) and F'(u), given the `constants`. Numba compiles it: scalar arithmetic only."""

    @property
    @abstractmethod
    def constants(self) -> tuple[float, float, float]: ...

    @property
    @abstractmethod
    def phases(self) -> tuple[float, float]:
        """The two values of u that coexist across a flat interface."""

    @abstractmethod
    def curvature(self, u: float) -> float:
        """F''(u)."""

    @property
    def well_curvature(self) -> float:
        return self.curvature(self.phases[1])

    @property
    def middle(self) -> float:
        """The level of the interface, where F'' is lowest."""
        return sum(self.phases) / 2


@dataclass(frozen=True)
class DoubleWell(Potential):
    """F = coefficient·(u − a)²(u − b)², with wells at a and b."""

    type = "double-well"
    wells: tuple[float, ...] = (-1.0, 1.0)
    coefficient: Positive = 0.25

    def __post_init__(self) -> None:
        if len(self.wells) != 2 or self.wells[0] == self.wells[1]:
            raise InputError(
                f"potential.wells = {list(self.wells)} must be two different values, as in [-1, 1]."
            )

    @staticmethod
    def evaluate(u: float, a: float, b: float, coefficient: float, /) -> tuple[float, float]:
        # Taken from the middle, so that the slope keeps the digits of the smallest perturbation.
        v = u - a
        product = v * v - b * b
        return coefficient * product * product, 4 * coefficient * product * v

    @property
    def constants(self) -> tuple[float, float, float]:
        return self.middle, self.phases[1] - self.middle, self.coefficient

    @property
    def phases(self) -> tuple[float, float]:
        return min(self.wells), max(self.wells)

    def curvature(self, u: float) -> float:
        a, b = self.phases
        return 2 * self.coefficient * ((2 * u - a - b) ** 2 + 2 * (u - a) * (u - b))


_EDGE = 1 - 1e-6


@dataclass(frozen=True)
class FloryHuggins(Potential):
    """F = θ/2·[(1 + u)ln(1 + u) + (1 − u)ln(1 − u)] − θc/2·u².

    Beyond |u| = 1 − 10⁻⁶, F goes on as a parabola with the same value and slope, and with the
    curvature of the wells. So F' is finite everywhere and pushes u back, and its growth is no more
    than the default κ can hold.
    """

    type = "flory-huggins"
    exact_below = _EDGE
    theta: Positive = 0.8
    theta_c: Positive = 1.6

    def __post_init__(self) -> None:
        if not 1 < self.theta_c / self.theta <= 6:
            raise InputError(
                f"potential.theta_c = {self.theta_c:g} with potential.theta = {self.theta:g}: "
                "there are two phases only if theta_c > theta, and above 6 theta they lie too "
                "close to ±1 to compute. Choose theta_c between those."
            )

    @staticmethod
    def evaluate(u: float, theta: float, theta_c: float, wall: float, /) -> tuple[float, float]:
        v = min(max(u, -_EDGE), _EDGE)
        up, down = math.log1p(v), math.log1p(-v)
        density = theta / 2 * ((1 + v) * up + (1 - v) * down) - theta_c / 2 * v * v
        slope = theta / 2 * (up - down) - theta_c * v
        excess = u - v
        return density + excess * (slope + wall / 2 * excess), slope + wall * excess

    @property
    def constants(self) -> tuple[float, float, float]:
        return self.theta, self.theta_c, self.well_curvature

    @property
    def phases(self) -> tuple[float, float]:
        low, high = 0.0, 1.0  # bisect for the binodal, u = tanh(θc·u/θ)
        for _ in range(60):
            u = (low + high) / 2
            low, high = (u, high) if u < math.tanh(self.theta_c * u / self.theta) else (low, u)
        return -high, high

    def curvature(self, u: float) -> float:
        return self.theta / (1 - u * u) - self.theta_c if abs(u) <= _EDGE else self.well_curvature


POTENTIALS: tuple[type[Potential], ...] = (DoubleWell, FloryHuggins)

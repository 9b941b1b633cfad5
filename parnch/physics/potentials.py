"""Bulk free-energy densities F(u)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, derivative, evaluate
from parnch.expressions.quantities import COORDINATES, TIME, U
from parnch.grid.box import AXES, Grid, along
from parnch.parameters import Function, Positive, Variables
from parnch.physics.sampling import trace


class Potential(ABC):
    """The [potential] section. A subclass gives F, from which F' and F'' follow."""

    type: ClassVar[str]
    exact_below: ClassVar[float] = math.inf
    """F is regularised where |u| exceeds this."""

    @abstractmethod
    def density(self, u: Expression, **place: Expression) -> Expression:
        """F, as arithmetic on u, and on the x, y, z and t of the `place`."""

    def slope(self, u: Expression, **place: Expression) -> Expression:
        """F'. Worth writing out only if that is cheaper or more accurate."""
        return derivative(self.density(u, **place), u.value)

    @property
    @abstractmethod
    def phases(self) -> tuple[float, float]:
        """The two values of u that coexist across a flat interface."""

    @property
    def middle(self) -> float:
        """The level of the interface."""
        return sum(self.phases) / 2


class _WithWells(Potential):
    wells: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.wells) != 2 or self.wells[0] == self.wells[1]:
            raise InputError(
                f"potential.wells = {list(self.wells)} must be two different values, as in [-1, 1]."
            )

    @property
    def phases(self) -> tuple[float, float]:
        return min(self.wells), max(self.wells)


@dataclass(frozen=True)
class DoubleWell(_WithWells):
    """F = coefficient·(u − a)²(u − b)², with wells at a and b."""

    type = "double-well"
    wells: tuple[float, ...] = (-1.0, 1.0)
    coefficient: Positive = 0.25

    def density(self, u: Expression, **place: Expression) -> Expression:
        # Taken from the middle, so that the slope keeps the digits of the smallest perturbation.
        v, half = u - self.middle, self.phases[1] - self.middle
        return self.coefficient * (v * v - half**2) ** 2

    def slope(self, u: Expression, **place: Expression) -> Expression:
        v, half = u - self.middle, self.phases[1] - self.middle
        return 4 * self.coefficient * v * (v * v - half**2)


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

    def density(self, u: Expression, **place: Expression) -> Expression:
        v = apply("clip", u, -_EDGE, _EDGE)
        entropy = (1 + v) * apply("log1p", v) + (1 - v) * apply("log1p", -v)
        inside = self.theta / 2 * entropy - self.theta_c / 2 * v * v
        return inside + (u - v) * (self._slope_inside(v) + self._wall / 2 * (u - v))

    def slope(self, u: Expression, **place: Expression) -> Expression:
        v = apply("clip", u, -_EDGE, _EDGE)
        return self._slope_inside(v) + self._wall * (u - v)

    @property
    def phases(self) -> tuple[float, float]:
        low, high = 0.0, 1.0  # bisect for the binodal, u = tanh(θc·u/θ)
        for _ in range(60):
            u = (low + high) / 2
            low, high = (u, high) if u < math.tanh(self.theta_c * u / self.theta) else (low, u)
        return -high, high

    def _slope_inside(self, v: Expression) -> Expression:
        return self.theta / 2 * (apply("log1p", v) - apply("log1p", -v)) - self.theta_c * v

    @property
    def _wall(self) -> float:
        return self.theta / (1 - self.phases[1] ** 2) - self.theta_c


@dataclass(frozen=True)
class FromFormula(_WithWells):
    """Any F(u, x, y, z, t). `wells` only names its phases, for κ's default and for pictures."""

    type = "formula"
    formula: Annotated[Function, Variables(("u", "x", "y", "z", "t"))]
    wells: tuple[float, ...] = (-1.0, 1.0)

    def density(self, u: Expression, **place: Expression) -> Expression:
        return trace(self.formula, "potential.formula", u=u, **place)


POTENTIALS: tuple[type[Potential], ...] = (DoubleWell, FloryHuggins, FromFormula)


class BulkEnergy:
    """A potential on a grid: F, F' and F'' as expressions, and the numbers that characterise them.

    Those numbers are taken at the time when a run starts, and on a sample of the grid's points.
    """

    def __init__(self, potential: Potential, grid: Grid, time: float) -> None:
        self.phases, self.middle = potential.phases, potential.middle
        place = dict(zip(AXES[: grid.dimension], COORDINATES, strict=False)) | {"t": TIME}
        self.density, self.slope = potential.density(U, **place), potential.slope(U, **place)
        self.second_derivative = derivative(self.slope, U.value)
        self.changes_in_time = TIME.value in self.density.names
        self.is_uniform = self.slope.names <= {U.value}
        self._samples = {"t": np.array(time)}
        for axis, n in enumerate(grid.points):
            some = np.unique(np.linspace(0, n - 1, 33).round().astype(int))
            self._samples[AXES[axis]] = along(axis, grid.coordinates(axis)[some], grid.dimension)

    def curvature(self, u: float, pick: Callable[..., float] = np.max) -> float:
        """F''(u): its largest over the box, or what `pick` takes."""
        return float(pick(evaluate(self.second_derivative, self._samples | {"u": np.array(u)})))

    @cached_property
    def rounding_level(self) -> float:
        """F' has the round-off of a u of this size, however small u itself is.

        That is the middle, from which a double well measures u. It is the size of the phases if a
        formula loses a tiny u in a sum, as log(1 + u) does.
        """
        size = max(map(abs, self.phases))
        at_zero, beside = (self._samples | {"u": np.array(u)} for u in (0.0, 1e-20 * size))
        with np.errstate(all="ignore"):
            rise = (evaluate(self.slope, beside) - evaluate(self.slope, at_zero)) / beside["u"]
            is_lost = (
                np.abs(rise - evaluate(self.second_derivative, at_zero))
                > 1e-9 * self.well_curvature
            )
        return size if np.any(is_lost) else abs(self.middle)

    @cached_property
    def least_curvature(self) -> float:
        return min(self.curvature(u, np.min) for u in np.linspace(*self.phases, 33))

    @cached_property
    def well_curvature(self) -> float:
        """F'' at the stiffer well. Should F have no well there, the largest |F''| between them."""
        values = [self.curvature(u) for u in self.phases]
        ends = {"u": np.reshape(self.phases, [-1] + [1] * len(self._samples))}
        if not np.isfinite([*values, np.sum(evaluate(self.density, self._samples | ends))]).all():
            raise InputError(
                f"F or F'' is not finite at u = {self.phases[0]:g} and {self.phases[1]:g}. Set "
                "potential.wells to the two phases, which must lie where the formula is smooth."
            )
        return max(values) if max(values) > 0 else abs(self.least_curvature)

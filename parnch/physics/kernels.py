"""Interaction kernels J, and the symbol λ(k) of 𝓛u = (J∗1)u − J∗u that each gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Protocol

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box, Grid
from parnch.parameters import Function, Positive, Reals, Variables
from parnch.physics.sampling import sample


class Space(Protocol):
    """Builds tables over the modes of a grid, however those are stored."""

    grid: Grid

    def k2(self) -> Reals:
        """|k|²."""

    def product(self, factor: Callable[[int], Reals]) -> Reals:
        """The product over the axes of `factor(axis)`, which is given in FFT order."""

    def transform(self, radial: Callable[[Reals], Reals]) -> Reals:
        """The cell volume times the DFT of a function of the periodic distance r."""

    def integrate(self, radial: Callable[[Reals], Reals]) -> float:
        """The cell volume times the sum of a function of r."""


@dataclass(frozen=True)
class Operator:
    """𝓛 on a grid. Its value at k = 0 is ignored: 𝓛 of a constant is zero."""

    symbol: Reals
    mass: float | None = None  # J∗1, where it exists
    width: float | None = None  # the δ of a Gaussian as wide as J, where J is sampled
    stiffness: float | None = 1.0  # c, where 𝓛 tends to −cΔ on long waves


class Kernel(ABC):
    type: ClassVar[str]

    @abstractmethod
    def operator(self, space: Space) -> Operator: ...


@dataclass(frozen=True)
class Gaussian(Kernel):
    """J = 4π^(−d/2) δ^(−d−2) exp(−r²/δ²), a product of one factor for each axis."""

    type = "gaussian"
    delta: Positive
    quadrature: Literal["sampled", "exact"] = "sampled"

    def operator(self, space: Space) -> Operator:
        mass = 4 / self.delta**2
        if self.quadrature == "exact":
            return Operator(-mass * np.expm1(-space.k2() / mass), mass)

        def factor(axis: int) -> Reals:
            samples = np.exp(-((space.grid.distances(axis) / self.delta) ** 2))
            weight = space.grid.spacing[axis] / (math.sqrt(math.pi) * self.delta)
            return weight * np.fft.fft(samples).real

        total = math.prod(float(factor(axis)[0]) for axis in range(space.grid.dimension))
        return Operator(mass * (total - space.product(factor)), mass * total, self.delta)


@dataclass(frozen=True)
class Local(Kernel):
    """𝓛 = −Δ: the classical Cahn-Hilliard equation."""

    type = "local"

    def operator(self, space: Space) -> Operator:
        return Operator(space.k2())


@dataclass(frozen=True)
class Radial(Kernel):
    """Any J(r), sampled on the grid. With `normalize`, it is scaled so that 𝓛 tends to −Δ."""

    type = "radial"
    formula: Annotated[Function, Variables(("r",))]
    normalize: bool = False

    def operator(self, space: Space) -> Operator:
        grid = space.grid
        ring = space.integrate(self._off_centre)
        stiffness = space.integrate(lambda r: self._off_centre(r) * r**2) / (2 * grid.dimension)
        if stiffness == 0 or (self.normalize and stiffness < 0):
            raise InputError(
                f"kernel.formula = {self.formula} has the second moment {stiffness:g} on a grid of "
                f"spacing {min(grid.spacing):.3g}, and needs a positive one. Widen the kernel, "
                "check its sign, or raise domain.points."
            )
        scale = 1 / stiffness if self.normalize else 1.0
        symbol = scale * (ring - space.transform(self._off_centre))
        mass = ring + grid.cell_volume * float(sample(self.formula, np.zeros(1))[0])
        if not math.isfinite(mass):
            return Operator(symbol, stiffness=scale * stiffness)
        width = math.sqrt(4 * stiffness / mass) if stiffness * mass > 0 else None
        return Operator(symbol, scale * mass, width, scale * stiffness)

    def values(self, grid: Grid, box: Box) -> Reals:
        return self._off_centre(grid.radius(box))

    def _off_centre(self, r: Reals) -> Reals:
        """J(0) cancels in 𝓛, so it is left out, and J may be singular there."""
        return _finite_off_zero(self.formula, "r", r)


@dataclass(frozen=True)
class Symbol(Kernel):
    """Any λ(|k|)."""

    type = "symbol"
    formula: Annotated[Function, Variables(("k",))]

    def operator(self, space: Space) -> Operator:
        return Operator(_finite_off_zero(self.formula, "k", np.sqrt(space.k2())), stiffness=None)

    def values(self, grid: Grid, box: Box) -> Reals:
        return _finite_off_zero(self.formula, "k", grid.wavenumber(box))


def _finite_off_zero(formula: Function, name: str, argument: Reals) -> Reals:
    values = np.where(argument > 0, sample(formula, argument), 0.0)
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"kernel.formula = {formula} is {values[bad][0]} at {name} = {argument[bad][0]:.6g}. "
            f"It must be finite for every {name} > 0."
        )
    return values


KERNELS: tuple[type[Kernel], ...] = (Gaussian, Local, Radial, Symbol)

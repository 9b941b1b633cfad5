"""Interaction kernels J, and the symbol λ(k) of 𝓛u = (J∗1)u − J∗u that each gives.

A kernel sees only a periodic box. With walls, that is the box together with its reflections.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, ClassVar, Literal, Protocol

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import AXES, Box, Grid
from parnch.grid.factored import Factored
from parnch.parameters import Function, Positive, Reals, Variables
from parnch.physics.sampling import arguments_for, sample

Vector = Sequence[Reals]
"""The components of a displacement or a wave vector, shaped to broadcast together."""


class PeriodicModes(Protocol):
    """Builds tables over the modes of a periodic grid, however those are stored."""

    grid: Grid

    def along(self, axis: int, values: Reals) -> Reals:
        """A function of one axis, given in FFT order, shaped to broadcast to a table."""

    def product(self, constant: float, factors: Sequence[Reals]) -> Reals | Factored[Reals]:
        """A symbol that is a constant plus a product of such functions, and so needs no table."""

    def sum(self, terms: Sequence[Reals]) -> Reals | Factored[Reals]:
        """Likewise for a sum of them."""

    def k2(self) -> Reals:
        """|k|²."""

    def transform(self, function: Callable[[Vector], Reals]) -> Reals:
        """The cell volume times the DFT of an even function of the periodic displacement."""

    def integrate(self, function: Callable[[Vector], Reals]) -> float:
        """The cell volume times the sum of such a function."""


Space = PeriodicModes
"""Released examples of a kernel import it by this name."""


@dataclass(frozen=True)
class Operator:
    """𝓛 on a grid. Its value at k = 0 is ignored: 𝓛 of a constant is zero."""

    symbol: Reals | Factored[Reals]
    mass: float | None = None  # J∗1, where it exists
    width: float | None = None  # the δ of a Gaussian as wide as J, where J is sampled
    stiffness: float | None = 1.0  # c, where 𝓛 tends to −cΔ on long waves


@dataclass(frozen=True)
class Kernel(ABC):
    """The [kernel] section. A subclass gives the symbol of its 𝓛 on any grid."""

    type: ClassVar[str]
    has_reach: ClassVar[bool] = True
    """Whether there is a J in real space, which a wall could cut."""

    walls: Literal["mirror", "cut"] = field(default="mirror", kw_only=True)

    @abstractmethod
    def operator(self, modes: PeriodicModes) -> Operator: ...

    def is_even(self, grid: Grid) -> bool:
        """Whether a reflection in any one axis leaves it as it is."""
        return True


@dataclass(frozen=True)
class Gaussian(Kernel):
    """J = 4π^(−d/2) δ^(−d−2) exp(−r²/δ²), a product of one factor for each axis."""

    type = "gaussian"
    delta: Positive
    quadrature: Literal["sampled", "exact"] = "sampled"

    def operator(self, modes: PeriodicModes) -> Operator:
        grid, mass = modes.grid, 4 / self.delta**2
        if self.quadrature == "exact":
            return Operator(-mass * np.expm1(-modes.k2() / mass), mass)
        factors = [
            h
            / (math.sqrt(math.pi) * self.delta)
            * np.fft.fft(np.exp(-((grid.displacements(axis) / self.delta) ** 2))).real
            for axis, h in enumerate(grid.spacing)
        ]
        total = math.prod(float(factor[0]) for factor in factors)
        symbol = modes.product(mass * total, [-mass * factors[0], *factors[1:]])
        return Operator(symbol, mass * total, self.delta)


@dataclass(frozen=True)
class Local(Kernel):
    """𝓛 = −Δ: the classical Cahn-Hilliard equation."""

    type = "local"
    has_reach = False

    def operator(self, modes: PeriodicModes) -> Operator:
        grid = modes.grid
        return Operator(modes.sum(list(map(grid.squared_wavenumbers, range(grid.dimension)))))


class _Given(Kernel):
    """A formula in the components of a vector, and its length. Its value at zero is left out."""

    formula: Function
    names: ClassVar[tuple[str, ...]]  # of the components, and then of the length
    axis_values: ClassVar[Callable[[Grid, int, np.ndarray | None], Reals]]

    def values(self, grid: Grid, box: Box) -> Reals:
        """On a box of the grid's own displacements or wave vectors."""
        return self.off_zero(grid.mesh(box, partial(type(self).axis_values, grid)))

    def is_even(self, grid: Grid) -> bool:
        """Judged on the nearest vectors and a spread of others. One with an odd part is refused."""
        axes = [type(self).axis_values(grid.mirrored, axis, None) for axis in range(grid.dimension)]
        vector = np.ix_(
            *(np.concatenate([each[:12], each[12 :: 1 + len(each) // 12]]) for each in axes)
        )
        values = self.off_zero(vector)

        def stays(signs: Reals) -> bool:
            turned = self.off_zero([sign * each for sign, each in zip(signs, vector, strict=True)])
            return bool(np.allclose(turned, values, rtol=1e-9, atol=1e-12 * np.abs(values).max()))

        if not stays(-np.ones(grid.dimension)):
            raise InputError(
                f"kernel.formula = {self.formula} changes when all its variables change sign "
                "together, so it belongs to no energy. Leave out its odd part."
            )
        return all(map(stays, 1 - 2 * np.eye(grid.dimension)))

    def at(self, vector: Vector) -> tuple[Reals, dict[str, Reals]]:
        """Its values, which need not be finite, and those of its variables."""
        length = np.sqrt(sum(each**2 for each in vector))
        named = dict(zip(self.names[:-1], vector, strict=False)) | {self.names[-1]: length}
        # A Python function of one argument takes the length, whatever it calls it.
        radial = {self.names[-1]: length}
        offered = {"radial": radial, "formula": named}.get(self.type, radial | named)
        values = sample(self.formula, *arguments_for(self.formula, offered))
        return np.broadcast_to(values, length.shape), named

    def off_zero(self, vector: Vector) -> Reals:
        """Its values, with 0 in place of that at zero."""
        values, named = self.at(vector)
        name, length = named.popitem()
        values = np.where(length > 0, values, 0.0)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"kernel.formula = {self.formula} is {values[bad][0]} at {name} = "
                f"{length[bad][0]:.6g}. It must be finite for every {name} > 0."
            )
        return values


class _Sampled(_Given):
    """J(0) cancels in 𝓛, so J may be singular there. `normalize` makes 𝓛 tend to −Δ, on average."""

    normalize: bool
    names = (*AXES, "r")
    axis_values = Grid.displacements

    def operator(self, modes: PeriodicModes) -> Operator:
        grid = modes.grid
        ring = modes.integrate(self.off_zero)
        moment = modes.integrate(lambda x: self.off_zero(x) * sum(each**2 for each in x))
        stiffness = moment / (2 * grid.dimension)
        if stiffness == 0 or (self.normalize and stiffness < 0):
            raise InputError(
                f"kernel.formula = {self.formula} has the second moment {stiffness:g} on a grid of "
                f"spacing {min(grid.spacing):.3g}, and needs a positive one. Widen the kernel, "
                "check its sign, or raise domain.points."
            )
        scale = 1 / stiffness if self.normalize else 1.0
        symbol = scale * (ring - modes.transform(self.off_zero))
        mass = ring + grid.cell_volume * float(self.at([np.zeros(1)] * grid.dimension)[0][0])
        if not math.isfinite(mass):
            return Operator(symbol, stiffness=scale * stiffness)
        width = math.sqrt(4 * stiffness / mass) if stiffness * mass > 0 else None
        return Operator(symbol, scale * mass, width, scale * stiffness)


@dataclass(frozen=True)
class Radial(_Sampled):
    """Any J(r), sampled on the grid."""

    type = "radial"
    formula: Annotated[Function, Variables(("r",))]
    normalize: bool = False


@dataclass(frozen=True)
class FormulaKernel(_Sampled):
    """Any J(x, y, z), sampled on the grid."""

    type = "formula"
    formula: Annotated[Function, Variables(("x", "y", "z", "r"))]
    normalize: bool = False


@dataclass(frozen=True)
class Symbol(_Given):
    """Any λ(k)."""

    type = "symbol"
    has_reach = False
    names = ("kx", "ky", "kz", "k")
    axis_values = Grid.wavenumbers
    formula: Annotated[Function, Variables(("k", "kx", "ky", "kz"))]

    def operator(self, modes: PeriodicModes) -> Operator:
        return Operator(of_wave_vector(modes, self.off_zero), stiffness=None)


def of_wave_vector(modes: PeriodicModes, function: Callable[[Vector], Reals]) -> Reals:
    """As a table. A Nyquist mode is both +k and −k, so it takes the mean of the two."""
    axes = [modes.grid.wavenumbers(axis) for axis in range(modes.grid.dimension)]
    others = [-k[-np.arange(len(k))] for k in axes]
    first, second = (
        function(list(map(modes.along, range(len(axes)), each))) for each in (axes, others)
    )
    return (first + second) / 2


KERNELS: tuple[type[Kernel], ...] = (Gaussian, Local, Radial, Symbol, FormulaKernel)

"""Bulk free-energy densities F(u)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, derivative
from parnch.expressions.quantities import U
from parnch.expressions.tree import as_tree, combination
from parnch.parameters import InMu, Limit, Positive
from parnch.physics import phases as search
from parnch.physics.phases import EVERYWHERE, Pair
from parnch.physics.sampling import trace


class Potential(ABC):
    """The [potential] section. A subclass gives F, from which F' and F'' follow."""

    type: ClassVar[str]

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
    def interval(self) -> Pair:
        """The bounds of u. Those of a logarithm are found without this."""
        return EVERYWHERE

    @property
    def middle(self) -> float:
        """The level of the interface."""
        return sum(self.phases) / 2


class _WithWells(Potential):
    wells: tuple[float, ...] | None

    def __post_init__(self) -> None:
        if self.wells is not None and (len(self.wells) != 2 or self.wells[0] == self.wells[1]):
            raise InputError(
                f"potential.wells = {list(self.wells)} must be two different values, as in [-1, 1]."
            )

    @property
    def phases(self) -> tuple[float, float]:
        return (min(self.wells), max(self.wells)) if self.wells else (-1.0, 1.0)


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


@dataclass(frozen=True)
class Obstacle(_WithWells):
    """F = coefficient·(u − a)(b − u) between the wells a and b, and infinite outside them."""

    type = "obstacle"
    wells: tuple[float, ...] = (-1.0, 1.0)
    coefficient: Positive = 0.5

    def density(self, u: Expression, **place: Expression) -> Expression:
        return self.coefficient * (u - self.phases[0]) * (self.phases[1] - u)

    def slope(self, u: Expression, **place: Expression) -> Expression:
        return -2 * self.coefficient * (u - self.middle)

    @property
    def interval(self) -> Pair:
        return self.phases


@dataclass(frozen=True)
class FloryHuggins(Potential):
    """F = θ/2·[(1 + u)ln(1 + u) + (1 − u)ln(1 − u)] − θc/2·u²."""

    type = "flory-huggins"
    theta: Positive = 0.8
    theta_c: Positive = 1.6

    def __post_init__(self) -> None:
        if not self.theta_c > self.theta:
            raise InputError(
                f"potential.theta_c = {self.theta_c:g} with potential.theta = {self.theta:g}: "
                "there are two phases only if theta_c > theta. Raise theta_c, or lower theta."
            )

    def density(self, u: Expression, **place: Expression) -> Expression:
        entropy = (1 + u) * apply("log1p", u) + (1 - u) * apply("log1p", -u)
        return self.theta / 2 * entropy - self.theta_c / 2 * u * u

    def slope(self, u: Expression, **place: Expression) -> Expression:
        return self.theta / 2 * (apply("log1p", u) - apply("log1p", -u)) - self.theta_c * u

    @property
    def interval(self) -> Pair:
        return -1.0, 1.0

    @property
    def phases(self) -> tuple[float, float]:
        low, high = 0.0, 1.0  # Bisect for the binodal, u = tanh(θc·u/θ).
        for _ in range(60):
            u = (low + high) / 2
            low, high = (u, high) if u < math.tanh(self.theta_c * u / self.theta) else (low, u)
        return -high, high


@dataclass(frozen=True)
class Mixture(Potential):
    """F = Σ φᵢ·ln(φᵢ)/Nᵢ + Σ χᵢⱼφᵢφⱼ over the pairs. The φ are the fields, and last the solvent.

    `sizes` are the chain lengths N. `chi` is the matrix χ, or one number for all the pairs.
    """

    type = "mixture"
    chi: float | tuple[tuple[float, ...], ...]
    sizes: tuple[Positive, ...] | None = None

    def lengths(self, count: int) -> tuple[float, ...]:
        """Those of so many fields and their solvent. By default all are 1."""
        return self.sizes or (1.0,) * (count + 1)

    def check_count(self, count: int) -> None:
        """Refuse it, if it is not made for so many fields."""
        if self.sizes is not None and len(self.sizes) != count + 1:
            wanted = (
                f"{count + 1} chain lengths, one for each field and"
                if count > 1
                else "two chain lengths,"
            )
            raise InputError(
                f"potential.sizes = {list(self.sizes)} must be {wanted} the solvent's last, as in "
                f"{[100] + [1] * count}."
            )
        if isinstance(self.chi, tuple) and (fault := _fault_of_chi(self.chi, count + 1)):
            raise InputError(
                f"potential.chi {fault}. It must be a number, or a symmetric matrix with a row for "
                "each field, a last one for the solvent, and zeros on its diagonal, as in "
                "[[0, 3], [3, 0]] for one field."
            )

    def density_of(self, fields: Sequence[Expression]) -> Expression:
        """For any number of fields."""
        fractions = [*fields, 1 - combination([1] * len(fields), fields)]
        chi, density = np.broadcast_to(self.chi, (len(fractions),) * 2), as_tree(0)
        for i, (p, size) in enumerate(zip(fractions, self.lengths(len(fields)), strict=True)):
            density += p * apply("log", p) / size + p * combination(
                chi[i, i + 1 :], fractions[i + 1 :]
            )
        return density

    @property
    def interaction(self) -> float:
        """χ."""
        return self.chi[0][1] if isinstance(self.chi, tuple) else self.chi

    def density(self, u: Expression, **place: Expression) -> Expression:
        solute, solvent = self.lengths(1)
        entropy = u * apply("log", u) / solute + (1 - u) * apply("log1p", -u) / solvent
        return entropy + self.interaction * u * (1 - u)

    def slope(self, u: Expression, **place: Expression) -> Expression:
        solute, solvent = self.lengths(1)
        entropy = (apply("log", u) + 1) / solute - (apply("log1p", -u) + 1) / solvent
        return entropy + self.interaction * (1 - 2 * u)

    @property
    def interval(self) -> Pair:
        return 0.0, 1.0

    @property
    def phases(self) -> tuple[float, float]:
        """The binodal. Below the critical χ there is none, and the quartiles stand in for it."""
        density, bounds = self.density(U), self.interval
        return search.phases_within(density, bounds) or search.typical_values(density, bounds)


@dataclass(frozen=True)
class FormulaPotential(_WithWells):
    """Any F(u, x, y, z, t). `wells` only names its phases, for default values and for pictures."""

    type = "formula"
    formula: InMu
    wells: tuple[float, ...] | None = None
    bounds: tuple[Limit, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is None:
            return
        if len(self.bounds) != 2 or not self.bounds[0] < self.bounds[1]:
            raise InputError(
                f"potential.bounds = {list(self.bounds)} must be the least and the largest u, as "
                "in [0, 1] or [0, inf]."
            )
        if self.wells and (min(self.wells) < self.bounds[0] or max(self.wells) > self.bounds[1]):
            raise InputError(
                f"potential.wells = {list(self.wells)} must lie within potential.bounds = "
                f"{list(self.bounds)}. Mend them, or remove the wells to have them worked out."
            )

    def density(self, u: Expression, **place: Expression) -> Expression:
        return trace(self.formula, "potential.formula", u=u, **place)

    @property
    def interval(self) -> Pair:
        return (self.bounds[0], self.bounds[1]) if self.bounds else EVERYWHERE


def with_wells(potential: Potential, wells: tuple[float, ...] | None) -> Potential:
    """A built-in potential for a field that has wells of its own."""
    has_wells = wells and isinstance(potential, DoubleWell | Obstacle)
    return replace(potential, wells=wells) if has_wells else potential  # type: ignore[type-var]


def _fault_of_chi(chi: tuple[tuple[float, ...], ...], count: int) -> str | None:
    if [len(row) for row in chi] != [count] * count:
        return f"does not have {count} rows of {count} numbers"
    for i, j in combinations_with_replacement(range(count), 2):
        if i == j and chi[i][i]:
            return f"has {chi[i][i]:g} on its diagonal, in row {i + 1}"
        if not math.isclose(chi[i][j], chi[j][i], rel_tol=1e-12):
            place = f"row {i + 1}, column {j + 1}"
            return f"has {chi[i][j]:g} in {place}, but {chi[j][i]:g} in its mirror image"
    return None


POTENTIALS: tuple[type[Potential], ...] = (
    DoubleWell,
    FloryHuggins,
    Mixture,
    Obstacle,
    FormulaPotential,
)

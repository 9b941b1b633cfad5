"""The [elasticity] section: a cubic crystal that has the same moduli in all its phases.

Its energy is (volume/2)·Σₖ Σᵢⱼ Bᵢⱼ(k/|k|)·ûᵢ·conj(ûⱼ), where Bᵢⱼ belongs to the misfits of two
fields (Khachaturyan, Theory of Structural Transformations in Solids, 1983). A line or a plane is a
solid in three dimensions in which nothing varies along the other axes.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Grid, chunks, whole
from parnch.parameters import Reals
from parnch.physics.kernels import Kernel, Operator, PeriodicModes, Vector, of_wave_vector

Tensor: TypeAlias = tuple[tuple[float, ...], ...]
_ROUND_OFF = 1e-12  # A strain that is this share of another is only round-off.


@dataclass(frozen=True)
class Elasticity:
    """The moduli, in Voigt's notation, of a crystal whose axes are those of the box."""

    c11: float
    c12: float
    c44: float

    def __post_init__(self) -> None:
        born = {
            "c44": self.c44,
            "c11 - c12": self.c11 - self.c12,
            "c11 + 2*c12": self.c11 + 2 * self.c12,
        }
        for name, value in born.items():
            if not value > 0:
                raise InputError(
                    f"[elasticity] describes an unstable crystal: {name} = {value:g}. Choose "
                    f"moduli for which {', '.join(born)} are all positive."
                )

    def stress(self, strain: Reals) -> Reals:
        normal = self.c12 * np.trace(strain) + (self.c11 - self.c12) * strain
        return np.where(np.eye(3, dtype=bool), normal, 2 * self.c44 * strain)

    def energy(self, n: Vector, first: Reals, second: Reals) -> Reals:
        """B(n) = σ₁:ε₂ − (σ₁n)·A⁻¹(σ₂n), for a unit vector n and two strains ε with their stresses.

        The acoustic tensor A is a diagonal matrix plus (c12 + c44)·nnᵀ. Its inverse is written with
        cofactors, and so without a division by that diagonal, which may be zero.
        """
        stresses, coupling = (self.stress(first), self.stress(second)), self.c12 + self.c44
        s, t = (
            [row[0] * n[0] + row[1] * n[1] + row[2] * n[2] for row in each] for each in stresses
        )
        diagonal = [self.c44 + (self.c11 - self.c12 - 2 * self.c44) * each**2 for each in n]
        form, determinant = 0.0, math.prod(diagonal)
        for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            across = (s[j] * n[k] - s[k] * n[j]) * (t[j] * n[k] - t[k] * n[j])
            form += diagonal[j] * diagonal[k] * s[i] * t[i] + coupling * diagonal[i] * across
            determinant += coupling * diagonal[j] * diagonal[k] * n[i] ** 2
        return np.asarray((stresses[0] * second).sum() - form / determinant)


@dataclass(frozen=True)
class Strain(Kernel):
    """B of two strains, as a kernel's symbol. A wall is a mirror: rigid, and with no friction."""

    type = "elastic"
    has_reach = False
    crystal: Elasticity
    strains: tuple[Tensor, Tensor]

    def operator(self, modes: PeriodicModes) -> Operator:
        return Operator(of_wave_vector(modes, self._at), stiffness=0.0)

    def is_even(self, grid: Grid) -> bool:
        return not any(has_shear(np.array(each)) for each in self.strains)

    def _at(self, vector: Vector) -> Reals:
        """It is worked out in chunks, since it needs many temporary arrays."""
        whole_vector = np.broadcast_arrays(*vector, *[0.0] * (3 - len(vector)))
        symbol = np.empty(whole_vector[0].shape)
        for box in chunks(whole(symbol.shape)):
            k = [each[box] for each in whole_vector]
            length = np.sqrt(sum(each**2 for each in k))
            n = [each / np.where(length > 0, length, np.inf) for each in k]
            symbol[box] = self.crystal.energy(n, *map(np.array, self.strains)) * (length > 0)
        return symbol


def strain_of(misfit: float | tuple[float, ...] | Tensor, dimension: int) -> Reals:
    """As a 3 × 3 matrix. Raises ValueError, which says what is wrong.

    A number is the strain along each axis of the grid. What is not given is zero.
    """
    rows = [misfit] * dimension if not isinstance(misfit, tuple) else misfit
    is_matrix = any(isinstance(row, tuple) for row in rows)
    if len(rows) not in (dimension, 3) or (is_matrix and {np.size(r) for r in rows} != {len(rows)}):
        sizes = " or ".join(map(str, sorted({dimension, 3})))
        raise ValueError(
            f"must be a number, a list of {sizes} strains along the axes, or a matrix with {sizes} "
            "rows and as many columns"
        )
    strain = np.zeros((3, 3))
    strain[: len(rows), : len(rows)] = rows if is_matrix else np.diag(rows)
    if np.abs(strain - strain.T).max() > _ROUND_OFF * np.abs(strain).max():
        raise ValueError("is not symmetric. Give each shear twice, as half the angle of the shear")
    return (strain + strain.T) / 2


def has_shear(strain: Reals) -> bool:
    return bool(np.triu(strain, 1).any())


def shapes_of(strains: Iterable[Reals]) -> list[tuple[Tensor, Reals]]:
    """At most six orthogonal strains, each with its factor in every one of the given strains."""
    rest, found = np.array(list(strains)), []
    noise = _ROUND_OFF * np.abs(rest).max(axis=(1, 2))
    for i in range(len(rest)):
        if (size := np.abs(rest[i]).max()) > noise[i]:
            shape = rest[i] / size
            factors = (rest * shape).sum(axis=(1, 2)) / (shape**2).sum()
            rest = rest - np.multiply.outer(factors, shape)
            found.append((tuple(map(tuple, shape.tolist())), factors))
    return found

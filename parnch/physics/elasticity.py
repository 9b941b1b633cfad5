"""The [elasticity] section: a cubic crystal that has the same moduli in all its phases.

Its energy is a symbol, (volume/2)·Σ B(k/|k|)·|Σ misfit·û|² (Khachaturyan, Theory of Structural
Transformations in Solids, 1983).
"""

import math
from dataclasses import dataclass

import numpy as np

from parnch.errors import InputError
from parnch.parameters import Reals
from parnch.physics.kernels import Kernel, Operator, PeriodicModes, Vector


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

    def energy(self, squares: Vector) -> Reals:
        """B(n) = d·s − s²·n·A⁻¹n, for the squares of the components of a unit vector n.

        The acoustic tensor A is a diagonal matrix plus (c12 + c44)·nnᵀ. The formula of Sherman and
        Morrison gives its inverse, here without a division by that diagonal, which may be zero.
        """
        diagonal = [self.c44 + (self.c11 - self.c12 - 2 * self.c44) * each for each in squares]
        form = sum(n2 * math.prod(diagonal[:i] + diagonal[i + 1 :]) for i, n2 in enumerate(squares))
        stress = self.c11 + (len(squares) - 1) * self.c12
        compliance = form / (math.prod(diagonal) + (self.c12 + self.c44) * form)
        return np.asarray(len(squares) * stress - stress**2 * compliance)


@dataclass(frozen=True)
class Strain(Kernel):
    """B as the symbol of a kernel. A wall is a mirror: it is rigid, and has no friction."""

    type = "elastic"
    has_reach = False
    crystal: Elasticity

    def operator(self, modes: PeriodicModes) -> Operator:
        grid, k2 = modes.grid, modes.k2()
        squares = [modes.along(axis, grid.wavenumbers(axis) ** 2) for axis in range(grid.dimension)]
        length = np.where(k2 > 0, k2, np.inf)
        symbol = self.crystal.energy([each / length for each in squares])
        return Operator(symbol * (k2 > 0), stiffness=0.0)

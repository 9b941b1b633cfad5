"""The symbols of a plan that are functions of the position, or of the mode, along one axis."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from parnch.expressions import Name
from parnch.expressions.quantities import COORDINATES, Alternating, Nyquist, PointNumber, Wavenumber
from parnch.grid.box import Grid
from parnch.parameters import Reals


class Profile(NamedTuple):
    """A value for each point, or for each mode, of one axis of the whole grid."""

    axis: int
    values: Reals


def profiles(grid: Grid, names: Iterable[Name]) -> dict[Name, Profile]:
    """Those among some names, always in the same order."""
    every: dict[Name, Profile] = {}
    for axis, n in enumerate(grid.points):
        squares, slopes = grid.squared_wavenumbers(axis), grid.derivative_wavenumbers(axis)
        every[COORDINATES[axis].value] = Profile(axis, grid.coordinates(axis))
        every[Wavenumber(axis)] = Profile(axis, slopes)
        every[Nyquist(axis)] = Profile(axis, squares - slopes**2)
        every[Alternating(axis)] = Profile(axis, (-1.0) ** np.arange(n))
        every[PointNumber(axis)] = Profile(axis, np.arange(n, dtype=float))
    wanted = set(names)
    return {name: profile for name, profile in every.items() if name in wanted}

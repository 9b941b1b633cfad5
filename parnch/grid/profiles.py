"""The symbols of a plan that are functions of the position, or of the mode, along one axis."""

from collections.abc import Callable, Iterable
from functools import partial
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
    """Those among some names, always in the same order. In 1D, each is as large as a field."""
    wanted = set(names)
    return {
        name: Profile(axis, values())
        for axis in range(grid.dimension)
        for name, values in _of_axis(grid, axis).items()
        if name in wanted
    }


def _of_axis(grid: Grid, axis: int) -> dict[Name, Callable[[], Reals]]:
    count, slopes = grid.points[axis], partial(grid.derivative_wavenumbers, axis)
    return {
        COORDINATES[axis].value: partial(grid.coordinates, axis),
        Wavenumber(axis): slopes,
        Nyquist(axis): lambda: grid.squared_wavenumbers(axis) - slopes() ** 2,
        Alternating(axis): lambda: (-1.0) ** np.arange(count),
        PointNumber(axis): lambda: np.arange(count, dtype=float),
    }

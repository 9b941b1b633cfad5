"""Initial fields. Each gives its values box by box, so that no rank makes the whole of one."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np

from parnch.errors import InputError
from parnch.expressions.quantities import MapValues
from parnch.grid.box import Box, Grid, extent
from parnch.parameters import Extras, Function, Natural, NonNegative, Reals, Variables
from parnch.physics.sampling import sample


@dataclass(frozen=True)
class Random:
    """Uniform in ±amplitude around the mean, which is then made exact in spectral space."""

    type: ClassVar[str] = "random"
    amplitude: NonNegative = 0.1
    mean: float = 0.0
    seed: Natural = 1

    def values(self, grid: Grid, box: Box, field: str = "") -> Reals:
        """Point number i takes draw number i of one PCG64 stream, whoever asks for it.

        Each of several fields has a stream of its own, which depends on its name.
        """
        seed = np.random.SeedSequence(self.seed, spawn_key=tuple(field.lower().encode()))
        nx, ny = (*grid.points, 1)[:2]
        planes, rows, _ = (slice(0, 1), slice(0, 1), *box)[-3:]
        count = math.prod(extent(box)[-2:])
        draws = np.stack(
            [
                np.random.PCG64(seed).advance((z * ny + rows.start) * nx).random_raw(count)
                for z in range(planes.start, planes.stop)
            ]
        )
        # NumPy promises the raw stream for good, but not its own conversion to floats.
        uniform: Reals = (draws >> 11).reshape(extent(box)) * 2.0**-53
        return self.mean + self.amplitude * (2 * uniform - 1)


@dataclass(frozen=True)
class FromFormula:
    """A formula in x, y, z; or a Python function of as many of them as the grid has."""

    type: ClassVar[str] = "formula"
    formula: Annotated[Function, Variables(("x", "y", "z"), extras=Extras.MAPS)]

    def values(self, grid: Grid, box: Box) -> Reals:
        return sample(self.formula, *grid.mesh(box))

    @property
    def maps(self) -> list[MapValues]:
        """Those that it holds. With any, only the solver can work it out."""
        names = getattr(getattr(self.formula, "tree", None), "names", ())
        return sorted((each for each in names if isinstance(each, MapValues)), key=repr)


@dataclass(frozen=True, eq=False)
class FromArray:
    """A whole [z, y, x] array, given from Python on every rank."""

    type: ClassVar[str] = "array"
    array: np.ndarray
    rescale: bool = False

    def values(self, grid: Grid, box: Box) -> Reals:
        array = np.asarray(self.array)
        check_array("initial.array", array.shape, array.dtype, grid)
        return array[box].astype(float)


@dataclass(frozen=True)
class FromFile:
    """An array, an image or a snapshot. `parnch.readers.field_file` reads it."""

    type: ClassVar[str] = "file"
    path: Path
    dataset: str | None = None
    rescale: bool = False


@dataclass(frozen=True)
class FromCheckpoint:
    """The state of another run. `dataset` names one of its fields."""

    type: ClassVar[str] = "checkpoint"
    path: Path
    dataset: str | None = None


Initial = Random | FromFormula | FromArray | FromFile | FromCheckpoint
INITIAL_FIELDS = (Random, FromFormula, FromArray, FromFile, FromCheckpoint)


def check_array(source: str, shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> None:
    """Refuse an array that is not a real field on the grid."""
    if dtype.kind not in "biuf":
        raise InputError(f"{source} holds {dtype} values. Save the field as real numbers.")
    if shape != grid.shape:
        mend = "Transpose it" if shape == grid.points else "Change domain.points or the array"
        raise InputError(
            f"{source} has the shape {shape}, but domain.points = {list(grid.points)} needs "
            f"{grid.shape}: arrays are indexed [z, y, x]. {mend}."
        )

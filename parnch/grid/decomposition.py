"""Choosing how ranks divide a grid. Arithmetic only: it needs no MPI and allocates nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from parnch.errors import InputError
from parnch.grid.box import Grid

Kind = Literal["auto", "slab", "pencil"]

LARGEST_COUNT = 2**31 - 1  # MPI's counts and mpi4py-fft's sizes are C ints
_LANES = 8  # in double precision
PENCIL_COST = 1.5  # pencils move the field twice as often, so slabs win unless badly balanced
CROSSING_COST = 2  # If both transposes of a pencil leave a node, the network carries twice as much.


@dataclass(frozen=True)
class Decomposition:
    """A process grid.

    `along_z` ranks divide z in real space and ky in spectral space; `along_y` ranks divide y and
    kx. A 3D slab has along_y = 1, and a 2D one along_z = 1.
    """

    grid: Grid
    along_z: int
    along_y: int

    def __str__(self) -> str:
        if self.kind == "pencil":
            return f"{self.ranks} ranks in {self.along_z} x {self.along_y} pencils"
        return "1 rank" if self.ranks == 1 else f"{self.ranks} ranks in slabs"

    @property
    def ranks(self) -> int:
        return self.along_z * self.along_y

    @property
    def kind(self) -> Kind:
        return "pencil" if self.grid.dimension == 3 and self.along_y > 1 else "slab"

    def block(self, lanes: int = 1) -> int:
        """The most complex values that any rank holds at any stage of a transform.

        Rows of modes are counted in whole vectors of so many lanes, as the engines keep them.
        """
        return self._block(lambda columns: -(-columns // lanes) * lanes)

    def _block(self, stride: Callable[[int], int]) -> int:
        nz, ny, nkx = _shape_3d(self.grid)
        z, y, ky = -(-nz // self.along_z), -(-ny // self.along_y), -(-ny // self.along_z)
        kx, wider = divmod(nkx, self.along_y)
        row = stride(kx) * (self.along_y - wider) + stride(kx + 1) * wider
        piece = stride(kx + (wider > 0))
        return max(z * y * row, z * ny * piece, nz * ky * piece)


def decompose(
    grid: Grid, ranks: int, kind: Kind = "auto", *, neighbours: int | None = None
) -> Decomposition:
    """The best process grid of a kind; or an error that names rank counts which would work.

    The ranks come in groups of so many `neighbours`, each on one node. By default all are on one.
    """
    options = _options(grid, ranks, kind)
    if not options:
        raise InputError(_refusal(grid, ranks, kind))
    best = min(options, key=lambda option: _cost(option, neighbours or ranks))
    if 2 * best.block(_LANES) > LARGEST_COUNT:
        needed = math.ceil(2 * math.prod(grid.spectral_shape) / LARGEST_COUNT)
        raise InputError(
            f"domain.points = {list(grid.points)} on {best} gives a rank "
            f"{2 * best.block(_LANES):.3g} values, beyond the 2^31 that MPI can count and "
            f"{16 * best.block(_LANES) / 2**30:.3g} GiB of memory for each copy of the field. "
            f"Use fewer points, or at least {max(needed, ranks + 1)} ranks."
        )
    return best


def usable_ranks(grid: Grid, at_most: int, kind: Kind = "auto") -> int:
    """The largest rank count up to `at_most` that the grid admits."""
    start = min(at_most, math.prod(_limits(grid, kind)))
    return next(ranks for ranks in range(start, 0, -1) if _options(grid, ranks, kind))


def _shape_3d(grid: Grid) -> tuple[int, ...]:
    return (1, 1, *grid.spectral_shape)[-3:]


def _limits(grid: Grid, kind: Kind) -> tuple[int, int]:
    nz, ny, nkx = _shape_3d(grid)
    return min(nz, ny), 1 if kind == "slab" and grid.dimension == 3 else min(ny, nkx)


def _options(grid: Grid, ranks: int, kind: Kind) -> list[Decomposition]:
    most_z, most_y = _limits(grid, kind)
    options = [
        Decomposition(grid, along_z, ranks // along_z)
        for along_z in range(1, min(most_z, ranks) + 1)
        if ranks % along_z == 0 and ranks // along_z <= most_y
    ]
    if kind == "pencil":  # both axes divided if possible, or else at least y
        both = [option for option in options if min(option.along_z, option.along_y) > 1]
        return both or [option for option in options if option.along_y > 1] or options
    return options


def _cost(option: Decomposition, neighbours: int) -> tuple[float, int]:
    if option.kind == "slab":
        return option.block(_LANES), 0
    peers = option.along_z + option.along_y
    # Each peer is a message to wait for, which favours square process grids.
    cost = option.block(_LANES) * PENCIL_COST * (1 + peers / 2000)
    # The ranks that divide y have consecutive numbers, so they may all lie on one node.
    both_cross = option.along_z > 1 and neighbours % option.along_y != 0
    return cost * (CROSSING_COST if both_cross else 1), option.along_y


def _refusal(grid: Grid, ranks: int, kind: Kind) -> str:
    if grid.dimension == 1:
        return f"a 1D grid runs on 1 rank, not {ranks}. Start it without mpirun."
    most = math.prod(_limits(grid, kind))
    counts = [usable_ranks(grid, ranks, kind)]
    if ranks < most:
        counts.append(next(n for n in range(ranks, most + 1) if _options(grid, n, kind)))
    hint = ""
    if kind == "slab" and _options(grid, ranks, "auto"):
        hint = ', or set parallel.decomposition = "pencil"'
    return (
        f'the {grid} grid cannot be divided among {ranks} ranks (parallel.decomposition = "{kind}"'
        f", which admits at most {most}). Use {' or '.join(map(str, counts))} ranks{hint}."
    )

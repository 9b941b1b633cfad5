"""Spectral interpolation between two distributed grids on the same box."""

from itertools import chain

import numpy as np
from mpi4py import MPI

from parnch.grid.box import Box, Grid
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Indices, Reals


def resample(
    comm: MPI.Intracomm,
    source: tuple[Layout, Complexes] | None,
    target: tuple[Layout, Complexes] | None,
) -> None:
    """Fill the target's lines with the source's trigonometric polynomial, as far as it fits.

    Collective. A rank that holds no part of the source, or of the target, passes None for it.
    """
    wanted = comm.allgather((target[0].grid, target[0].mode_box) if target else None)
    parts = comm.alltoall([_parts(*source, *each) if source and each else None for each in wanted])
    if target:
        block = target[0].as_block(target[1])
        block[...] = 0
        for indices, values in chain.from_iterable(filter(None, parts)):
            np.add.at(block, np.ix_(*indices), values)


def _parts(
    source: Layout, lines: Complexes, target: Grid, box: Box
) -> list[tuple[list[Indices], Complexes]]:
    """A new Nyquist mode along x takes in −kx too, which the half spectrum holds as a conjugate."""
    old, new = source.grid.points[0], target.points[0]
    signs = (1, -1) if new < old and new % 2 == 0 else (1,)
    return [_part(source, lines, target, box, sign) for sign in signs]


def _part(
    source: Layout, lines: Complexes, target: Grid, box: Box, sign: int
) -> tuple[list[Indices], Complexes]:
    """The local modes that fall in a box of the target: their indices in it, and their values."""
    taken: list[Indices] = []
    placed, weights = [], []
    for old, new, mine, theirs in zip(
        source.grid.shape, target.shape, source.mode_box, box, strict=True
    ):
        i, j, weight = _common_modes(old, new)
        j = sign * j % new
        keep = (mine.start <= i) & (i < mine.stop) & (theirs.start <= j) & (j < theirs.stop)
        if len(taken) == target.dimension - 1:
            keep &= (i <= old // 2) & ((2 * j == new) | (sign > 0))
        taken.append(i[keep] - mine.start)
        placed.append(j[keep] - theirs.start)
        weights.append(weight[keep])
    values = source.as_block(lines)[np.ix_(*taken)]
    for axis, weight in enumerate(weights):
        values *= weight.reshape([-1] + [1] * (len(weights) - 1 - axis))
    return placed, values if sign > 0 else values.conj()


def _common_modes(old: int, new: int) -> tuple[Indices, Indices, Reals]:
    """Along one axis: indices of the same modes on the old and the new grid, and their weights."""
    if old == new:
        return np.arange(old), np.arange(old), np.ones(old)
    highest = min(old, new) // 2
    k = np.arange(-highest, highest + 1)
    # An old Nyquist mode is a cosine: half of it goes to each of +k and −k. A new one is their sum.
    return k % old, k % new, np.where(2 * np.abs(k) == old, 0.5, 1.0)

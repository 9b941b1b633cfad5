"""Spectral interpolation between two distributed grids on the same box."""

from itertools import chain

import numpy as np
from mpi4py import MPI

from parnch.grid.box import Box, Grid, along
from parnch.grid.layout import Layout
from parnch.parameters import Indices, Reals

_Part = tuple[list[Indices], np.ndarray]


def resample(
    comm: MPI.Intracomm,
    source: tuple[Layout, np.ndarray] | None,
    target: tuple[Layout, np.ndarray] | None,
) -> None:
    """Fill the target's field with the source's trigonometric polynomial, as far as it fits.

    Collective. A rank that holds no part of the source, or of the target, passes None for it.
    """
    from mpi4py.util import pkl5

    wanted = comm.allgather((target[0].grid, target[0].mode_box) if target else None)
    parts: list[list[_Part]] = [[]] * comm.size
    if source:
        layout, block = source[0], source[0].block(source[1])
        if layout.grid.has_walls:
            block = np.concatenate([block.real, block.imag], axis=-1)
        parts = [_parts(layout, block, *each) if each else [] for each in wanted]
    parts = pkl5.Intracomm(comm).alltoall(parts)  # The plain one fails above 2 GiB.
    if target:
        layout, field = target
        shape = [len(each) for each in _numbers(layout.grid, layout.mode_box)]
        block = np.zeros(shape, float if layout.grid.has_walls else complex)
        for indices, values in chain.from_iterable(parts):
            np.add.at(block, np.ix_(*indices), values)
        if layout.grid.has_walls:
            block = block[..., : layout.columns] + 1j * block[..., layout.columns :]
        layout.set_block(field, block)


def _numbers(grid: Grid, box: Box) -> list[Indices]:
    """For each index of a block, the numbers of its modes; −1 where it holds none."""
    numbers = [np.arange(part.start, part.stop) for part in box]
    if grid.has_walls:  # the imaginary parts follow the real ones
        kx, mirror = numbers[-1], -numbers[-1] % grid.points[0]
        numbers[-1] = np.concatenate([kx, np.where(mirror == kx, -1, mirror)])
    return numbers


def _parts(source: Layout, block: np.ndarray, target: Grid, box: Box) -> list[_Part]:
    """The local modes that fall in a box of the target: their indices in it, and their values.

    A new Nyquist mode along x takes in −kx too, which the half spectrum holds as a conjugate.
    """
    old, new = source.grid.points[0], target.points[0]
    parts = []
    for sign in (1, -1) if new < old and new % 2 == 0 and not target.has_walls else (1,):
        taken, placed, weights = [], [], []
        held = zip(_numbers(source.grid, source.mode_box), _numbers(target, box), strict=True)
        for axis, (mine, theirs) in zip(reversed(range(target.dimension)), held, strict=True):
            i, j, weight = _common_modes(source.grid, target, axis)
            j = sign * j % target.points[axis]
            keep = np.isin(i, mine) & np.isin(j, theirs) & (axis > 0 or sign > 0 or 2 * j == new)
            taken.append(_positions(i[keep], mine))
            placed.append(_positions(j[keep], theirs))
            weights.append(along(axis, weight[keep], target.dimension))
        values = block[np.ix_(*taken)]
        for weight in weights:
            values *= weight
        parts.append((placed, values if sign > 0 else values.conj()))
    return parts


def _positions(wanted: Indices, numbers: Indices) -> Indices:
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], wanted)]


def _common_modes(source: Grid, target: Grid, axis: int) -> tuple[Indices, Indices, Reals]:
    """Along one axis: numbers of the same modes on the old and the new grid, and their weights."""
    old, new = source.points[axis], target.points[axis]
    if old == new or source.walls[axis]:
        k = np.arange(min(old, new))
        return k, k, np.ones(len(k))
    highest = min(old, new) // 2
    k = np.arange(-highest, highest + 1)
    # An old Nyquist mode is a cosine: half of it goes to each of +k and −k. A new one is their sum.
    return k % old, k % new, np.where(2 * np.abs(k) == old, 0.5, 1.0)

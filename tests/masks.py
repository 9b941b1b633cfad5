"""Finite volumes within a mask in plain NumPy, with a list of the open faces."""

from itertools import product

import numpy as np
from scipy import ndimage

import finite_volumes as fv


class Shape:
    """Fields are vectors over the cells of the domain. Along walled axes it takes no image."""

    def __init__(self, grid, inside):
        self.grid, self.inside, self.size = grid, inside, int(inside.sum())
        cells = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
        self.places = [
            np.broadcast_to(each, grid.shape)[inside]
            for each in grid.mesh(tuple(slice(0, n) for n in grid.shape))
        ]
        self.faces = []
        for axis, h in enumerate(grid.spacing):
            line = fv.padded(cells, grid, axis, 2)
            around = np.array([line[1:-3], line[2:-2], line[3:-1], line[4:]]).reshape(4, -1)
            around = around[:, (around[1:3] >= 0).all(axis=0) & (around[1] != around[2])]
            around[0], around[3] = np.where(around[::3] < 0, around[1:3], around[::3])
            self.faces.append((around, h))

    def divergence(self, flux_of, *fields):
        """As in `finite_volumes`. A closed face is a mirror."""
        total = np.zeros(self.size)
        for around, h in self.faces:
            flux = flux_of(*(each[around] for each in fields)) / h**2
            total += np.bincount(around[2], flux, self.size) - np.bincount(
                around[1], flux, self.size
            )
        return total

    def laplacian(self, u):
        return self.divergence(lambda u: u[1] - u[2], u)

    def weights(self, kernel, *, mirrors=True):
        """The matrix of J∗, from the sum over all pairs of cells and their mirror images."""
        grid, total = self.grid, 0
        choices = [(False, True) if wall and mirrors else (False,) for wall in grid.walls]
        for flips in product(*choices):
            squares = 0
            for x, flip, low, size, wall in zip(
                self.places, flips, grid.origin, grid.size, grid.walls, strict=True
            ):
                gaps = np.abs(x[:, None] - (2 * low - x if flip else x))
                squares += np.minimum(gaps, (1 + wall) * size - gaps) ** 2
            total += grid.cell_volume * kernel(np.sqrt(squares))
        return total

    def whole(self, u):
        field = np.full((*u.shape[:-1], *self.grid.shape), np.nan)
        field[..., self.inside] = u
        return field

    def pores(self):
        """The number of each cell's pore, by passing the least number through the open faces."""
        numbers = np.arange(self.size)
        while True:
            before = numbers.copy()
            for around, _ in self.faces:
                np.minimum.at(numbers, around[1], numbers[around[2]])
                np.minimum.at(numbers, around[2], numbers[around[1]])
            if (numbers == before).all():
                return np.unique(numbers, return_inverse=True)[1]

    def pore_means(self, u):
        pores = self.pores()
        return np.bincount(pores, u) / np.bincount(pores)


def rock(shape, grain, porosity, seed=1):
    """A periodic porous solid as an 8-bit image, which is below 128 in the pores."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), grain, mode="wrap"
    )
    noise = (noise - np.quantile(noise, porosity)) / noise.std()
    return np.clip(128 + 50 * noise, 0, 255).astype(np.uint8)

"""Finite volumes in plain NumPy, written face by face, to hold parnch against."""

import numpy as np


def padded(u, grid, axis, cells):
    """The axis comes first, with some cells beyond each end."""
    u = np.moveaxis(u, -1 - axis, 0)
    widths = [(cells, cells)] + [(0, 0)] * (u.ndim - 1)
    return np.pad(u, widths, "symmetric" if grid.walls[axis] else "wrap")


def divergence(grid, flux_of, *fields):
    """`flux_of` gets the four cells around each face, [cell, ...], of each field."""
    total = 0
    for axis, h in enumerate(grid.spacing):
        lines = (padded(each, grid, axis, 2) for each in fields)
        around = (np.array([each[:-3], each[1:-2], each[2:-1], each[3:]]) for each in lines)
        total -= np.moveaxis(np.diff(flux_of(*around), axis=0), 0, -1 - axis) / h**2
    return total


def laplacian(grid, u):
    return divergence(grid, lambda u: u[1] - u[2], u)


def upwind(p, velocity):
    """With van Leer's limiter."""
    steps = np.diff(p, axis=0)
    products = steps[:-1] * steps[1:]
    halves = np.maximum(products, 0) / np.where(products > 0, steps[:-1] + steps[1:], 1)
    return np.where(velocity > 0, p[1] + halves[0], p[2] - halves[1])


def logarithmic_mean(p):
    ratio = np.log(p[2] / p[1])
    return p[1] * np.where(ratio == 0, 1, np.expm1(ratio) / np.where(ratio == 0, 1, ratio))

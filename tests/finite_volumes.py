"""Finite volumes in plain NumPy, written face by face, to hold parnch against."""

import numpy as np
from scipy.integrate import solve_ivp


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


def explicitly(rate, u, end, tolerance=1e-9, method="RK45"):
    def flat(t, y):
        return np.ravel(rate(t, y.reshape(u.shape)))

    found = solve_ivp(
        flat, (0, end), u.ravel(), method, [end], rtol=tolerance, atol=tolerance / 1e3
    )
    return found.y.reshape(u.shape)


def central(u, mu, x, t):
    return (1 + (u[1] + u[2]) ** 2 / 4) * (mu[1] - mu[2])


def harmonic(u, mu, x, t):
    m = 1 + 9 * (x > 0.3)
    return np.exp(-9 * t) * 2 / (1 / m[1] + 1 / m[2]) * (mu[1] - mu[2])


def entropic(u, mu, x, t):
    return (mu[1] - mu[2]) / (1 / logarithmic_mean(u) + 1 / logarithmic_mean(1 - u))


def from_upwind(u, mu, x, t):
    return upwind(u, mu[1] - mu[2]) * (mu[1] - mu[2])


def from_both_sides(u, mu, x, t):
    push = mu[1] - mu[2]
    return push / (1 / upwind(u, push) + 1 / upwind(1 - u, -push))


QUARTIC = {}, lambda u: u**3 - u
POLYMER = (
    {
        "potential": {
            "type": "formula",
            "formula": "u*log(u)/5 + (1 - u)*log(1 - u) + 1.5*u*(1 - u)",
        }
    },
    lambda u: np.log(u) / 5 - np.log(1 - u) - 3 * u,
)
FLUXES = {
    "constant": ("2", QUARTIC, lambda u, mu, x, t: 2 * (mu[1] - mu[2])),
    "central": ("1 + u^2", QUARTIC, central),
    "harmonic": ("exp(-9*t)*(1 + 9*(x > 0.3))", QUARTIC, harmonic),
    "entropic": ("u*(1 - u)", POLYMER, entropic),
    "upwind": ("u", QUARTIC, from_upwind),
    "both sides": ("u - u^2", QUARTIC, from_both_sides),
}

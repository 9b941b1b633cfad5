"""Every model as dense matrices, from the formulas in the docs. It shares no code with parnch."""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def coordinates(grid):
    """x, y, z of each point, flat."""
    axes = [
        origin + (np.arange(n) + wall / 2) * size / n
        for n, size, origin, wall in zip(
            grid.points, grid.size, grid.origin, grid.walls, strict=True
        )
    ]
    return [each.ravel() for each in np.meshgrid(*axes[::-1], indexing="ij")[::-1]]


def derivatives(grid):
    """The matrices of ∂ along each axis, and of Δ."""
    firsts, seconds = [], []
    for axis, (n, size, wall) in enumerate(zip(grid.points, grid.size, grid.walls, strict=True)):
        if wall:
            k, x = np.pi * np.arange(n) / size, (np.arange(n) + 0.5) * size / n
            basis, slopes = np.cos(np.outer(x, k)), -k * np.sin(np.outer(x, k))
        else:
            k, x = 2 * np.pi * np.fft.fftfreq(n, size / n), np.arange(n) * size / n
            basis = np.exp(1j * np.outer(x, k))
            slopes = 1j * k * basis  # the Nyquist mode's is imaginary, and so drops out
        for found, matrix in ((firsts, slopes), (seconds, -k * k * basis)):
            factors = [np.eye(m) for m in grid.points]
            factors[axis] = (matrix @ np.linalg.inv(basis)).real
            found.append(reduce(np.kron, factors[::-1]))
    return firsts, sum(seconds)


def nonlocal_operator(grid, kernel, cut=False):
    """𝓛 from the convolution sum of J(x, y, z), over the mirror images too unless `cut`."""
    total = convolution(grid, kernel, cut)
    return np.diag(total.sum(axis=1)) - total


def convolution(grid, kernel, cut=False):
    """The matrix of that sum."""
    places, total = coordinates(grid), 0
    for images in np.ndindex(*(1 + (wall and not cut) for wall in grid.walls)):
        gaps = []
        for x, image, size, origin, wall in zip(
            places, images, grid.size, grid.origin, grid.walls, strict=True
        ):
            period = size * (1 + wall)
            gap = x[:, None] - (2 * origin - x if image else x)
            gaps.append(gap - period * np.round(gap / period))
        total = total + grid.cell_volume * kernel(*gaps)
    return (total + total.T) / 2


def equation(case, operator, slope, mobility=None, source=None):
    """u_t as a function of t and the flat u. The functions take u, a list of coordinates, and t."""
    grid, model = case.grid, case.model
    (firsts, laplacian), places = derivatives(grid), coordinates(grid)
    # A Nyquist mode has no gradient. It moves with the largest mobility near the phases.
    low, high = case.potential.phases
    near = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 221)
    largest = np.max(mobility(near)) if mobility else model.mobility

    def rate(t, u):
        mu = model.epsilon**2 * operator @ u + slope(u, places, t)
        m = np.maximum(mobility(u), 0) if mobility else np.full(len(u), largest)
        if model.dynamics == "conserved":
            flow = largest * laplacian @ mu - sum(d.T @ ((m - largest) * (d @ mu)) for d in firsts)
        else:
            flow = -m * (mu - (m @ mu / m.sum() if model.dynamics == "fixed-mean" else 0))
        return flow + (source(u, places, t) if source else 0)

    return rate


def integrate(case, u, operator, slope, mobility=None, source=None):
    """u at the end, by a stiff solver."""
    rate, span = equation(case, operator, slope, mobility, source), (case.time.start, case.time.end)
    return (
        solve_ivp(rate, span, u.ravel(), "LSODA", rtol=1e-11, atol=1e-13).y[:, -1].reshape(u.shape)
    )


def trajectory(rate, u, times, breaks=(), tolerance=1e-12):
    """The flat u at some times, from times[0] on. The solver starts afresh at each of `breaks`."""
    found, u = {times[0]: u.ravel()}, u.ravel()
    stops = list(times)
    for each in breaks:
        if times[0] < each < times[-1] and not np.isclose(stops, each, rtol=1e-13, atol=0).any():
            stops.append(each)
    for start, end in pairwise(sorted(stops)):
        inside = start + 1e-12 * end, end * (1 - 1e-12)  # a formula may jump at either end
        solution = solve_ivp(
            lambda t, u, inside=inside: rate(np.clip(t, *inside), u),
            (start, end),
            u,
            "LSODA",
            rtol=tolerance,
            atol=tolerance / 100 * (np.abs(u).max() or 1),
        )
        assert solution.success, solution.message
        found[end] = u = solution.y[:, -1]
    return np.array([found[time] for time in times])


def stiffly(rate, start, end, **options):
    """`rate` takes and gives the fields as [field, point]."""
    scales = np.repeat(np.abs(start).max(axis=1), start.shape[1])
    return solve_ivp(
        lambda t, u: np.ravel(rate(*u.reshape(start.shape))),
        (0, end),
        start.ravel(),
        "BDF",
        rtol=1e-8,
        atol=1e-9 * scales,
        **options,
    )

"""The yardstick for speed: an ETD2 step as one would first write it, in NumPy on `PFFT`."""

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT, newDistArray

from parnch.engines.pfft.periodic import check_pfft_takes
from parnch.grid.decomposition import Decomposition
from parnch.grid.layout import Layout
from parnch.parameters import Reals


def plain_pfft(comm: MPI.Intracomm, division: Decomposition) -> PFFT:
    """The library's transform as a user would set it up, with plans that it measures itself."""
    grid = division.grid
    check_pfft_takes(grid)
    ranks = (division.along_z, division.along_y, 1)[-grid.dimension :]
    return PFFT(comm, grid.shape, grid=ranks, collapse=division.kind == "slab")


class PlainStep:
    """ETD2 for the standard double well and the exact Gaussian symbol, on a 2D or 3D layout.

    Its first step is ETD1. Every method is collective.
    """

    def __init__(
        self, layout: Layout, u: Reals, epsilon: float, delta: float, step: float, kappa: float
    ) -> None:
        grid, self.fft = layout.grid, plain_pfft(layout.comm, layout.decomposition)
        axes = (grid.wavenumbers(axis) for axis in reversed(range(grid.dimension)))
        local = (k[part] for k, part in zip(axes, self.fft.local_slice(True), strict=True))
        k2 = sum((k**2 for k in np.ix_(*local)), np.zeros(1))
        symbol = -4 / delta**2 * np.expm1(-(delta**2) * k2 / 4)
        a = np.maximum(step * k2 * (epsilon**2 * symbol + kappa), 1e-8)
        self.decay = np.where(k2 > 0, np.exp(-a), 1)
        self.phi0 = step * k2 * np.expm1(-a) / a
        self.phi1 = -step * k2 * (a + np.expm1(-a)) / a**2
        self.kappa = kappa
        self.u = u.copy()
        self.u_hat = self.fft.forward(u, newDistArray(self.fft, True).v)
        self.previous = self.fft.forward(u * u * u - (1 + kappa) * u).copy()

    def step(self) -> None:
        u = self.u
        f_hat = self.fft.forward(u * u * u - (1 + self.kappa) * u).copy()
        self.u_hat = (
            self.decay * self.u_hat + self.phi0 * f_hat + self.phi1 * (f_hat - self.previous)
        )
        self.previous = f_hat
        self.u = self.fft.backward(self.u_hat, u)

    def bare_pair(self) -> None:
        """A forward and a backward transform on PFFT's own buffers, and nothing else."""
        self.fft.forward()
        self.fft.backward()

    def close(self) -> None:
        self.fft.destroy()

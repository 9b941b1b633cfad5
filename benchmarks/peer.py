"""Another library's FFT pair, or its step of the local Cahn-Hilliard equation at one FFT pair.

    python peer.py ducc0|exponax|evoxels float64|float32 COUNT N N [N]

It runs in the peers' own environment. For each line of its input it does COUNT of them, and prints
their seconds.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

SPACING, EPSILON, STEP = 0.157, 0.3, 0.01
Work = Callable[[], None]


def ducc0_pairs(u: np.ndarray, count: int) -> Work:
    from ducc0 import fft

    threads = len(os.sched_getaffinity(0))
    modes = fft.r2c(u)

    def run() -> None:
        for _ in range(count):
            fft.r2c(u, out=modes, nthreads=threads)
            options = {"inorm": 2, "nthreads": threads, "allow_overwriting_input": True}
            fft.c2r(modes, lastsize=u.shape[-1], forward=False, out=u, **options)

    return run


def exponax_steps(u: np.ndarray, count: int) -> Work:
    """ETDRK1 without dealiasing, kept in Fourier space."""
    import exponax

    n = len(u)
    options = {"diffusivity": 1.0, "gamma": EPSILON**2, "order": 1, "dealiasing_fraction": 1.0}
    stepper = exponax.stepper.reaction.CahnHilliard(u.ndim, SPACING * n, n, STEP, **options)
    return _compiled_loop(stepper.step_fourier, exponax.fft(u[None]), count)


def evoxels_steps(u: np.ndarray, count: int) -> Work:
    """Its semi-implicit step on JAX, with finite differences for the explicit part."""
    from evoxels import VoxelFields, pdes, timesteppers, voxelgrid

    u = np.atleast_3d(u)
    grid = voxelgrid.VoxelGridJax(VoxelFields(u.shape, u.shape).grid_info(), u.dtype.name)
    step = timesteppers.PseudoSpectralIMEX(pdes.CahnHilliard(grid), 0.1).step
    return _compiled_loop(lambda v: step(0.0, v), grid.init_scalar_field(0.5 + u), count)


def _compiled_loop(step: Callable[[Any], Any], start: Any, count: int) -> Work:
    import jax

    loop, state = jax.jit(lambda v: jax.lax.fori_loop(0, count, lambda _, w: step(w), v)), [start]

    def run() -> None:
        state[0] = loop(state[0]).block_until_ready()

    return run


def main(peer: str, precision: str, count: str, *points: str) -> None:
    os.environ["JAX_ENABLE_X64"] = str(precision == "float64")
    u = np.random.default_rng(1).uniform(-0.1, 0.1, list(map(int, points))).astype(precision)
    peers = {"ducc0": ducc0_pairs, "exponax": exponax_steps, "evoxels": evoxels_steps}
    run = peers[peer](u, int(count))
    for _ in sys.stdin:
        start = time.perf_counter()
        run()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

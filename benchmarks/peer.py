"""Time another solver on the local Cahn-Hilliard equation, at one FFT pair a step in float64.

    python peer.py exponax|dedalus REPEATS N N [N]

It runs in the peers' own environment, and prints the seconds per step of each repeat.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

SPACING, EPSILON, STEP = 0.157, 0.3, 0.01


def exponax_steps(shape: list[int], count: int) -> tuple[Callable[[], None], bool]:
    """ETDRK1 without dealiasing, kept in Fourier space inside one compiled loop."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import equinox
    import exponax

    n, dimension = shape[0], len(shape)
    stepper = exponax.stepper.reaction.CahnHilliard(
        dimension,
        SPACING * n,
        n,
        STEP,
        diffusivity=1.0,
        gamma=EPSILON**2,
        order=1,
        dealiasing_fraction=1.0,
    )
    state = [exponax.fft(np.random.default_rng(1).uniform(-0.1, 0.1, (1, *shape)))]

    @equinox.filter_jit
    def loop(stepper: Any, u_hat: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, v: stepper.step_fourier(v), u_hat)

    def run() -> None:
        state[0] = loop(stepper, state[0]).block_until_ready()

    return run, True


def dedalus_steps(shape: list[int], count: int) -> tuple[Callable[[], None], bool]:
    """SBDF2 without dealiasing, on slabs."""
    import logging

    import dedalus.public as d3

    logging.disable(logging.INFO)
    coordinates = d3.CartesianCoordinates(*"xyz"[: len(shape)])
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    bases = [d3.RealFourier(coordinates[i], n, (0, SPACING * n)) for i, n in enumerate(shape)]
    u = distributor.Field(name="u", bases=bases)
    u.fill_random("g", seed=1, distribution="uniform", low=-0.1, high=0.1)
    problem = d3.IVP([u])
    implicit = d3.dt(u) + EPSILON**2 * d3.lap(d3.lap(u)) + d3.lap(u)
    problem.add_equation((implicit, d3.lap(u * u * u)))
    # One matrix for each plane, not each line: it steps faster, and builds in far less time.
    coupling = [False] + [True] * (len(shape) - 1)
    solver = problem.build_solver(d3.SBDF2, enforce_real_cadence=None, matrix_coupling=coupling)

    def run() -> None:
        for _ in range(count):
            solver.step(STEP)
        distributor.comm.Barrier()

    for _ in range(2):  # the start-up steps factorise its matrices
        solver.step(STEP)
    return run, distributor.comm.rank == 0


def main(peer: str, repeats: str, *points: str) -> None:
    shape = list(map(int, points))
    count = max(2, 4_000_000 // math.prod(shape)) if peer == "exponax" else 1
    run, speaks = {"exponax": exponax_steps, "dedalus": dedalus_steps}[peer](shape, count)
    run()
    for _ in range(int(repeats)):
        start = time.perf_counter()
        run()
        if speaks:
            print((time.perf_counter() - start) / count)


if __name__ == "__main__":
    main(*sys.argv[1:])

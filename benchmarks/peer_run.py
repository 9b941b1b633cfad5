"""Another code's run of the periodic equation u_t = D Δ(u³ − u − γΔu), on one thread.

    python peer_run.py dedalus|py-pde|exponax METHOD SETTING PROBLEM.npz RESULT.npz

It runs in that code's own environment. The setting is a step, or py-pde's tolerance. The result has
u at the problem's times, and the seconds that the steps took, without set-up and compiling.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Advance = Callable[[np.ndarray, float], np.ndarray]
"""Takes u on by a time. Its first call is only to compile, and the second starts the run."""


class Problem(NamedTuple):
    """On a square or a cube."""

    start: np.ndarray
    size: float
    diffusivity: float
    gamma: float
    times: np.ndarray


def dedalus(problem: Problem, method: str, step: float) -> Advance:
    """Its schemes take the left side implicitly. A stabiliser there allows steps of any length."""
    import dedalus.public as d3

    names = "xyz"[: problem.start.ndim]
    coordinates = d3.CartesianCoordinates(*names)
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    box = {"size": len(problem.start), "bounds": (0, problem.size)}
    field = distributor.Field(
        name="u", bases=[d3.RealFourier(coordinates[x], **box) for x in names]
    )
    equations = d3.IVP(
        [field], namespace={"u": field, "D": problem.diffusivity, "g": problem.gamma}
    )
    equations.add_equation("dt(u) - 1.5*D*lap(u) + D*g*lap(lap(u)) = D*lap(u**3 - 2.5*u)")
    solver, calls = equations.build_solver(method), []

    def advance(u: np.ndarray, duration: float) -> np.ndarray:
        calls.append(duration)
        if len(calls) <= 2:
            field["g"] = u
        for _ in range(round(duration / step)):
            solver.step(step)
        return field["g"].copy()

    return advance


def py_pde(problem: Problem, method: str, tolerance: float) -> Advance:
    """Finite differences with adaptive explicit steps, compiled by Numba."""
    import pde

    grid = pde.CartesianGrid([[0, problem.size]] * problem.start.ndim, problem.start.shape, True)
    equation = pde.CahnHilliardPDE(interface_width=problem.gamma)
    solver = pde.solvers.SolverBase.from_name(method, equation, adaptive=True, tolerance=tolerance)
    stepper = solver.make_stepper(pde.ScalarField(grid, problem.start), dt=1e-3)

    def advance(u: np.ndarray, duration: float) -> np.ndarray:
        stepper(field := pde.ScalarField(grid, u), 0.0, problem.diffusivity * duration)
        return field.data

    return advance


def exponax(problem: Problem, method: str, step: float) -> Advance:
    """ETDRK of the order that ends the method's name, in a loop that JAX compiles."""
    os.environ["JAX_ENABLE_X64"] = "1"
    import exponax as ex
    import jax

    dimension, n = problem.start.ndim, len(problem.start)
    options = {"diffusivity": problem.diffusivity, "gamma": problem.gamma, "order": int(method[-1])}
    stepper = ex.stepper.reaction.CahnHilliard(
        dimension, problem.size, n, step, dealiasing_fraction=1.0, **options
    )

    @jax.jit
    def steps(u: np.ndarray, count: int) -> np.ndarray:
        return jax.lax.fori_loop(0, count, lambda _, v: stepper(v), u[None])[0]

    return lambda u, duration: np.asarray(steps(u, round(duration / step)))


def main(code: str, method: str, setting: str, source: str, target: str) -> None:
    with np.load(source) as file:
        problem = Problem(*(file[name][()] for name in Problem._fields))
    codes = {"dedalus": dedalus, "py-pde": py_pde, "exponax": exponax}
    advance, fields = codes[code](problem, method, float(setting)), [problem.start]
    advance(problem.start, float(setting))
    began = time.perf_counter()
    for duration in np.diff(problem.times, prepend=0):
        fields.append(advance(fields[-1], duration))
    np.savez(target, seconds=time.perf_counter() - began, fields=fields[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Small cases with coupled fields."""

from mpi4py import MPI

import parnch
from support import all_fields, small_case

POLYNOMIAL = {
    "fields": {
        "a": {"initial": {"mean": 0.1}},
        "B": {"epsilon": 0.35, "mobility": 2, "initial": {"mean": -0.2}},
    },
    "couplings.a.b": {"gradient": 0.04, "mobility": 0.6},
    "initial.mean": None,
    "potential": {"type": "formula", "formula": "(a^2 - 1)^2/4 + (b^2 - 1)^2/4 + a^2*b/5"},
}
MIXTURE = {
    "fields": {"a": {}, "B": {}},
    "couplings.a.b.gradient": 0.08,
    "model.epsilon": 0.4,
    "initial.mean": 0.3,
    "initial.amplitude": 0.12,
    "potential": {"type": "mixture", "chi": 3.2},
}
ADAPTIVE = {"time.tolerance": 1e-3}
KINDS = {
    "fixed": POLYNOMIAL,
    "adaptive": POLYNOMIAL
    | ADAPTIVE
    | {"fields.a.activity": "b/2", "fields.b.source": "a*sin(x - t)"},
    "noisy": POLYNOMIAL | {"noise.temperature": 1e-3},
    "implicit": MIXTURE | ADAPTIVE,
    "degenerate": MIXTURE | {"model.mobility": "mixture", "domain.boundary": "no-flux"},
    "elastic": POLYNOMIAL
    | ADAPTIVE
    | {
        "elasticity": {"c11": 3, "c12": 2, "c44": 1},
        "fields.a.misfit": 0.2,
        "solver.precision": "float32",
    },
}
"""Between them they have every scheme and every kind of term."""


def coupled_case(kind, points=2, changes=None):
    return small_case(points, KINDS[kind] | (changes or {}))


def solve_all(case, comm=MPI.COMM_SELF):
    """The fields [field, z, y, x] at the end, on every rank."""
    with parnch.Simulation(case, comm) as simulation:
        simulation.advance()
        return comm.bcast(all_fields(simulation))

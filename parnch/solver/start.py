"""Judging an initial field against the potential, and against a fixed step."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.grid.modes import Modes
from parnch.solver import advice
from parnch.solver.growth import growth_doubt


def is_far_off(case: Case, lowest: float, highest: float) -> bool:
    return advice.overshoot(case, lowest, highest) > advice.FAR


def judge_start(
    case: Case, modes: Modes, symbol: Any, lowest: float, highest: float, mean: float
) -> str | None:
    """A warning, if one is due. A field that the fixed step cannot take is refused. Collective."""
    fixed, (low, high) = not case.time.tolerance, case.potential.phases
    if misfit := advice.misfit(case, lowest, highest, mean):
        if fixed and is_far_off(case, lowest, highest) and _is_stiff(case, lowest, highest):
            raise InputError(misfit)
        return misfit
    noisy = case.noise.temperature > 0
    if not fixed or not (noisy or highest > lowest) or highest - lowest >= (high - low) / 2:
        return None
    rate, damping = _fastest_mode(case, modes, symbol, mean, modes.layout.comm)
    return growth_doubt(case.time.scheme, case.time.step, rate, damping, noisy=noisy)


def _fastest_mode(
    case: Case, modes: Modes, symbol: Any, mean: float, comm: MPI.Intracomm
) -> tuple[float, float]:
    """Its rate of growth about a uniform field, and its L."""
    model, curvature, best = case.model, case.landscape.curvature(mean, np.min), (0.0, 0.0)
    mobility, largest = (
        model.mobility_at(np.array(mean)),
        model.largest_mobility(case.potential.phases),
    )
    for tiles in modes.chunks():
        k2, table = modes.k2(tiles), modes.values(symbol, tiles)
        weight = {"conserved": k2, "fixed-mean": k2 > 0}.get(model.dynamics, np.ones_like(k2))
        rates = -mobility * weight * (table + curvature)
        i = rates.argmax()
        best = max(
            best,
            (float(rates.flat[i]), largest * float(weight.flat[i] * (table.flat[i] + case.kappa))),
        )
    return comm.allreduce(best, max)


def _is_stiff(case: Case, lowest: float, highest: float) -> bool:
    """Whether F'' is, somewhere, far beyond what κ or the shortness of the step can hold."""
    weight = case.model.largest_mobility(case.potential.phases)
    if case.model.dynamics == "conserved":
        weight *= sum((math.pi / h) ** 2 for h in case.grid.spacing)
    curvature = max(map(case.landscape.curvature, (lowest, highest)))
    return curvature > 10 * (case.kappa + 1 / (case.time.step * weight))

"""Judging an initial field against the potential, and against a fixed step."""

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


def judge_fit(case: Case, lowest: float, highest: float, mean: float) -> str | None:
    """A warning if the field does not suit the potential. If a fixed step cannot take it either,
    it is refused."""
    misfit, fixed = advice.misfit(case, lowest, highest, mean), not case.time.tolerance
    if misfit and fixed and is_far_off(case, lowest, highest) and _is_stiff(case, lowest, highest):
        raise InputError(misfit)
    return misfit


def judge_step(
    case: Case, modes: Modes, symbol: Any, lowest: float, highest: float, mean: float
) -> str | None:
    """A warning if a fixed step will slow the growth from a nearly uniform field. Collective."""
    fixed, (low, high) = not case.time.tolerance, case.potential.phases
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
        weight, table = model.weight_at(modes.k2(tiles)), modes.values(symbol, tiles)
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
    weight *= float(case.model.weight_at(case.grid.largest_k2))
    curvature = max(map(case.landscape.curvature, (lowest, highest)))
    return curvature > 10 * (case.kappa + 1 / (case.time.step * weight))

"""Refusing a flow that has no meaning, or no method here that is right."""

from collections.abc import Iterator

import numpy as np

from parnch.case.schema import Case
from parnch.expressions import Expression, derivative, evaluate
from parnch.expressions.tree import Numbers
from parnch.grid.box import AXES
from parnch.problem.problem import Problem

_SAMPLES = 2048
_ROUND_OFF = 1e-9  # A sum counts as zero below this share of its terms.


def refusals_of_keys(case: Case) -> Iterator[str]:
    if not (flow := case.flow):
        return
    dimension = case.grid.dimension
    if dimension == 1:
        yield "[flow] needs 2 or 3 dimensions, since a fluid cannot circulate in one. Remove it."
    for key, given in (("force", flow.force), ("velocity", flow.velocity)):
        if given is not None and len(given) != dimension:
            yield (
                f"flow.{key} lists {len(given)}, and the box has {dimension} axes. Give one "
                f"formula for each of {', '.join(AXES[:dimension])}."
            )
    if not flow.is_capillary and (flow.force or not flow.velocity):
        yield "[flow] has nothing that resists a force. Set flow.viscosity or flow.friction."
    if case.grid.has_faces:
        key = case.key_of_mask or 'solver.fluxes = "finite-volume"'
        yield f"[flow] cannot go with {key}, since it is solved in Fourier series. Remove one."
    if case.noise.temperature and flow.is_capillary:
        yield (
            "noise cannot go with flow.viscosity or flow.friction: without the fluid's own "
            "fluctuations, the equilibrium would be wrong. Remove one."
        )


def refusals_of_velocity(problem: Problem) -> Iterator[str]:
    """The formulas are judged at random places and times."""
    grid, time, velocity = problem.grid, problem.case.time, problem.imposed_velocity
    spans = {AXES[axis]: ends for axis, ends in enumerate(zip(grid.origin, grid.size, strict=True))}
    spans["t"] = time.start, time.end - time.start
    shares = np.random.default_rng(0).random((len(spans), _SAMPLES))
    shares[-1, ::2] **= 20  # Half of the times are spread over the early decades.
    samples = {
        name: start + length * share
        for (name, (start, length)), share in zip(spans.items(), shares, strict=True)
    }

    def values(tree: Expression, **place: float) -> Numbers:
        return np.broadcast_to(evaluate(tree, samples | place), _SAMPLES)

    speeds = np.abs(list(map(values, velocity)))
    if not np.isfinite(speeds).all():
        yield "flow.velocity is not finite everywhere in the box. Check its formulas."
    slopes = np.array([values(derivative(v, x)) for v, x in zip(velocity, AXES, strict=False)])
    if (divergence := np.abs(slopes.sum(axis=0)).max()) > _ROUND_OFF * np.abs(slopes).max():
        yield (
            f"flow.velocity has a divergence of up to {divergence:.3g}, so it would compress the "
            "fluid. In 2D, take [dp/dy, -dp/dx] of some function p."
        )
    for axis, (v, name) in enumerate(zip(velocity, AXES, strict=False)):
        start, length = spans[name]
        first, last = (values(v, **{name: end}) for end in (start, start + length))
        lost = np.abs([first, last] if grid.walls[axis] else first - last).max()
        if lost > _ROUND_OFF * speeds.max() and grid.walls[axis]:
            yield (
                f"flow.velocity goes through a wall across {name}, at a speed of up to {lost:.3g}. "
                f"Let its {name} component vanish there, or make that axis periodic."
            )
        elif lost > _ROUND_OFF * speeds.max():
            yield (
                f"the {name} component of flow.velocity differs by up to {lost:.3g} between the "
                f"two ends of {name}, so fluid would be lost there. Make it periodic."
            )

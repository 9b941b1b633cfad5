"""Refusing what has no meaning, or no method here that is right. docs/models.md has the table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from parnch.case.choice import NEAR_POLE, has_mixed_simplex, needs_implicit
from parnch.errors import InputError
from parnch.physics.fields import Field
from parnch.physics.initial import Random
from parnch.physics.phases import EVERYWHERE

if TYPE_CHECKING:
    from parnch.case.schema import Case


def check_combinations(case: Case) -> None:
    """Those that show in the keys alone."""
    for message in (*_at_walls(case), *_with_noise(case), *_of_elasticity(case)):
        raise InputError(message)


def _at_walls(case: Case) -> Iterator[str]:
    for path, owner in case.owners.items():
        if not (kernel := owner.kernel) or kernel.walls != "cut":
            continue
        if not kernel.has_reach:
            yield (
                f'{path}kernel.walls = "cut" needs a kernel J in real space, and {path}kernel.type '
                f'= "{kernel.type}" is only a symbol. Use "mirror", or another kernel.'
            )
        if not case.grid.has_walls:
            yield (
                f'{path}kernel.walls = "cut" needs a wall. Set domain.boundary = "no-flux", or '
                "remove it."
            )


def _with_noise(case: Case) -> Iterator[str]:
    if not case.noise.temperature:
        return
    noise = f"noise.temperature = {case.noise.temperature:g}"
    if case.time.tolerance:
        yield (
            f"{noise} cannot go with time.tolerance: rejecting steps would bias the noise. "
            'Set time.tolerance = "off".'
        )
    for path, owner in case.owners.items():
        if callable(owner.model.mobility if isinstance(owner, Field) else owner.mobility):
            fields = "the fields" if path else "u"
            yield (
                f"{noise} cannot go with a {path or 'model.'}mobility that depends on {fields}: "
                f"the noise would have to depend on {fields} too. Use a constant mobility."
            )
    if case.time.scheme not in ("", "etd1"):
        yield (
            f'{noise} cannot go with time.scheme = "{case.time.scheme}", which would give the '
            'wrong equilibrium. Use "etd1", or remove the key.'
        )


def _of_elasticity(case: Case) -> Iterator[str]:
    has_misfit = any(each.model.misfit is not None for each in case.fields or [case])
    if has_misfit and not case.elasticity:
        yield "a misfit needs a crystal. Add [elasticity] with c11, c12 and c44, or remove it."
    if case.elasticity and not has_misfit:
        key = f"fields.{case.names[0]}.misfit" if case.fields else "model.misfit"
        yield f"[elasticity] has no effect, since no field strains the crystal. Set {key}."


def check_scheme(case: Case) -> None:
    """Refuse ETD for phases that lie on the bounds, or all but."""
    if case.time.is_implicit or case.potential.interval == EVERYWHERE:
        return
    ends = (case.degeneracy or case.bulk_energy).ends
    if needs_implicit(case.bulk_energy, except_at=tuple(end.is_degenerate for end in ends)):
        (low, high), bounds = case.potential.phases, case.bulk_energy.bounds
        raise InputError(
            f'time.scheme = "{case.time.scheme}" cannot hold phases at u = {low:.9g} and '
            f"{high:.9g}, which are on or next to the bounds {bounds[0]:g} and {bounds[1]:g}. "
            + _use_bdf(case)
        )


def check_coupled(case: Case) -> None:
    """Refuse a scheme that cannot keep the fields' bounds, and a start with no solvent."""
    model = case.coupled
    starts = [each.initial for each in case.each_field]
    means = np.array([each.mean if isinstance(each, Random) else np.nan for each in starts])
    for simplex in model.simplices:
        names = [case.names[i] for i in simplex.fields]
        if simplex.solvent and simplex.is_shared:
            own = np.isfinite(means)
            left = simplex.solvent.of(np.where(own, means, 0))
            if own[list(simplex.fields)].all() and left <= 0:
                raise InputError(
                    no_solvent(
                        names,
                        f"have means that add up to {simplex.total - left:.6g}",
                        simplex.total,
                    )
                )
        for fraction in () if case.time.is_implicit else simplex.fractions:
            is_near = model.least_of(fraction) < NEAR_POLE * model.size_of(fraction) / 2
            if is_near and not (fraction.is_degenerate and fraction.strength):
                raise InputError(
                    f'time.scheme = "{case.time.scheme}" cannot hold the phases of '
                    f"{', '.join(names)}, which are on or next to their bounds. {_use_bdf(case)}"
                )
    if case.time.is_implicit and has_mixed_simplex(model):
        raise InputError(
            'time.scheme = "bdf" needs fields that share a solvent to have the same dynamics. Give '
            'them that, or use "etd2".'
        )


def no_solvent(names: list[str], fault: str, total: float) -> str:
    """The message for fractions that leave no room for their solvent."""
    return (
        f"the initial fractions {' + '.join(names)} {fault}, but their sum must stay below "
        f"{total:g}, since the solvent is the rest. Lower their means, or their amplitudes."
    )


def _use_bdf(case: Case) -> str:
    if case.noise.temperature:
        return "Remove the noise, which only ETD1 can take."
    return 'Set time.scheme = "bdf", or remove the key.'

"""Refusing what has no meaning, or no method here that is right. docs/models.md has the table."""

from collections.abc import Iterator

import numpy as np

from parnch.case.schema import Case
from parnch.case.values import show
from parnch.errors import InputError
from parnch.grid.box import AXES
from parnch.physics.elasticity import has_shear, strain_of
from parnch.physics.initial import Random
from parnch.physics.kernels import Symbol
from parnch.physics.phases import EVERYWHERE
from parnch.setup import flow
from parnch.setup.blocks import Blocks
from parnch.setup.choice import NEAR_POLE, has_mixed_simplex, is_near_pole
from parnch.stepping.scheme import Scheme
from parnch.stepping.schemes import SCHEMES


def check_combinations(case: Case) -> None:
    """Those that show in the keys alone."""
    for message in (
        *flow.refusals_of_keys(case),
        *_with_mask(case),
        *_of_tolerance(case),
        *_at_walls(case),
        *_with_noise(case),
        *_of_elasticity(case),
    ):
        raise InputError(message)


def _with_mask(case: Case) -> Iterator[str]:
    if not (key := case.key_of_mask):
        return
    if not case.grid.has_faces:
        yield f'{key} needs solver.fluxes = "finite-volume". Set that, or remove the key.'
    if case.noise.temperature:
        yield f"noise cannot go with {key}, which needs the implicit scheme. Remove one of them."
    if case.time.scheme and not SCHEMES[case.time.scheme].is_implicit:
        yield f'time.scheme = "{case.time.scheme}" cannot take {key}. Use "bdf", or remove the key.'
    if case.elasticity:
        yield f"[elasticity] cannot go with {key}, since its crystal fills the box. Remove one."
    for path, owner in case.owners.items() if case.domain.mask else ():
        if isinstance(owner.kernel, Symbol):
            yield (
                f'domain.mask cuts a kernel J in real space, and {path}kernel.type = "symbol" has '
                'none. Give it as "radial" or "formula".'
            )


def _of_tolerance(case: Case) -> Iterator[str]:
    timing = case.time
    if timing.tolerance and timing.scheme and not SCHEMES[timing.scheme].adapts:
        others = " or ".join(f'"{name}"' for name, each in SCHEMES.items() if each.adapts)
        yield (
            f"time.tolerance = {timing.tolerance:g} needs time.scheme = {others}, not "
            f'"{timing.scheme}". Change the scheme, or set time.tolerance = "off".'
        )


def _at_walls(case: Case) -> Iterator[str]:
    for path, owner in case.owners.items():
        if not (kernel := owner.kernel) or kernel.walls != "cut":
            continue
        if not kernel.has_reach:
            yield (
                f'{path}kernel.walls = "cut" needs a kernel J in real space, and {path}kernel.type '
                f'= "{kernel.type}" is only a symbol. Use "mirror", or another kernel.'
            )
        if not (case.grid.has_walls or case.domain.mask):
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
    if case.time.scheme and not SCHEMES[case.time.scheme].takes_noise:
        yield (
            f'{noise} cannot go with time.scheme = "{case.time.scheme}", which would give the '
            'wrong equilibrium. Use "etd1", or remove the key.'
        )


def _of_elasticity(case: Case) -> Iterator[str]:
    has_misfit = any(each.model.misfit is not None for each in case.each_field)
    if has_misfit and not case.elasticity:
        yield "a misfit needs a crystal. Add [elasticity] with c11, c12 and c44, or remove it."
    if case.elasticity and not has_misfit:
        key = case.key(0, "misfit")
        yield f"[elasticity] has no effect, since no field strains the crystal. Set {key}."
    for i, each in enumerate(case.each_field):
        if (misfit := each.model.misfit) is None:
            continue
        given = f"{case.key(i, 'misfit')} = {show(misfit)}"
        try:
            strain = strain_of(misfit, case.grid.dimension)
        except ValueError as fault:
            yield f"{given} {fault}."
            continue
        if case.grid.has_walls and has_shear(strain):
            yield (
                f"{given} has a shear, so it has no mirror image at a wall of domain.boundary = "
                '"no-flux". Use strains along the axes, or a periodic box.'
            )


def check_blocks(blocks: Blocks, scheme: Scheme) -> None:
    """Refuse terms that have no plan, a start with no solvent, and a scheme that breaks bounds."""
    if blocks.problem.case.key_of_mask:
        from parnch.setup.masks import refusals

        for message in refusals(blocks):
            raise InputError(message)
    for message in (
        flow.refusals_of_velocity(blocks.problem) if blocks.problem.imposed_velocity else ()
    ):
        raise InputError(message)
    if (
        blocks.problem.body_force
        or blocks.problem.with_operators
        or (output := blocks.problem.case.output).averages
        or output.fields
    ):
        from parnch.setup.operator_terms import check_orders, transforms_by_key

        transforms_by_key(blocks.problem)
        check_orders(blocks)
    of_scheme = _of_implicit_scheme if scheme.is_implicit else _of_phases_at_bounds
    of_faces = _of_finite_volumes(blocks) if blocks.problem.grid.has_faces else ()
    for message in (*_of_solvents(blocks), *of_faces, *of_scheme(blocks, scheme)):
        raise InputError(message)


def _of_solvents(blocks: Blocks) -> Iterator[str]:
    case = blocks.problem.case
    starts = [each.initial for each in case.each_field]
    means = np.array([each.mean if isinstance(each, Random) else np.nan for each in starts])
    for simplex in (each for each in blocks.simplices if each.is_shared):
        left = simplex.fractions[-1].of(np.nan_to_num(means))
        if np.isfinite(means[list(simplex.fields)]).all() and left <= 0:
            fault = f"have means that add up to {simplex.total - left:.6g}"
            yield no_solvent([case.names[i] for i in simplex.fields], fault, simplex.total)


def _of_finite_volumes(blocks: Blocks) -> Iterator[str]:
    problem, key = blocks.problem, 'solver.fluxes = "finite-volume"'
    varies = any(entry.names for row in problem.mobility.formula for entry in row)
    if problem.case.noise.temperature and varies:
        yield f"noise with a variable mobility cannot go with {key}. Remove the noise or that key."
    for i, block in blocks.scalars.items():
        logarithms = block.degeneracy.logarithms if block.degeneracy and block.is_conserved else ()
        if any(each.strength.names & set(AXES) for each in logarithms):
            yield (
                f"F has a logarithm whose factor depends on the place, and the mobility of "
                f"{problem.names[i]} vanishes at its pole. That cannot go with {key}. Remove it."
            )


def _of_implicit_scheme(blocks: Blocks, scheme: Scheme) -> Iterator[str]:
    if has_mixed_simplex(blocks):
        yield (
            f'time.scheme = "{scheme.name}" needs fields that share a solvent to have the same '
            'dynamics. Give them that, or use "etd2".'
        )


def _of_phases_at_bounds(blocks: Blocks, scheme: Scheme) -> Iterator[str]:
    case = blocks.problem.case
    cannot = f'time.scheme = "{scheme.name}" cannot hold'
    mend = 'Set time.scheme = "bdf", or remove the key.'
    if case.noise.temperature:
        mend = "Remove the noise, which only ETD1 can take."
    for i, block in blocks.scalars.items():
        if case.potential.interval != EVERYWHERE and is_near_pole(block.exact, block.for_etd):
            (low, high), bounds = block.exact.phases, block.exact.bounds
            yield (
                f"{cannot} phases at {case.names[i]} = {low:.9g} and {high:.9g}, which are on or "
                f"next to the bounds {bounds[0]:g} and {bounds[1]:g}. {mend}"
            )
    if not (joint := blocks.joint):
        return
    for simplex in joint.simplices:
        stiff = (each for each in simplex.fractions if not (each.is_degenerate and each.strength))
        if any(joint.least_of(each) < NEAR_POLE * joint.size_of(each) / 2 for each in stiff):
            names = ", ".join(case.names[i] for i in simplex.fields)
            yield f"{cannot} the phases of {names}, which are on or next to their bounds. {mend}"


def no_solvent(names: list[str], fault: str, total: float) -> str:
    """The message for fractions that leave no room for their solvent."""
    return (
        f"the initial fractions {' + '.join(names)} {fault}, but their sum must stay below "
        f"{total:g}, since the solvent is the rest. Lower their means, or their amplitudes."
    )

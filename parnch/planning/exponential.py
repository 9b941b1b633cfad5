"""The plan of the exponential schemes, which works out each component's term."""

from collections.abc import Sequence

from parnch.expressions import Name, substitute
from parnch.expressions.operators import explicit
from parnch.expressions.quantities import KAPPA, LINEAR_MOBILITY, STATE, Numbered, U, each_of
from parnch.expressions.system import System
from parnch.expressions.tree import ZERO, Expression, as_tree, substitute_in_all, times
from parnch.planning.basis import Basis, Split
from parnch.planning.damping import Damping
from parnch.planning.plan import Result
from parnch.planning.scheduling import LARGEST_GROUP, schedule
from parnch.planning.splitting import SplitEquation, Splitter, numbered_results, summary
from parnch.planning.transforms import Transforms


def exponential_equation(
    system: System,
    basis: Basis,
    usual: Sequence[Split],
    walls: tuple[bool, ...],
    *,
    follows_field: bool = False,
    in_plane: bool = False,
) -> SplitEquation:
    """The `usual` κ and mobility of each component go into its linear part, as numbers.

    If the split `follows_field`, they stay symbols for step control to set, and the plan finds the
    largest curvature and mobility over the points. `in_plane` says whether the engine has
    transforms of the parity `plan.IN_PLANE`.
    """
    transforms, count = Transforms(walls, in_plane=in_plane), len(usual)
    w, state = each_of(U, count), each_of(STATE, count)
    fields = times(basis.matrix, w)
    follow = [a for a in range(count) if follows_field and _has_own_mobility(system, basis, a)]
    kappas = each_of(KAPPA, count) if follows_field else [as_tree(each.kappa) for each in usual]

    damping = Damping(system, basis, is_implicit=False)
    forces = [a + b for a, b in zip(system.forces, system.stiff_forces, strict=True)]
    splitter = Splitter(system, basis, transforms, fields, state, follow)
    stiffnesses, terms, diffused = [], [], splitter.diffused()
    for a, force in enumerate(times(basis.matrix.T, system.with_fields(forces, fields))):
        linear, rest = transforms.terms(force)
        stiffnesses.append(damping.of_forces[a] + kappas[a])
        # Even a multiple of u goes through the points. Round-off gives û a part that no real field
        # has, and a negative F'' would make that grow unseen, with nothing to saturate it. So
        # would a diffusion that is explicit where −κu does not offset it.
        at_points = transforms.modes(explicit(rest + diffused[a]) - kappas[a] * w[a])
        linear -= transforms.modes(diffused[a])
        terms.append(linear - damping.of_forces[a] * state[a] + at_points)
    rates = splitter.factored(stiffnesses, terms, damping.of_sources)
    if damping.may_grow:
        real = {own: transforms.modes(explicit(each)) for own, each in zip(state, w, strict=True)}
        rates = [each._replace(term=substitute(each.term, real)) for each in rates]

    at_modes = numbered_results(Result.WEIGHT, (each.weight for each in rates))
    at_modes |= numbered_results(Result.STIFFNESS, (each.stiffness for each in rates))
    at_modes |= numbered_results(Result.TERM, (each.term for each in rates))
    watched = damping.watched() | (_watched(system, follow) if follows_field else {})
    watched = dict(zip(watched, system.with_fields(list(watched.values()), fields), strict=True))
    results = summary(system, fields, system.energy_densities, transforms, watched)
    parts = tuple(
        splitter.linear_part(a, rate.weight, rate.stiffness, usual[a], damping)
        for a, rate in enumerate(rates)
    )
    plan = schedule(transforms, results, at_modes, LARGEST_GROUP * count)
    return SplitEquation(
        plan, parts, basis, system.quadratics, tuple(fields), splitter.filters, splitter.immobile
    )


def _has_own_mobility(system: System, basis: Basis, a: int) -> bool:
    """Whether a component is one field, outside any simplex, that only its own varying M moves.

    Noise at the points is made for one M̄, and the mobility on a face is not that of a point.
    """
    row = system.mobility[a]
    is_diagonal = all(entry is ZERO for j, entry in enumerate(row) if j != a)
    is_bound_up = basis.blocks[a] != (a,) or any(a in each.fields for each in system.simplices)
    is_special = is_bound_up or system.agitation or system.on_faces
    return bool(row[a].names) and is_diagonal and not is_special


def _watched(system: System, follow: Sequence[int]) -> dict[Name, Expression]:
    """The curvature of a degenerate field holds the mobility that its linear part has."""
    constant = {
        name: float(system.linear_mobility[i, i])
        for i, name in enumerate(each_of(LINEAR_MOBILITY, len(system.fields)))
        if i not in follow
    }
    watched = numbered_results(Result.CURVATURE, substitute_in_all(system.curvatures, constant))
    return watched | {Numbered(Result.MOBILITY, a): system.mobility[a][a] for a in follow}

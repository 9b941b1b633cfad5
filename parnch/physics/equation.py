"""The equation, as a linear symbol and a nonlinear term.

    μ = ε²𝓛u + F'(u)        u_t = ∇·(M∇μ) + s        or, not conserved, u_t = −Mμ + s

With a constant M and no source this is Zhang and Wang's (2.13), split at the stabiliser κ:

    û' = −M|k|²·((ε²λ + κ)·û + FFT(F'(u) − κu))

Any other model only adds to the last term. Nothing here computes: it writes expressions, which the
schemes compile and the engines carry out.
"""

from itertools import product
from math import prod
from typing import Any

from parnch.expressions import Expression, derivative, symbol, where
from parnch.expressions.semilinear import K2, KAPPA, MOBILITY, STATE, Split, Term
from parnch.expressions.tree import as_tree
from parnch.grid.box import AXES, Grid
from parnch.physics.model import DYNAMICS, Model
from parnch.physics.potentials import Landscape

SYMBOL = symbol("symbol")  # ε²λ


def semilinear_form(
    model: Model, bulk: Landscape, usual: Split, grid: Grid, *, cut: bool, follow: bool
) -> tuple[Expression, Expression, Term]:
    """The weight, stiffness and term of û' = −weight·(stiffness·û + term).

    With `follow`, κ and a variable mobility's part in L stay symbols, for step control to set.
    """
    term = Term()
    u = term.u
    mobility = model.mobility_of(u)
    kappa = KAPPA if follow else as_tree(usual.kappa)
    kept_mobility = MOBILITY if follow and mobility.names else as_tree(usual.mobility)
    weight = _weight(model.dynamics, kept_mobility, usual.mobility, grid)
    stiffness = SYMBOL + kappa
    if follow:
        term.watch(derivative(bulk.slope(u), u.value), mobility)

    term.add_energy(bulk.density(u))
    f = bulk.slope(u) - kappa * u
    if cut:
        f = _with_cut_walls(term, f, grid)
    g = term.to_modes(f)

    if mobility.names:
        share, scale = mobility / kept_mobility, where(K2 > 0, kept_mobility / weight, 0)
        g = _with_variable_mobility(term, g, stiffness, share, scale, model.dynamics, grid)

    if model.source:
        if model.dynamics != "non-conserved":  # the mean now moves too, by the source alone
            weight = where(K2 > 0, weight, _any_weight(model, usual.mobility, grid))
            stiffness, g = where(K2 > 0, stiffness, 0), where(K2 > 0, g, 0)
        g = term.keep(g)
        g = g - term.to_modes(model.source_of(term.to_points(STATE), grid)) * (1 / weight)
    return weight, stiffness, term.finish(g)


def _weight(dynamics: str, mobility: Expression, usual: float, grid: Grid) -> Expression:
    """What multiplies −μ̂ in û', for the mobility that is kept in L.

    A Nyquist mode has no first derivative on the grid, so no flux can make up for the mobility
    that L leaves out. It keeps the usual one, or else the equation would change with the split.
    """
    weight = mobility * DYNAMICS[dynamics]
    if dynamics != "conserved" or not mobility.names:
        return weight
    nyquist = sum(symbol(f"nyquist {axis}") for axis in AXES[: grid.dimension])
    return weight + (usual - mobility) * nyquist


def chemical_potential(bulk: Landscape, grid: Grid, cut: bool) -> tuple[Term, str]:
    """A term that works out μ, and the name under which it keeps its points."""
    term = Term()
    f = _with_cut_walls(term, bulk.slope(term.u), grid) if cut else bulk.slope(term.u)
    mu = term.keep(term.to_points(SYMBOL * STATE + term.to_modes(f)))
    return term.finish(term.to_modes(0)), mu.value


def _with_variable_mobility(
    term: Term,
    g: Expression,
    stiffness: Expression,
    mobility: Expression,
    scale: Expression,
    dynamics: str,
    grid: Grid,
) -> Expression:
    """A constant mobility stays in L, and the term makes up the rest.

    `mobility` is M over that constant, and `scale` is the constant over the weight.
    """
    mu = term.keep(stiffness * STATE + g)
    if dynamics == "conserved":  # −∇·((M − 1)∇μ) over |k|²
        for axis in range(grid.dimension):
            k, g = symbol(f"k{AXES[axis]}"), term.keep(g)
            flux = (mobility - 1) * term.to_points(k * mu, odd=axis)
            g = g + k * scale * term.to_modes(flux)
        return g
    g, level = term.keep(g), as_tree(0)
    if dynamics == "fixed-mean":  # μ less the constant that makes the mean of Mμ zero
        moment = term.mean(term.to_modes(mobility * term.to_points(mu)))
        term.to_points(mu)
        total = term.mean(term.to_modes(mobility))
        level = where(total > 0, moment / total, 0)
    return g + term.to_modes((mobility - 1) * (term.to_points(mu) - level))


def _with_cut_walls(term: Term, f: Expression, grid: Grid) -> Expression:
    """Add 𝓛u over the box alone, less the mirrored 𝓛u that L holds.

    Padding u with zeros is the mean of its even and odd extensions. Let A be the mean of 𝓛 on
    those. Then the operator over the box is Au − u·A1.
    """
    of_one = Term()
    deficit = term.constant(of_one, of_one.keep(_over_extensions(of_one, grid)[1]))
    of_one.finish(of_one.to_modes(0))
    f = term.keep(f)
    mirrored, mean = _over_extensions(term, grid)
    difference = mean - deficit * term.u - mirrored
    term.add_energy(term.u * difference / 2)
    return f + difference


def _over_extensions(term: Term, grid: Grid) -> tuple[Expression, Expression]:
    """ε²𝓛u for the even extension, and its mean over all the extensions.

    A sine series is the cosine series of (−1)ʲu, backwards. So an extension that is odd along some
    axes needs only those signs, and a table of the symbol read backwards along them.
    """
    results: list[Any] = []
    total = as_tree(0)
    for axes in extensions(grid):
        signs = prod(symbol(f"sign of {AXES[axis]}") for axis in axes)
        total = term.keep(total) if axes else total
        modes = term.to_modes(signs * term.u)
        results.append(signs * term.to_points(symbol(table_name(axes)) * modes))
        total = total + results[-1]
    return results[0], total / len(results)


def extensions(grid: Grid) -> list[tuple[int, ...]]:
    """Every set of axes with walls, starting with none."""
    choices = [[(), (axis,)] for axis in range(grid.dimension) if grid.walls[axis]]
    return [sum(each, ()) for each in product(*choices)]


def table_name(odd_axes: tuple[int, ...]) -> str:
    return " ".join(["symbol", *(AXES[axis] for axis in odd_axes)])


def _any_weight(model: Model, mobility: float, grid: Grid) -> float:
    """For k = 0, where it cancels: that of a wave as long as the box."""
    return mobility / max(grid.size) ** 2 if model.dynamics == "conserved" else mobility

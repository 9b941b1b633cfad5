"""Judging the terms with operators that a user has written, and completing them on the grid."""

from collections.abc import Iterator

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, evaluate, substitute
from parnch.expressions.linearisation import Multiplier, response
from parnch.expressions.matrices import rounded
from parnch.expressions.operators import holds_operator, laplacian, vector_of
from parnch.expressions.quantities import K2, VELOCITY, WRITTEN_MU, U, Wavenumber, each_of
from parnch.expressions.tree import ZERO, Numbers, combination, substitute_in_all
from parnch.expressions.variations import apart, variational_derivatives
from parnch.physics.kernels import Local, Symbol
from parnch.planning.transforms import SymmetryError, Transforms, transforms_in
from parnch.problem.problem import Problem
from parnch.setup.blocks import Blocks

MOST_TRANSFORMS = 500
"""The operators of all the formulas of a case may need so many."""


def transforms_by_key(problem: Problem) -> dict[str, int]:
    """How many each formula with operators needs by itself. One that has no plan is refused."""
    count, found = len(problem.fields), dict[str, int]()
    # On the grid, a chemical potential is even at a wall, as a field is.
    symbols = (*problem.fields, *each_of(WRITTEN_MU, count), *each_of(VELOCITY, 3))
    components = dict(zip(symbols, each_of(U, len(symbols)), strict=True))
    own = vector_of(list(components.values())[-3:]).components
    components |= zip(symbols[-3:], own, strict=True)
    for key, at_modes, at_points in _demands(problem):
        transforms = Transforms(problem.grid.walls)
        try:
            trees = [*map(transforms.modes, substitute_in_all(at_modes, components))]
            trees += map(transforms.points, substitute_in_all(at_points, components))
            found[key] = len(transforms_in(trees, transforms.means))
        except SymmetryError as error:
            raise InputError(
                f"{key} {error}. Change the term, or make that axis periodic."
            ) from None
        except RecursionError:
            raise InputError(f"{key} nests its operators too deeply. Simplify it.") from None
        if (total := sum(found.values())) > MOST_TRANSFORMS:
            raise InputError(
                f"with {key}, the operators need {total} transforms, and a case may have "
                f"{MOST_TRANSFORMS}. Simplify it: a sum of terms under one operator needs only one."
            )
    return found


def _demands(problem: Problem) -> Iterator[tuple[str, list[Expression], list[Expression]]]:
    """Each key that has operators, with what is needed of it over the modes and at the points."""
    for key, formula in problem.formulas.items():
        if (tree := apart(formula.tree)[1]) is ZERO:
            continue
        if key != "potential.formula":
            yield key, [tree], []
        elif (rest := problem.free_energy.rest) is not ZERO:
            yield key, variational_derivatives(rest, problem.fields), [rest]
    for key, tree in (problem.derived("averages") | problem.derived("fields")).items():
        if holds_operator(tree):
            yield key, [], [tree]


def check_orders(blocks: Blocks) -> None:
    """Refuse an equation in which ever shorter waves grow or travel ever faster, whatever u is."""
    problem, case = blocks.problem, blocks.problem.case
    kernels = [each.kernel for each in problem.interactions if each.matrix.any()]
    if any(isinstance(each, Symbol) for each in kernels) or any(
        w.symbol for w in case.kernels.values()
    ):
        return  # A symbol may be of any order.
    for i in sorted(problem.with_operators):
        rates = _rates_by_order(blocks, i)
        even = max((order for order in rates if order % 2 == 0), default=0)
        odd, name = max((order for order in rates if order % 2), default=0), case.names[i]
        keys = " or ".join(keys_with_operators(problem, i))
        if even and any((each >= 0).all() and each.any() for each in rates[even]):
            raise InputError(
                f"with {keys}, the highest derivative of {name} is of order {even}, and makes ever "
                "shorter waves grow. Check its sign, or add a higher order that damps them."
            )
        if odd > max(even, 1):
            raise InputError(
                f"{keys} has a derivative of {name} of the odd order {odd}. No linear part can "
                f"hold that, and the highest order that damps is {even}. Add the order {odd + 1}."
            )


def keys_with_operators(problem: Problem, i: int) -> list[str]:
    """Those that give operators to the equation of a field."""
    keys = "potential.formula", problem.case.key(i, "activity"), problem.case.key(i, "source")
    trees = {key: problem.formulas[key].tree for key in keys if key in problem.formulas}
    return [key for key, tree in trees.items() if not all(isinstance(n, str) for n in tree.names)]


def _rates_by_order(blocks: Blocks, i: int) -> dict[int, Numbers]:
    """[axis, sample] of what a field's derivatives of each order give to a wave with |k| = 1."""
    problem, fields = blocks.problem, blocks.problem.fields
    local = sum(each.matrix * isinstance(each.kernel, Local) for each in problem.interactions)
    mu = [
        force - laplacian(combination(row, fields)) if row.any() else force
        for force, row in zip(problem.written_forces, np.asarray(local), strict=True)
    ]
    driving = laplacian(mu[i]) if problem.dynamics[i] == "conserved" else -mu[i]
    source = substitute(
        problem.sources[i], dict(zip(each_of(WRITTEN_MU, len(mu)), mu, strict=True))
    )
    rate = blocks.pacing.mobility.formula[i][i] * driving + source
    terms = {each: c for each, c in response(rate, fields[i]).items() if each.is_differential}
    found: dict[int, Numbers] = {}
    for multiplier, values in zip(terms, _samples(blocks, list(terms.values())), strict=True):
        by_axis = [_of_unit_wave(multiplier, axis) for axis in range(problem.grid.dimension)]
        found[multiplier.order] = found.get(multiplier.order, 0) + np.outer(by_axis, values)
    return {order: each for order, each in found.items() if each.any()}


def _of_unit_wave(multiplier: Multiplier, axis: int) -> float:
    symbol, ones = multiplier.symbol, (K2.value, Wavenumber(axis))
    return float(evaluate(symbol, {name: float(name in ones) for name in symbol.names}))


def missed_damping(blocks: Blocks, i: int, term: Expression) -> Expression:
    """The symbol with which a term's first derivatives would damp a field's Nyquist modes.

    They cannot, as ∇·(K∇u) shows, since such a mode has no slope on the grid. Nothing else might
    hold it, so it is given the largest coefficient that the term has between the wells. The `term`
    counts as damping where it has the sign of the field.
    """
    answers = response(term, blocks.problem.fields[i])
    terms = {
        each: each.sign * c for each, c in answers.items() if any(each.derivatives) and each.sign
    }
    largest = (
        float(rounded(each.max(initial=0))) for each in _samples(blocks, list(terms.values()))
    )
    return sum(
        (c * each.sign * each.missed_symbol for each, c in zip(terms, largest, strict=True)), ZERO
    )


def _samples(blocks: Blocks, trees: list[Expression]) -> Numbers:
    """[formula, sample] for uniform fields between their wells."""
    at_rest = list(map(blocks.problem.at_rest, trees))
    values = blocks.landscape.values(at_rest, blocks.states, everywhere=True)
    return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))

"""Mobilities that carry nothing out of a fraction p where that is zero, as a mixture's does.

As for one field in `parnch.setup.scalar.degenerate`, the flux of the logarithm θ·ln p is then a
plain diffusion. Its matrix D = Σ θ·(M∇p)∇pᵀ/p is bounded, where ∇p is the gradient in the fields.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parnch.expressions import apply
from parnch.expressions.matrices import rounded
from parnch.expressions.system import Fraction, Matrix, Simplex
from parnch.expressions.tree import Numbers, as_tree, combination, substitute_in_all
from parnch.setup.joint.landscape import Landscape, entropic_curvatures
from parnch.setup.joint.mobility import JointMobility, held_within_bounds
from parnch.setup.scalar.bulk import EDGE

_SAME = 1e-9  # Functions that agree to this share of their size are the same.


class Diffusion(NamedTuple):
    """D as formulas that are finite for any fields, and its values [state, row, column]."""

    formula: Matrix
    values: Numbers

    def largest(self, i: int) -> float:
        """Of an entry on the diagonal."""
        entry = self.formula[i][i]
        return float(rounded(self.values[:, i, i].max())) if entry.names else entry.number


def with_degeneracy(
    simplices: Sequence[Simplex],
    landscape: Landscape,
    mobility: JointMobility,
    states: Numbers,
    is_conserved: np.ndarray,
) -> tuple[Simplex, ...]:
    """The simplices, with each fraction marked that is degenerate."""

    def marked(fraction: Fraction) -> Fraction:
        gradient = np.array(fraction.gradient)
        if not (mobility.varies and is_conserved[gradient != 0].all()):
            return fraction
        empty = states - np.outer(gradient, fraction.of(states)) / (gradient @ gradient)
        flux = landscape.matrices(mobility.formula, empty) @ gradient
        size = np.sqrt(mobility.largest * (gradient**2 @ mobility.largest))
        return fraction._replace(is_degenerate=bool((np.abs(flux) <= _SAME * size).all()))

    return tuple(
        Simplex(
            each.fields,
            tuple(map(marked, each.solutes)),
            marked(each.solvent) if each.solvent else None,
        )
        for each in simplices
    )


def diffusion(
    landscape: Landscape, mobility: JointMobility, fractions: Sequence[Fraction], states: Numbers
) -> Diffusion:
    """That of some degenerate fractions. It is mostly linear in the fields, or constant."""

    def at(places: Numbers) -> Numbers:
        matrices = landscape.matrices(mobility.formula, places).reshape(-1, *places.T.shape, count)
        return (matrices @ entropic_curvatures(places, fractions)).reshape(-1, count, count)

    states = landscape.inside(states)
    count = len(states)
    values, centre = at(states), states.mean(axis=1, keepdims=True)
    if mobility.holds_place_or_time:
        return Diffusion(_written_out(landscape, mobility, fractions, states), values)
    steps = np.ptp(states, axis=1) / (4 * count)
    base, *moved = at(np.hstack([centre, centre + np.diag(steps)]))
    slopes = (moved - base) / steps[:, None, None]
    offset = base - np.tensordot(centre[:, 0], slopes, 1)
    # Entry [i, j] has the units of a diffusivity, times those of field i over those of field j.
    units = np.divide.outer(steps, steps)
    least = _SAME * np.abs(values * units.T).max() * units
    if not (np.abs(offset + np.tensordot(states.T, slopes, 1) - values) <= 10 * least).all():
        return Diffusion(_written_out(landscape, mobility, fractions, states), values)
    slopes = rounded(np.where(np.abs(slopes) * steps[:, None, None] > least, slopes, 0), 10)
    offset = rounded(np.where(np.abs(offset) > least, offset, 0), 10)
    fields, numbers = held_within_bounds(landscape), range(count)
    formula = [
        [combination(slopes[:, i, j], fields) + float(offset[i, j]) for j in numbers]
        for i in numbers
    ]
    return Diffusion(formula, values)


def _written_out(
    landscape: Landscape, mobility: JointMobility, fractions: Sequence[Fraction], states: Numbers
) -> Matrix:
    """Each quotient by p is taken a little inside the bound, where it is not 0/0."""
    fields, count = held_within_bounds(landscape), len(states)
    total = [[as_tree(0)] * count for _ in range(count)]
    for fraction in fractions:
        gradient, edge = fraction.gradient, EDGE * float(rounded(fraction.of(states).max()))
        lack = apply("maximum", edge - fraction.amount(fields), 0) / sum(c * c for c in gradient)
        inside = [u + c * lack for u, c in zip(fields, gradient, strict=True)]
        fluxes = [
            combination(gradient, row) / fraction.amount(landscape.fields)
            for row in mobility.formula
        ]
        for i, flux in enumerate(
            substitute_in_all(fluxes, dict(zip(landscape.fields, inside, strict=True)))
        ):
            total[i] = [
                entry + fraction.strength * c * flux
                for entry, c in zip(total[i], gradient, strict=True)
            ]
    return total

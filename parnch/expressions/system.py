"""The form in which physics hands the equations of coupled fields to the planner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parnch.expressions.tree import Expression, Numbers, combination


class Fraction(NamedTuple):
    """An amount p ≥ 0, which is linear in the fields, and for which F has the term θ·p·ln p."""

    gradient: tuple[float, ...]  # This is ∂p/∂u for each field,
    offset: float  # and this is p where all the fields are zero.
    strength: float  # θ is zero at an obstacle.
    is_degenerate: bool = False  # Whether the mobility carries nothing out of p where that is zero.

    def of(self, fields: Numbers) -> Numbers:
        """For values of the fields, along the first index."""
        return np.asarray(
            sum(c * u for c, u in zip(self.gradient, fields, strict=True)) + self.offset
        )

    def amount(self, fields: Sequence[Expression]) -> Expression:
        """The same for formulas."""
        return combination(self.gradient, fields) + self.offset


class Simplex(NamedTuple):
    """Fields that are bounded together. Each has one fraction, and they share a solvent or none.

    A field between two bounds has a solvent of its own, which is its distance from the second.
    """

    fields: tuple[int, ...]
    solutes: tuple[Fraction, ...]
    solvent: Fraction | None

    @property
    def fractions(self) -> tuple[Fraction, ...]:
        return (*self.solutes, self.solvent) if self.solvent else self.solutes

    @property
    def total(self) -> float:
        """What the fractions add up to, if there is a solvent."""
        return sum(each.offset for each in self.fractions)

    @property
    def is_shared(self) -> bool:
        """Whether several fields have one solvent, whose range is then not that of any field."""
        return len(self.fields) > 1

    def interval(self, field: int) -> tuple[float, float]:
        """The least and the largest value that one of its fields can have."""
        solute = self.solutes[self.fields.index(field)]
        amounts = 0.0, self.total if self.solvent else math.inf
        low, high = sorted((p - solute.offset) / solute.gradient[field] + 0.0 for p in amounts)
        return low, high


@dataclass(frozen=True, eq=False)
class System:
    """For each field, with the matrices M̄ = `mobility` and G = `gradients[n]` for each kernel n:

        μ = Σ G·convolve(u, kernel=n) + slopes + corrections
        û' = −flow_symbol·M̄·μ̂ + flows + sources

    The `flows` hold what a varying mobility adds, in the symbols numbered(MU, i).
    """

    fields: tuple[Expression, ...]
    gradients: tuple[Numbers, ...]
    leading_gradients: Numbers
    """The part of their sum that grows fastest with k, and is best made diagonal."""
    slopes: tuple[Expression, ...]
    """They are pointwise. They have no logarithm that an implicit scheme or a flow deals with."""
    corrections: tuple[Expression, ...]
    mobility: Numbers
    flow_symbols: tuple[Expression, ...]
    flows: tuple[Expression, ...]
    sources: tuple[Expression, ...]
    energy_densities: tuple[Expression, ...]
    """The energy is the integral of these, plus that of ½ u·Σ G·convolve(u, kernel=n)."""
    simplices: tuple[Simplex, ...]
    curvatures: tuple[Expression, ...]
    fixed_curvatures: Numbers
    """With the diagonal of `curvatures` added, this is at least the Jacobian of the slopes."""
    metric: Numbers
    """A positive matrix of the size of that Jacobian, by which fields in any units compare."""

    @property
    def may_be_traces(self) -> list[int]:
        """The fields whose equations are proportional to their fractions, however small those are.

        A scheme keeps the digits of such a field only if it adds no other field's errors to it.
        """
        pairs = (
            pair for each in self.simplices for pair in zip(each.fields, each.solutes, strict=True)
        )
        return [i for i, solute in pairs if solute.is_degenerate]

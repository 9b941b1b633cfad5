"""The form in which the equations of any number of fields are handed to the planner."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.expressions.calculus import derivative
from parnch.expressions.matrices import connected
from parnch.expressions.operators import Face
from parnch.expressions.quantities import MU, MobilityEntry, U, kind_of
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import (
    ZERO,
    Expression,
    Numbers,
    Operand,
    combination,
    substitute,
    substitute_in_all,
    symbol,
)

Matrix = list[list[Expression]]


class End(NamedTuple):
    """One end of the interval in which a field has to stay."""

    bound: float  # It is infinite if nothing holds the field on this side.
    last: float  # This is the value nearest to it at which the energy can be worked out.
    is_pole: bool = False  # Whether F' diverges there. Otherwise the end is an obstacle.
    is_degenerate: bool = False  # Whether the mobility vanishes there.


@dataclass(frozen=True)
class Restoring:
    """The force that holds one field in its wells and within its bounds. It may be very stiff."""

    slope: Expression
    """F' as a formula in u, without the poles of degenerate ends."""
    ends: tuple[End, End]
    phases: tuple[float, float]
    is_whole: bool
    """Whether no other pointwise force on the field depends on any field."""
    is_only_bounds: bool = False
    """Whether the mobility vanishes at each bound, and F' is left to the other forces."""

    @cached_property
    def curvature(self) -> Expression:
        return derivative(self.slope, U.value)


class Fraction(NamedTuple):
    """An amount p ≥ 0, which is linear in the fields, and for which F has the term θ·p·ln p."""

    gradient: tuple[float, ...]  # This is ∂p/∂u for each field,
    offset: float  # and this is p where all the fields are zero.
    strength: float  # θ is zero at an obstacle.
    is_degenerate: bool = False  # Whether the mobility carries nothing out of p where that is zero.

    def of(self, fields: Numbers) -> Numbers:
        """For values of the fields, along the first index."""
        terms = (c * fields[i] for i, c in enumerate(self.gradient) if c)
        return np.asarray(sum(terms) + self.offset)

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


class Quadratic(NamedTuple):
    """The term ½ Σ û·symbol(k)·matrix·û of the energy. Its symbol is real and even."""

    symbol: Expression
    matrix: Numbers


class Agitation(NamedTuple):
    """Thermal noise for fields whose mobility varies, which has to be drawn at the points."""

    blocks: tuple[tuple[int, ...], ...]  # The mobility joins the fields of each.
    temperature_over_volume: float  # That is the volume of a cell.
    seed: int
    points: tuple[int, ...]


class Reservoir(NamedTuple):
    """What the reservoirs beside a cell do to one field."""

    gain: Expression = ZERO  # This adds to its rate, and holds its numbered MU.
    grip: Expression = ZERO  # This is about −∂gain/∂μ.


class MaskTerms(NamedTuple):
    """What each field has in a mask. All else is as in the whole box, for filled fields."""

    cuts: tuple[Expression, ...]  # These add to μ, where the mask cuts the kernels.
    reservoirs: tuple[Reservoir, ...]


class FlowTerms(NamedTuple):
    """What a flow does to each field."""

    advections: tuple[Expression, ...]  # These add to the rates, and hold numbered MU.
    fluidity: Expression  # This symbol takes a force to a velocity. It is zero if none acts.
    gaps: Numbers  # These lie between the wells of each field that is carried.


@dataclass(frozen=True, eq=False)
class System:
    """For each field:

        μ = Σ symbol·matrix·u over the `quadratics`, + forces + stiff_forces
        u_t = rates + pace·diffusions + the advection by a `flow`

    The mobility is the field's pace, which is a function of the time, times `mobility`.

    For the implicit scheme, μ also has what that solves for: the `restoring` forces, and the
    logarithms and the obstacles of the `simplices`.
    """

    fields: tuple[Expression, ...]
    quadratics: tuple[Quadratic, ...]
    forces: tuple[Expression, ...]
    stiff_forces: tuple[Expression, ...]
    """Those of operators and of walls. A scheme has to find out how stiff they are."""
    rates: tuple[Expression, ...]
    """They are written in numbered MU and in the `MobilityEntry` symbols; see `dynamics_of`."""
    diffusions: tuple[Expression, ...]
    """What logarithms add, where the mobility vanishes at their poles."""
    paces: tuple[Expression, ...]
    mobility: Matrix
    linear_mobility: Numbers
    """M̄, which is a constant that is at least the mobility between the wells."""
    energy_densities: tuple[Expression, ...]
    """The energy is the integral of these, plus the `quadratics`."""
    curvatures: tuple[Expression, ...]
    """What the stabiliser, or the implicit scheme's shift, has to outweigh at each point."""
    metric: Numbers
    """A positive matrix of the size of F'', by which fields in any units compare."""
    restoring: Mapping[int, Restoring]
    simplices: tuple[Simplex, ...]
    may_be_traces: frozenset[int]
    """The fields whose equations are proportional to their amounts, however small those are.

    A scheme keeps the digits of such a field only if it adds no other field's errors to it.
    """

    agitation: Agitation | None = None
    on_faces: Mapping[Face, Matrix] | None = None
    """In finite volumes, the mobility on each face. It may hold differences of the fields and μ."""
    mask: MaskTerms | None = None
    flow: FlowTerms | None = None

    def is_immobile(self, field: int) -> bool:
        """Its M̄ is then only a token, and so small that it never holds a step back."""
        return self.mobility[field][field] is ZERO

    def has_two_bounds(self, field: int) -> bool:
        if field in self.restoring:
            return all(math.isfinite(end.bound) for end in self.restoring[field].ends)
        return any(each.solvent and field in each.fields for each in self.simplices)

    def has_reservoir(self, field: int) -> bool:
        return self.mask is not None and self.mask.reservoirs[field].gain is not ZERO

    def with_fields(
        self, trees: Sequence[Expression], fields: Sequence[Expression]
    ) -> list[Expression]:
        """Some formulas, with others in place of the fields' symbols."""
        return substitute_in_all(trees, dict(zip(self.fields, fields, strict=True)))


def joined_by(mobility: Matrix, simplices: Sequence[Simplex] = ()) -> list[tuple[int, ...]]:
    """The blocks of fields that the entries of a mobility join, or some simplices."""
    links = np.array([[entry is not ZERO for entry in row] for row in mobility])
    for simplex in simplices:
        links[np.ix_(simplex.fields, simplex.fields)] = True
    return list(dict.fromkeys(connected(links)))


def dynamics_of(rate: Expression) -> tuple[Expression, Expression]:
    """The terms of a rate by which μ moves the field, and the other terms.

    The first hold both the mobility and μ, and neither a field nor the place or the time. They must
    be linear in μ and proportional to the mobility, as ∇·(M∇μ) is. The others may be anything.
    """

    def has_both(node: Expression) -> bool:
        has_mobility = any(isinstance(name, MobilityEntry) for name in node.names)
        return has_mobility and MU.value in map(kind_of, node.names)

    dynamics = others = ZERO
    for term, factor in terms_of(rate, lambda node: not node.names, has_both).items():
        if has_both(term) and not any(isinstance(name, str) for name in term.names):
            dynamics += factor * term
        else:
            others += factor * term
    return dynamics, others


def with_mobility(tree: Expression, mobility: Matrix, pace: Operand = 1) -> Expression:
    """With each `MobilityEntry` written out."""
    entries = (name for name in tree.names if isinstance(name, MobilityEntry))
    return substitute(tree, {symbol(e): pace * mobility[e.row][e.column] for e in entries})

"""What a scheme's linear part takes of operators, walls' energies, a flow and a large mobility.

A term answers to a short wave with Σ coefficient·multiplier(k); see `linearisation`. The linear
part gets as much of that as damps, and the nonlinear term has the same taken away again. So the
equation stays as it is, and the terms stay stable at any step, whatever their order:

- Constant coefficients count exactly, at the modes where their sum damps.
- One that varies counts with a *level*, which a scheme keeps at or above its largest value.
- Two fields that act on each other get the geometric mean of the sizes of the two effects.
- Derivatives of an odd order only move a wave, and get nothing.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, Name, apply, substitute, symbol
from parnch.expressions.linearisation import IDENTITY, Multiplier, Response, response
from parnch.expressions.operators import dot, grad, holds_operator
from parnch.expressions.quantities import K2, LEVEL, KernelSymbol, Numbered, Nyquist, numbered
from parnch.expressions.system import FlowTerms, System, dynamics_of
from parnch.expressions.tree import ZERO, Numbers, combination, largest_of
from parnch.planning.basis import Basis
from parnch.planning.plan import Result

_BELOW_NYQUIST = {symbol(Nyquist(axis)): ZERO for axis in range(3)}
_BEARABLE_MOBILITY = 4  # The implicit iteration needs no help until M is so many times M̄.


class FlowWeights(NamedTuple):
    """A flow acts as a further mobility. F' gives it only a pressure, but for the grid's errors."""

    of_mu: Expression = ZERO  # This adds to the weight,
    of_kernels: Expression = ZERO  # and this to that of the kernels' part of μ alone.


class Damping:
    """Symbols for each component. The implicit scheme has its own way with pointwise sources."""

    def __init__(self, system: System, basis: Basis, *, is_implicit: bool) -> None:
        self._fields, self._levels = system.fields, dict[Expression, Expression]()
        sources = [dynamics_of(each)[1] for each in system.rates]
        in_forces = self._responses(system.stiff_forces)
        in_sources = self._responses([-each if holds_operator(each) else ZERO for each in sources])
        # Whatever one field gives to another, the mean of the two has to keep to the last digit.
        is_exchanged = [
            any(u.value in each.names for j, each in enumerate(sources) if j != i)
            for i, u in enumerate(system.fields)
        ]
        for i in (i for i, j in in_sources if i == j and IDENTITY in in_sources[i, i]):
            if is_implicit or is_exchanged[i] or in_sources[i, i][IDENTITY].names:
                del in_sources[i, i][IDENTITY]

        of_sources = self._damping(in_sources, left_out=[IDENTITY])
        of_sources = [
            (K2 > 0) * each if shares else each
            for each, shares in zip(of_sources, is_exchanged, strict=True)
        ]
        self.of_forces = _for_components(self._damping(in_forces), basis)
        """This goes with the stiffness,"""
        self.of_sources = _for_components(of_sources, basis)
        """and this is a rate."""
        self.varies = any(map(_varies, (in_forces, in_sources)))
        """Whether either has a derivative whose coefficient varies, as a mobility may."""
        self.of_flow = [FlowWeights()] * len(system.fields)
        """ETD takes none of this, since the lag that it would cause costs more than it saves."""
        if is_implicit and system.flow and system.flow.fluidity is not ZERO:
            self.of_flow = [self._of_flow(system.flow, row) for row in np.abs(basis.inverse)]
        self.of_mobility = [ZERO] * len(system.fields)
        """So many times the stiffness is added where M is far beyond M̄. ETD changes M̄ instead."""
        if is_implicit:
            self.of_mobility = _for_components(self._of_mobility(system), basis)
        is_coupled = len(system.fields) > 1 and any(
            not isinstance(each.symbol.value, KernelSymbol) for each in system.quadratics
        )
        self.may_grow = is_coupled or any(map(_may_grow, (in_forces, in_sources)))
        """Whether terms that never pass through the points may make a mode grow.

        The coefficients have room for parts that no real field has. Nothing would saturate those.
        """

    def watched(self) -> dict[Name, Expression]:
        """The results that a plan needs: the coefficient of each level."""
        return {Numbered(Result.LEVEL, number): each for number, each in enumerate(self._levels)}

    def _of_mobility(self, system: System) -> list[Expression]:
        """A field without two bounds may go far beyond the range for which M̄ was found.

        The iteration would then diverge in the shortest waves. A larger weight would mend that too,
        but it would slow the iteration down wherever the mobility is small.
        """
        free = {u.value for i, u in enumerate(self._fields) if not system.has_two_bounds(i)}
        found = [ZERO] * len(self._fields)
        for i, row in enumerate(system.mobility):
            if row[i].names & free:
                bearable = _BEARABLE_MOBILITY * float(system.linear_mobility[i, i])
                found[i] = apply("maximum", self._level(row[i] / bearable) - 1, 0)
        return found

    def _of_flow(self, flow: FlowTerms, shares: Numbers) -> FlowWeights:
        """A wave in μ pulls on each interface, and so moves the whole gap between the phases.

        One that is shorter than an interface feels only the steepest slope. No symbol can follow
        the interfaces, so the factors are those with which the iteration was fastest in trials.
        """
        shares = shares * (flow.gaps > 0)
        slopes = [dot(grad(u), grad(u)) for u in self._fields]
        steepest = self._level(combination(shares * shares.sum(), slopes))
        of_gap = float((shares * flow.gaps).sum()) ** 2 * K2
        return FlowWeights(
            of_mu=flow.fluidity * apply("minimum", 0.012 * of_gap, 0.004 * steepest),
            of_kernels=flow.fluidity * apply("minimum", 0.05 * of_gap, 0.25 * steepest),
        )

    def _responses(self, terms: Sequence[Expression]) -> dict[tuple[int, int], Response]:
        """Of the term of field i to field j."""
        return {
            (i, j): response(term, u)
            for i, term in enumerate(terms)
            for j, u in enumerate(self._fields)
            if u.value in term.names
        }

    def _damping(
        self, responses: dict[tuple[int, int], Response], left_out: Sequence[Multiplier] = ()
    ) -> list[Expression]:
        """Some multipliers are `left_out` of what two fields do to each other."""
        found = [self._own(responses.get((i, i), {})) for i in range(len(self._fields))]
        for i, j in combinations(sorted({i for i, _ in responses}), 2):
            there, back = (
                {
                    each: c
                    for each, c in _of_even_order(responses.get(pair, {})).items()
                    if each not in left_out
                }
                for pair in ((i, j), (j, i))
            )
            if there and back:
                both = apply("sqrt", self._size(there)) * apply("sqrt", self._size(back))
                found[i], found[j] = found[i] + both, found[j] + both
        return found

    def _own(self, answers: Response) -> Expression:
        exact, others = ZERO, ZERO
        for each, coefficient in _of_even_order(answers).items():
            if each.is_even and not coefficient.names:
                exact += coefficient * each.symbol
            elif each.sign:
                others += self._level(each.sign * coefficient) * (each.sign * each.symbol)
            else:
                others += self._size({each: coefficient})
        return apply("maximum", exact, 0) + others

    def _size(self, answers: Response) -> Expression:
        return sum((self._level(abs(c)) * abs(each.symbol) for each, c in answers.items()), ZERO)

    def _level(self, coefficient: Expression) -> Expression:
        if not coefficient.names:
            return coefficient
        return self._levels.setdefault(coefficient, numbered(LEVEL, len(self._levels)))


def _of_even_order(answers: Response) -> Response:
    return {each: coefficient for each, coefficient in answers.items() if each.order % 2 == 0}


def _for_components(of_fields: list[Expression], basis: Basis) -> list[Expression]:
    """Each has the largest of the fields that it is made of."""
    return [largest_of(of_fields[i] for i in row.nonzero()[0].tolist()) for row in basis.inverse]


def _varies(responses: dict[tuple[int, int], Response]) -> bool:
    return any(
        each.order and coefficient.names
        for answers in responses.values()
        for each, coefficient in _of_even_order(answers).items()
    )


def _may_grow(responses: dict[tuple[int, int], Response]) -> bool:
    def is_harmless(each: Multiplier, coefficient: float, *, is_own: bool) -> bool:
        if each == IDENTITY or any(each.derivatives):  # These pass through the points.
            return True
        return (is_own and each.sign * coefficient > 0) or substitute(
            each.symbol, _BELOW_NYQUIST
        ) is ZERO

    return any(
        not is_harmless(each, coefficient.number, is_own=i == j)
        for (i, j), answers in responses.items()
        for each, coefficient in answers.items()
        if not coefficient.names
    )

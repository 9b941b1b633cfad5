"""The mobility on the faces of finite volumes. docs/method.md states the scheme.

What a cell gains through a face is M·δμ + D·δu, where δ is the difference across the face. D is the
diffusion that logarithms become where M vanishes at their poles, and μ is without those.

M and D are the case's own formulas at a *face state*, so M is positive and the energy falls. That
state has a mean q of each fraction p in the two cells:

- If M does not vanish with p, the arithmetic mean.
- If it does, and F has θ·p·ln p, the logarithmic mean δp/δln p. Then D·δu is exactly the flux of
  that logarithm, so a phase in equilibrium has its true value on any grid, however dilute it is.
- If it does, and F has no such term, the value on the side from which p flows, with van Leer's
  slope. So nothing leaves an empty cell.

The means of fractions that share a total add up to some share λ of it. The state is q/λ, and M is
multiplied by λ. For M = u(1 − u) with logarithms, that gives δu/δln(u/(1 − u)).
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from parnch.expressions import Expression, apply, where
from parnch.expressions.operators import Face, across
from parnch.expressions.quantities import COORDINATES, MU, TIME, each_of
from parnch.expressions.system import Fraction, Matrix, Simplex
from parnch.expressions.tree import ONE, ZERO, combination, in_order, substitute_in_all
from parnch.grid.box import Grid

_CLOSE = 1e-3  # Within this share of each other, a series gives the logarithmic mean.
_PLACE = {each.value for each in COORDINATES}


class Transport(NamedTuple):
    """The matrices by which differences of μ, and of the fields, drive fluxes."""

    mobility: Matrix
    diffusivity: Matrix


def faces_of(grid: Grid) -> list[Face]:
    return [Face(axis, side, h) for axis, h in enumerate(grid.spacing) for side in (-1, 1)]


class FaceTransport:
    """That of a block of fields, which no entry of the matrices joins to any other.

    `least` is the amount that round-off leaves of each of the `simplices` where that is empty.
    """

    def __init__(
        self,
        fields: Sequence[Expression],
        block: Sequence[int],
        in_cells: Transport,
        simplices: Sequence[Simplex],
        least: Sequence[float],
    ) -> None:
        self._fields, self._block, self._in_cells = fields, block, in_cells
        self._simplices = list(zip(simplices, least, strict=True))

    def on(self, face: Face) -> Transport:
        """Only the rows of the block are of use."""
        steps = [across(u, face) for u in self._fields]
        forces = [across(mu, face) for mu in each_of(MU, len(steps))]

        def central(fraction: Fraction, least: float) -> Expression:
            here, step = fraction.amount(self._fields), combination(fraction.gradient, steps)
            if fraction.is_degenerate and fraction.strength:
                return _logarithmic_mean(here, here + step, least)
            return here + step / 2

        first = self._at(face, central)
        gains = [
            sum((m * dmu + d * du for m, dmu, d, du in zip(a, forces, b, steps, strict=True)), ZERO)
            for a, b in zip(*first, strict=True)
        ]

        def upwind(fraction: Fraction, least: float) -> Expression:
            if fraction.strength or not fraction.is_degenerate:
                return central(fraction, least)
            behind, ahead, further = (
                combination(fraction.gradient, [across(u, face, cells) for u in self._fields])
                for cells in (-1, 1, 2)
            )
            own, other = _half_slope(ahead, -behind), ahead - _half_slope(ahead, further - ahead)
            flows_in = combination(fraction.gradient, gains) > 0
            return fraction.amount(self._fields) + where(flows_in, other, own)

        return self._at(face, upwind)

    def _at(self, face: Face, mean_of: Callable[[Fraction, float], Expression]) -> Transport:
        state = {u: u + across(u, face) / 2 for u in self._fields}
        shares: dict[int, Expression] = {}
        for simplex, least in self._simplices:
            means = [apply("maximum", mean_of(each, least), 0) for each in simplex.fractions]
            share = ONE
            if simplex.solvent:
                share = apply("maximum", sum(means, ZERO), least) / simplex.total
            for i, solute, mean in zip(simplex.fields, simplex.solutes, means, strict=False):
                state[self._fields[i]] = (mean / share - solute.offset) / solute.gradient[i]
                shares[i] = share
        distinct = list(dict.fromkeys(shares.values())) or [ONE]
        whole = reduce(lambda a, b: apply("minimum", a, b), distinct)
        mobility, diffusivity = self._between_places(face, state)
        factors = [
            ONE if shares.get(j, whole) is whole else whole / shares[j] for j in range(len(state))
        ]
        return Transport(
            [[whole * entry for entry in row] for row in mobility],
            [[f * entry for f, entry in zip(factors, row, strict=True)] for row in diffusivity],
        )

    def _between_places(self, face: Face, state: dict[Expression, Expression]) -> Transport:
        """Where M depends on the place, its two values get the weights of a harmonic mean."""
        count = len(self._fields)
        entries = [entry for matrix in self._in_cells for row in matrix for entry in row]
        found = here = substitute_in_all(entries, state)
        nodes = in_order(entries, lambda node: not _is_of_place(node))
        if beyond := {node: node + across(node, face) for node in nodes if _is_of_place(node)}:
            there = substitute_in_all(entries, state | beyond)
            near, far = (each[self._block[0] * (count + 1)] for each in (here, there))
            weight = where(near + far > 0, near / (near + far), 0.5)
            found = [
                a if a is b else a + weight * (b - a) for a, b in zip(here, there, strict=True)
            ]
        rows = [found[start : start + count] for start in range(0, len(found), count)]
        return Transport(rows[:count], rows[count:])


def _is_of_place(node: Expression) -> bool:
    return bool(node.names & _PLACE) and node.names <= _PLACE | {TIME.value}


def _logarithmic_mean(a: Expression, b: Expression, least: float) -> Expression:
    a, b = (apply("maximum", each, least) for each in (a, b))
    gap = (b - a) / (a + b)
    return where(abs(gap) < _CLOSE, (a + b) / 2 * (1 - gap**2 / 3), (b - a) / apply("log", b / a))


def _half_slope(a: Expression, b: Expression) -> Expression:
    """Van Leer's: half the harmonic mean of two differences, or zero at an extremum."""
    return where(apply("sign", a) * b > 0, a * (b / (a + b)), 0)

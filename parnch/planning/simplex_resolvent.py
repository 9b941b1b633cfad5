"""The implicit scheme's variable z, for fields that are bounded together as fractions.

Here z holds only that part of F' which keeps the fields within their bounds: the logarithms and the
obstacles. The rest of F is smooth, and the iteration takes it as it comes.

Each fraction p has y = θ·ln p + s·p, which gives p through Wright's ω. The number s is the shift,
in the fractions' units. A field's z is its fraction's y less the solvent's, times the field's
weight ∂p/∂u. So the resolvent has just one unknown however many fields there are: the solvent's y,
which makes the fractions add up.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

from parnch.expressions import Expression, apply, symbol
from parnch.expressions.quantities import Correction, Numbered
from parnch.expressions.roots import UNKNOWN, omega, root
from parnch.expressions.system import Fraction, Simplex
from parnch.expressions.tree import ZERO, Numbers, Operand, as_tree, clipped, combination
from parnch.planning.scalar_resolvent import ROUND_OFF, last_move

Trees = Sequence[Expression]


class SimplexResolvent:
    """z = F' + scale·metric·u for each of its fields. Lists have an entry for every field."""

    def __init__(self, simplex: Simplex, metric: Numbers, scale: Expression) -> None:
        self._simplex, self._metric, self._scale = simplex, metric, scale
        self._solutes = dict(zip(simplex.fields, simplex.solutes, strict=True))
        # Within a simplex, the metric is a multiple of the sum of ∇p·∇pᵀ over its fractions.
        first = simplex.fields[0]
        squares = sum(p.gradient[first] ** 2 for p in simplex.fractions)
        self._curvature = float(metric[first, first]) / squares
        self._s = scale * self._curvature

    def resolved(self, z: Trees) -> dict[int, tuple[Expression, Expression]]:
        """For each of its fields: v, and the force by which the degenerate ends hold that in."""
        simplex, solvent = self._simplex, self._simplex.solvent
        over_solvent = self._over_solvent(z)
        y = self._y_of_solvent(list(over_solvent.values())) if solvent else ZERO
        found = {}
        for i, p in self._solutes.items():
            amount = self._amount(p, over_solvent[i] + y)
            amount = clipped(amount, -math.inf, simplex.total if solvent else math.inf)
            reaction = _reaction(p, over_solvent[i] + y) - _reaction(solvent, y)
            found[i] = (amount - p.offset) / p.gradient[i], p.gradient[i] * reaction
        return found

    def only_logarithm(self, z: Trees) -> tuple[Fraction, Expression] | None:
        """The solvent and its θ·ln p, if all else that z holds is the solutes' reaction."""
        solvent = self._simplex.solvent
        if (
            not solvent
            or solvent.is_degenerate
            or not all(p.is_degenerate for p in self._simplex.solutes)
        ):
            return None
        y = self._y_of_solvent(list(self._over_solvent(z).values()))
        return solvent, y - self._s * self._amount(solvent, y)

    def z_of(self, u: Trees) -> dict[int, Expression]:
        """A fraction that is lost in a Fourier series' round-off counts as that round-off."""
        simplex = self._simplex
        z = {i: self._scale * combination(self._metric[i], u) for i in simplex.fields}
        for fraction in simplex.fractions:
            # Without a solvent, the fraction's size is that at which its curvature is typical.
            size = simplex.total if simplex.solvent else fraction.strength / self._curvature
            p = apply("maximum", fraction.amount(u), ROUND_OFF * size)
            for i in z:
                z[i] += fraction.gradient[i] * _strength(fraction) * apply("log", p)
        return z

    def with_means_corrected(self, v: Trees, solvent_number: int) -> dict[int, Expression]:
        """v, moved within its bounds by each `Correction`. A solute has its field's number."""
        simplex = self._simplex

        def correction(kind: Correction, number: int) -> Expression:
            return symbol(Numbered(kind, number))

        numbers = [*simplex.fields, solvent_number]
        amounts = [apply("maximum", each.amount(v), 0) for each in simplex.fractions]
        taken = [
            correction(Correction.TAKEN, i) * p for i, p in zip(numbers, amounts, strict=False)
        ]
        found = {}
        for (i, fraction), p, lost in zip(self._solutes.items(), amounts, taken, strict=False):
            p = p - lost + correction(Correction.ADDED, i)
            if simplex.solvent:
                gained = correction(Correction.GIVEN, i) * sum(taken, ZERO)
                p = apply("minimum", p + gained, simplex.total)
            found[i] = (p - fraction.offset) / fraction.gradient[i]
        return found

    def _over_solvent(self, z: Trees) -> dict[int, Expression]:
        """Each solute's y, less that of the solvent."""
        offset = self._simplex.solvent.offset if self._simplex.solvent else 0
        return {
            i: z[i] / p.gradient[i] + self._s * (p.offset - offset)
            for i, p in self._solutes.items()
        }

    def _y_of(self, fraction: Fraction, p: Operand) -> Expression:
        return _strength(fraction) * apply("log", p) + self._s * p

    def _amount(self, fraction: Fraction, y: Expression) -> Expression:
        """The inverse of `_y_of`."""
        if not (theta := _strength(fraction)):
            return apply("maximum", y / self._s, 0)
        return theta / self._s * omega(y / theta + apply("log", self._s / theta))

    def _y_of_solvent(self, over_solvent: Trees) -> Expression:
        """The sum of the fractions is convex in it, so Halley's method comes down from above."""
        simplex, s = self._simplex, self._s
        pairs = list(zip(simplex.fractions, [*over_solvent, ZERO], strict=True))
        excess, first_derivative, second_derivative = as_tree(-simplex.total), ZERO, ZERO
        for fraction, difference in pairs:
            p, theta = self._amount(fraction, difference + UNKNOWN), _strength(fraction)
            inverse = 1 / (theta + s * p)  # With it, dp/dy = p·inverse.
            excess += p
            first_derivative += p * inverse if theta else (p > 0) / s
            second_derivative += theta * (p * inverse) * inverse * inverse

        def where_each_is(p: float) -> list[Expression]:
            return [self._y_of(fraction, p) - difference for fraction, difference in pairs]

        least = partial(reduce, partial(apply, "minimum"))
        low, high = (least(where_each_is(simplex.total / each)) for each in (len(pairs) + 1, 1))
        # The upper bound is close in a phase that is nearly pure, and the mean in a mixed state.
        start = least([high, sum(where_each_is(simplex.total / len(pairs)), ZERO) / len(pairs)])
        # An obstacle makes a kink, and the method is then no longer of third order.
        least_strength = min(map(_strength, simplex.fractions))
        size, order = (least_strength, 3) if least_strength else (s * simplex.total, 2)
        slope = first_derivative - excess * second_derivative / (2 * first_derivative)
        return root(excess, slope, start, (low, high), size, last_move(order))


def _strength(fraction: Fraction) -> float:
    """The logarithm of a degenerate end is a diffusion, which leaves only an obstacle here."""
    return 0.0 if fraction.is_degenerate else fraction.strength


def _reaction(fraction: Fraction | None, y: Expression) -> Expression:
    return apply("minimum", y, 0) if fraction and fraction.is_degenerate else ZERO

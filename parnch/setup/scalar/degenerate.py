"""A mobility that vanishes where F' has a logarithm's pole, as 1 − u² does with Flory-Huggins.

Near such an end F'' ≈ θ/p, where p is the distance from it. F'' is then huge and M tiny, and only
their product is of ordinary size. So F' is split into the logarithms ±θ·ln p and a regular rest R'.
The flux of the logarithms is a plain diffusion, with the bounded coefficient D = Σ θ·M/p:

    ∇·(M∇μ) = ∇·(M∇(ε²𝓛u + R')) + ∇·(D∇u)

That is the form of Giacomin and Lebowitz (J. Stat. Phys. 87, 1997). An obstacle has θ = 0.
"""

import math
from typing import NamedTuple

import numpy as np

from parnch.expressions import Expression, apply, derivative, substitute
from parnch.expressions.quantities import TIME, U
from parnch.expressions.system import End
from parnch.expressions.tree import as_tree, clipped
from parnch.physics.phases import has_logarithm, typical_size
from parnch.setup.scalar.bulk import EDGE, BulkEnergy
from parnch.setup.scalar.mobility import OwnMobility

_CLOSE = 2.0**-34  # F'' and M are looked at within this share of the interval from an end.
_SAME = 1e-9  # Functions that agree to this share of their size are the same.
_SAMPLES = 17


class _StraightLine(NamedTuple):
    slope: float
    offset: float


class Logarithm(NamedTuple):
    """The term θ·ln p of F' at the lower end, or −θ·ln p at the upper one."""

    strength: Expression  # θ, which may depend on the place and the time
    shape: Expression  # ±ln p


class Degeneracy(NamedTuple):
    """The parts of that form. All are finite for any u, even beyond the bounds."""

    ends: tuple[End, End]
    mobility: Expression
    logarithms: list[Logarithm]
    regular_slope: Expression
    diffusivity: Expression
    largest_diffusivity: float
    stiffness: Expression
    """M·F'', which is all that a stabiliser has to hold."""

    @property
    def is_polynomial(self) -> bool:
        """Whether R' is free of logarithms, which cancel and so leave their round-off."""
        return not has_logarithm(self.regular_slope)


def degeneracy(
    own: OwnMobility, bulk: BulkEnergy, *, is_conserved: bool, has_faces: bool
) -> Degeneracy | None:
    """None unless the mobility vanishes at a bound."""
    if not (bulk.is_bounded and own.formula.names):
        return None
    size = typical_size(bulk.bounds, bulk.phases)
    strengths = [
        _strength(own, bulk, end, sign * size) for end, sign in zip(bulk.ends, (1, -1), strict=True)
    ]
    if has_faces:  # These can take a mobility that vanishes as steeply as a root.
        vanishes = (
            math.isfinite(end.bound) and not (end.is_pole or own.at(end.bound)) for end in bulk.ends
        )
        strengths = [
            as_tree(0) if each else usual for each, usual in zip(vanishes, strengths, strict=True)
        ]
    if all(each is None for each in strengths):
        return None
    low, high = (
        end._replace(is_degenerate=strength is not None)
        for end, strength in zip(bulk.ends, strengths, strict=True)
    )

    def held(margin: float) -> Expression:
        """u, kept so far inside each degenerate end."""
        return clipped(
            U,
            max(low.last, low.bound + margin) if low.is_degenerate else -math.inf,
            min(high.last, high.bound - margin) if high.is_degenerate else math.inf,
        )

    # R' and D are smooth, but their formulas cancel or divide by zero at the very end.
    v = held(EDGE * size / 2)
    regular, diffusivity, logarithms = bulk.slope, as_tree(0), []
    for end, sign, strength in zip((low, high), (1, -1), strengths, strict=True):
        if strength is not None and end.is_pole:
            distance = sign * (U - end.bound)
            shape = sign * apply("log", distance)
            if sign * end.bound < 0:  # This form keeps the digits of a tiny u.
                shape = sign * (apply("log1p", -U / end.bound) + math.log(abs(end.bound)))
            regular -= strength * shape
            diffusivity += strength * own.formula / distance
            logarithms.append(Logarithm(strength, substitute(shape, {U: held(0)})))
    # A straight line needs fewer transforms than the formula that it came from.
    if line := _as_line(regular, bulk, size * abs(bulk.least_curvature)):
        # A constant in μ drives no flux.
        regular = line.slope * U + (0 if is_conserved else line.offset)
    else:
        regular = substitute(regular, {U: v})
    # Beyond the bounds, D and M could turn negative.
    w = clipped(U, *bulk.bounds)
    if line := _as_line(diffusivity, bulk, 0):
        diffusivity = line.slope * w + line.offset
    else:
        diffusivity = substitute(diffusivity, {U: v})
    mobility = substitute(own.formula, {U: w})
    largest = max(float(np.max(bulk.sampled(diffusivity, u))) for u in _between_phases(bulk))
    stiffness = diffusivity + mobility * derivative(regular, U.value)
    return Degeneracy((low, high), mobility, logarithms, regular, diffusivity, largest, stiffness)


def _strength(own: OwnMobility, bulk: BulkEnergy, end: End, inwards: float) -> Expression | None:
    """θ at an end; None unless M vanishes there, and F' has a logarithm's pole or none."""
    if math.isinf(end.bound):
        return None
    near, far = end.bound + inwards * _CLOSE, end.bound + inwards * 2 * _CLOSE
    if not own.at(near) <= 1e3 * _CLOSE * own.largest:
        return None
    if not end.is_pole:
        return as_tree(0)
    first, second = (
        substitute(bulk.second_derivative, {U: u}) * abs(u - end.bound) for u in (near, far)
    )
    if not np.allclose(bulk.sampled(first, near), bulk.sampled(second, near), rtol=0.01, atol=0):
        return None
    strength = 2 * first - second  # This extrapolates p·F'' to p = 0.
    over_box = bulk.sampled(strength, near)
    if np.ptp(over_box) > _SAME * np.max(over_box):
        return strength
    return substitute(strength, {name: at for name, at in bulk.place.items() if name is not TIME})


def _between_phases(bulk: BulkEnergy) -> np.ndarray:
    return np.linspace(*bulk.phases, _SAMPLES)


def _as_line(tree: Expression, bulk: BulkEnergy, size: float) -> _StraightLine | None:
    """The straight line that a formula is between the bounds, if it is one.

    A part of the line that is lost beside the formula's own `size` is left out.
    """
    width = bulk.bounds[1] - bulk.bounds[0]
    if not tree.names <= {U.value} or math.isinf(width):
        return None
    u = bulk.bounds[0] + width * np.linspace(1 / 64, 63 / 64, 63)
    found = np.array([bulk.sampled(tree, each) for each in u])
    least = _SAME * max(size, np.abs(found).max())
    rise = found[-1] - found[0]
    slope = rise / (u[-1] - u[0]) if abs(rise) > least else 0.0
    offset = found[len(u) // 2] - slope * u[len(u) // 2]
    if not np.abs(offset + slope * u - found).max() <= 2 * least:
        return None
    return _StraightLine(float(slope), float(offset) if abs(offset) > least else 0.0)

"""The form in which physics hands an equation to the schemes: û' = −Lû + N(û, t), with L diagonal.

It is kept factored, as û' = −weight·(stiffness·û + term). Then the mean and every steady state are
kept exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from parnch.expressions.tree import Expression, as_tree, evaluate, symbol

STATE = symbol("state")  # û
K2 = symbol("k2")  # |k|²
TIME = symbol("t")
KAPPA, MOBILITY = symbol("kappa"), symbol("mobility")  # the fields of a `Split`, where it changes


class Split(NamedTuple):
    """The two numbers that decide how much of the equation is in L."""

    kappa: float
    mobility: float


@dataclass
class Stage:
    """Pointwise work, on modes or on points. It sees what `arrives`, and anything kept before."""

    arrives: Expression
    leaves: Expression = STATE
    odd: int | None = None  # see `Term.to_points`
    kept: dict[str, Expression] = field(default_factory=dict)
    energy: Expression | None = None
    maxima: tuple[Expression, ...] = ()  # on points: values whose largest is wanted


class Term:
    """Records a nonlinear term, as transforms with pointwise work between them.

    It starts in real space, where `u` is the solution. From there `to_modes` and `to_points` must
    alternate, and each pair of them costs a pair of FFTs. What one gives may be used at any later
    time in the same space, at the price of an array to keep it in.
    """

    def __init__(self) -> None:
        self.u = symbol("points 0")
        self.stages = [Stage(self.u)]  # on points, on modes, on points…
        self.means: set[str] = set()
        self.constants: dict[str, tuple[Term, str]] = {}

    def to_modes(self, points: Any) -> Expression:
        return self._cross(points, "modes", None)

    def to_points(self, modes: Any, odd: int | None = None) -> Expression:
        """If `odd` along an axis, k·û arrives as ∂u, and q then comes back as −FFT(∂q)/k."""
        return self._cross(modes, "points", odd)

    def keep(self, value: Expression) -> Expression:
        """Store a value now, so that its ingredients need not be kept."""
        stage = self.stages[-1]
        name = f"kept {len(self.stages)}.{len(stage.kept)}"
        stage.kept[name] = self._fresh(value)
        return symbol(name)

    def mean(self, modes: Expression) -> Expression:
        """The mean of what `to_modes` gave, as a number for later stages."""
        self.means.add(modes.value)
        return symbol(f"mean of {modes.value}")

    def constant(self, other: Term, kept: Expression) -> Expression:
        """The points that another term keeps last, for u = 1. They are worked out once."""
        name = f"constant {len(self.constants)}"
        self.constants[name] = other, kept.value
        return symbol(name)

    def add_energy(self, density: Expression) -> None:
        """A part of the energy that is summed over the points, now that they are at hand."""
        self.stages[-1].energy = self._fresh(density)

    def watch(self, *values: Expression) -> None:
        """Have the largest of each of these found, over the points of the solution."""
        self.stages[0].maxima = values

    def finish(self, modes: Any) -> Term:
        """Say what the term's value is."""
        self.stages[-1].leaves = self._fresh(modes)
        return self

    def _fresh(self, value: Any) -> Expression:
        """What the present stage keeps is not in memory yet, so it stands there for its formula."""
        tree, kept = as_tree(value), self.stages[-1].kept
        return as_tree(evaluate(tree, {name: kept.get(name, symbol(name)) for name in tree.names}))

    def _cross(self, value: Any, space: str, odd: int | None) -> Expression:
        assert not self.stages[-1].arrives.value.startswith(space), "it is in that space already"
        self.stages[-1].leaves, self.stages[-1].odd = self._fresh(value), odd
        self.stages.append(Stage(symbol(f"{space} {len(self.stages)}")))
        return self.stages[-1].arrives


class Noise(NamedTuple):
    """White noise that makes exp(−E/temperature) the stationary density."""

    temperature: float
    seed: int


@dataclass(frozen=True)
class Semilinear:
    """Beside û, |k|² and t, its expressions may name `tables` over the modes, and `profiles`.

    A profile is (axis, values): a function of the number of a mode, or of a point, along one axis.
    The energy is what the term sums, plus half the quadratic form of the table "symbol".
    """

    weight: Expression
    stiffness: Expression
    term: Term
    split: Split
    """As the wells call for, or the user. If the term watches F'' and M, it is only a default."""
    tables: dict[str, Any]
    profiles: dict[str, tuple[int, Any]]
    is_gradient_flow: bool
    """Whether the energy never rises. Only then may a rise be taken for a fault."""
    is_driven: bool
    """Whether something beside the energy and the noise moves u."""
    mean_relaxes: bool
    """Whether μ and the noise move the mean. Otherwise only a source does."""
    forcing: list[tuple[Expression, float]]
    """The formulas that hold t, in u, x, y and z, each with the most that 1 of it adds to u_t."""
    noise: Noise | None
    size: float
    """A typical |u|."""
    rounding_level: float
    """The term has the round-off of a u of this size, however small u itself is."""
    curvature: float
    """A typical second derivative of the energy density."""
    mobility_contrast: float
    """The largest mobility between the phases over the least."""
    stabilising: str
    """What a user can do about an instability, beside taking shorter steps."""

    @property
    def follows_field(self) -> bool:
        """Whether the split is to change with the field, as the symbols KAPPA and MOBILITY."""
        return bool(self.term.stages[0].maxima)

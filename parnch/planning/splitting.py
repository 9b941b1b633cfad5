"""Splitting an equation into a diagonal linear part and a nonlinear term:

    û' = −weight·(stiffness·û + term)

For the plain Cahn-Hilliard equation this is Zhang and Wang's (2.13), with weight = M|k|²,
stiffness = ε²λ + κ, and term = FFT(F'(u) − κu). Any other model only adds to the term. A scheme
that keeps this factored form keeps the mean and every steady state exactly.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parnch.expressions import Expression, Name, derivative, substitute, symbol, where
from parnch.expressions.equation import Equation
from parnch.expressions.operators import Operator, explicit, mean
from parnch.expressions.quantities import (
    K2,
    KAPPA,
    LINEAR_MOBILITY,
    MU,
    SLOPE,
    STATE,
    M,
    Nyquist,
    U,
    kind_of,
)
from parnch.expressions.tree import Numbers, apply, as_tree, evaluate, in_order
from parnch.planning.basis import ONE_FIELD, Basis
from parnch.planning.plan import EnergyDensity, Output, Plan
from parnch.planning.scheduling import schedule
from parnch.planning.transforms import ZERO, Transforms


class Split(NamedTuple):
    """The two numbers that decide how much of the equation is in the linear part."""

    kappa: float
    mobility: float


@dataclass(frozen=True)
class LinearPart:
    """That of one component of the state. A single field is its own only component."""

    weight: Expression
    stiffness: Expression
    flow_symbol: Expression
    """What multiplies −Mμ̂ in û' if M is uniform, as a function of |k|²."""
    usual: Split
    """The split that the wells call for, or the user."""

    @cached_property
    def mean_relaxes(self) -> bool:
        """Whether μ and the noise move the mean. Otherwise only a source does."""
        return _moves_mean(self.flow_symbol)

    def flow_at(self, k2: ArrayLike) -> Numbers:
        """The flow's symbol at some |k|²."""
        return np.broadcast_to(evaluate(self.flow_symbol, {K2.value: k2}), np.shape(k2))

    def usual_weight(self, k2: float) -> float:
        """That of a mode, with the usual mobility."""
        return self.usual.mobility * float(self.flow_at(k2))

    def at(self, k2: float, split: Split) -> tuple[float, float]:
        """The weight of a mode below Nyquist's, and its stiffness without the kernel's part."""
        given = {K2.value: k2, KAPPA.value: split.kappa, LINEAR_MOBILITY.value: split.mobility}
        names = self.weight.names | self.stiffness.names
        values = {name: given.get(kind_of(name), 0.0) for name in names}
        return float(evaluate(self.weight, values)), float(evaluate(self.stiffness, values))


@dataclass(frozen=True)
class SplitEquation:
    """Equations in the factored form above, and the plan that works out their terms."""

    plan: Plan
    parts: tuple[LinearPart, ...]
    basis: Basis = field(default=ONE_FIELD, kw_only=True)
    quadratic_form: Expression | None = field(default=None, kw_only=True)
    """For coupled fields, twice a mode's part in the energy, as a formula in their state."""


def split_equation(
    equation: Equation,
    usual: Split,
    walls: tuple[bool, ...],
    watched: Mapping[Name, Expression] | None = None,
    *,
    in_plane: bool = False,
) -> SplitEquation:
    """The `usual` κ and mobility go into the linear part, as numbers.

    If something is `watched`, its largest value over the points is found too. κ and a variable
    mobility's part then stay symbols, so that step control can let them follow the field.
    `in_plane` says whether the engine has transforms of the parity `plan.IN_PLANE`.
    """
    transforms, is_variable = Transforms(walls, in_plane=in_plane), bool(equation.mobility.names)
    kappa = KAPPA if watched else as_tree(usual.kappa)
    mobility = LINEAR_MOBILITY if watched and is_variable else as_tree(usual.mobility)
    if equation.restoring:
        # Even a multiple of u goes through the points. Round-off gives û a part that no real field
        # has, and a negative F'' would make that grow unseen, with nothing to saturate it.
        slope = explicit(equation.restoring.slope)
        equation = replace(equation, mu=substitute(equation.mu, {SLOPE: slope}))
    weight, stiffness, term, flow_symbol = factored(
        equation, transforms, kappa, mobility, usual.mobility
    )
    plan = schedule(
        transforms,
        at_points=summary({Output.FIELD: U}, equation.energy_densities, transforms, watched),
        at_modes={Output.WEIGHT: weight, Output.STIFFNESS: stiffness, Output.TERM: term},
    )
    return SplitEquation(plan, (LinearPart(weight, stiffness, flow_symbol, usual),))


def summary(
    fields: Mapping[Name, Expression],
    densities: Iterable[Expression],
    transforms: Transforms,
    watched: Mapping[Name, Expression] | None = None,
) -> dict[Name, Expression]:
    """The results at the points that give the fields' ranges, their energy, and what is watched."""
    results = dict(fields)
    densities = (each for each in densities if each is not ZERO)
    results |= {EnergyDensity(i): each for i, each in enumerate(densities)}
    results.update((watched or {}).items())
    return {name: transforms.points(tree) for name, tree in results.items()}


def factored(
    equation: Equation,
    transforms: Transforms,
    kappa: Expression,
    mobility: Expression,
    usual_mobility: float,
) -> tuple[Expression, Expression, Expression, Expression]:
    """The weight, the stiffness, the term and the flow's symbol, for a κ and a linear mobility."""
    walls = transforms.walls
    flow, source = _flow_and_source(equation.rate)
    flow_symbol = _symbol_of(flow, walls)

    # What linear operators make of u is implicit, and so is κu. The rest of μ is explicit.
    linear, nonlinear = transforms.terms(equation.mu)
    stiffness = derivative(linear, STATE.value) + kappa
    term = substitute(linear, {STATE: 0}) + transforms.modes(nonlinear - kappa * U)
    transforms.mu[MU] = stiffness * STATE + term

    # The weight is the mobility in the linear part times this symbol.
    relative_weight = flow_symbol
    if mobility.names:
        relative_weight += (usual_mobility / mobility - 1) * _nyquist_part(flow_symbol, len(walls))
    weight, inverse = mobility * relative_weight, where(flow_symbol > 0, 1 / relative_weight, 0)

    source_modes = transforms.modes(substitute(source, {M: equation.mobility}))
    term -= source_modes * (inverse / mobility)
    weight, stiffness, term = with_source_in_mean(
        weight, stiffness, term, flow_symbol, source_modes
    )
    if equation.mobility.names:
        term -= transforms.modes(_excess(flow, equation.mobility / mobility)) * inverse
    return weight, stiffness, term, flow_symbol


def with_source_in_mean(
    weight: Expression,
    stiffness: Expression,
    term: Expression,
    flow_symbol: Expression,
    source: Expression,
) -> tuple[Expression, Expression, Expression]:
    """Where the flow leaves the mean alone, the whole equation of that is û' = source."""
    if source is ZERO or _moves_mean(flow_symbol):
        return weight, stiffness, term
    flows = flow_symbol > 0
    return where(flows, weight, 1), where(flows, stiffness, 0), where(flows, term, -source)


def _symbol_of(flow: Expression, walls: tuple[bool, ...]) -> Expression:
    """What multiplies −Mμ̂ in a flow's coefficients, if M is uniform."""
    once, twice = (Transforms(walls).modes(substitute(flow, {M: m})) for m in (1, 2))
    sample = {K2.value: 3.0, MU.value: 1.0}
    is_diagonal = MU.value in once.names and once.names <= sample.keys()
    if not is_diagonal or evaluate(twice, sample) != 2 * evaluate(once, sample):
        raise ValueError("the rate needs a flow that is linear in MU and proportional to M.")
    return -derivative(once, MU.value)


def _moves_mean(flow_symbol: Expression) -> bool:
    return bool(evaluate(flow_symbol, {K2.value: 0.0}))


def _flow_and_source(rate: Expression) -> tuple[Expression, Expression]:
    """The terms of a sum that make up the flow, and the others. See `Equation`."""
    if not rate.names >= {M.value, MU.value}:
        return ZERO, rate
    if rate.operation not in ("add", "subtract"):
        holds_variables = any(isinstance(name, str) for name in rate.names)
        return (ZERO, rate) if holds_variables else (rate, ZERO)
    flows, sources = zip(*map(_flow_and_source, rate.operands), strict=True)
    return apply(rate.operation, *flows), apply(rate.operation, *sources)


def _excess(flow: Expression, ratio: Expression) -> Expression:
    """The flow with the mobility `ratio`, less the flow with the mobility 1.

    The flow is proportional to M, so this is the flow with ratio − 1. Only where M weights a mean
    does it stay whole.
    """
    means = {
        node: mean(node.operands[1], substitute(node.operands[2], {M: ratio}))
        for node in in_order([flow])
        if node.operation == Operator.MEAN
    }
    return substitute(flow, means | {M: ratio - 1})


def _nyquist_part(flow_symbol: Expression, dimension: int) -> Expression:
    """The part of a flow's symbol that no flux on the grid can give.

    A Nyquist mode has no first derivative, so the term cannot make up for the mobility that the
    linear part leaves out. It keeps the usual one, or the equation would change with the split.
    """
    nyquist = sum(symbol(Nyquist(axis)) for axis in range(dimension))
    return derivative(flow_symbol, K2.value) * nyquist

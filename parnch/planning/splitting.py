"""Splitting the equation of each component into a diagonal linear part and a nonlinear term:

    û' = −weight·(stiffness·û + term)

For the plain Cahn-Hilliard equation this is Zhang and Wang's (2.13), with weight = M|k|²,
stiffness = ε²λ + κ, and term = FFT(F'(u) − κu). Any other model only adds to the term. A scheme
that keeps this factored form keeps the mean and every steady state exactly.

In the components of `basis` the mobility M̄ is diagonal, and so are the gradient terms if the
fields share one kernel. What is left off the diagonal goes into the term. The stiffness then has a
bound on it added, and the term has that taken away again. So the linear part is never less than the
true one, and steps of any length stay stable however strong the coupling is.

A mobility may have a pace, which is a factor that depends on the time. The weight then has a number
near that, which the scheme sets, and the term makes up for the difference.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parnch.expressions import Expression, Name, derivative, substitute, symbol, where
from parnch.expressions.masking import in_domain, only_in_domain
from parnch.expressions.matrices import off_diagonal_bound
from parnch.expressions.operators import (
    Face,
    Nonlocal,
    VectorField,
    across,
    balance,
    div,
    div_on_faces,
    holds_derivative,
    is_uniform,
    mean,
    uniform_gradient,
)
from parnch.expressions.quantities import (
    K2,
    KAPPA,
    LEVEL,
    LINEAR_MOBILITY,
    MU,
    NOW,
    PACE,
    STATE,
    TIME,
    MobilityEntry,
    Numbered,
    Nyquist,
    Wavenumber,
    each_of,
    kind_of,
    numbered,
)
from parnch.expressions.system import Matrix, Quadratic, System, dynamics_of, with_mobility
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import (
    ONE,
    ZERO,
    Numbers,
    as_tree,
    evaluate,
    evaluate_all,
    in_order,
    largest_of,
    times,
)
from parnch.planning.basis import Basis, Split
from parnch.planning.plan import EnergyDensity, Plan, Result
from parnch.planning.transforms import Transforms

if TYPE_CHECKING:
    from parnch.planning.damping import Damping
    from parnch.planning.fluctuations import Fluctuations

Trees = Sequence[Expression]


@dataclass(frozen=True)
class LinearPart:
    """That of one component."""

    weight: Expression
    stiffness: Expression
    of_kernels: Expression
    """What the kernels add to the stiffness."""
    dynamics: Expression
    """What multiplies −Mμ̂ in û' if M is uniform, as a function of |k|²."""
    usual: Split
    """The split that the wells call for, or the user."""
    pace: Expression
    """That of the mobility, as a function of the time,"""
    pace_taken: Expression
    """and what the weight has in its place. Without a pace, both are 1."""
    damping: Expression
    """The rate at which terms with operators damp; see `parnch.planning.damping`."""

    @cached_property
    def mean_relaxes(self) -> bool:
        """Whether μ and the noise move the mean. Otherwise only a source does."""
        return moves_mean(self.dynamics)

    def dynamics_at(self, k2: ArrayLike) -> Numbers:
        return np.broadcast_to(evaluate(self.dynamics, {K2.value: k2}), np.shape(k2))

    def usual_weight(self, k2: float) -> float:
        """That of a mode, with the usual mobility."""
        return self.usual.mobility * float(self.dynamics_at(k2))

    def at(self, k2: float, split: Split, levels: Mapping[Name, float]) -> list[float]:
        """A mode's weight, its stiffness without the kernels' part, and its damping.

        It is a mode along x, below Nyquist's. `levels` are the values of each PACE and LEVEL.
        """
        given = {K2.value: k2, KAPPA.value: split.kappa, LINEAR_MOBILITY.value: split.mobility}
        given[Wavenumber(0)] = k2**0.5
        trees = self.weight, self.stiffness, self.damping
        names = set[Name]().union(*(each.names for each in trees))
        values = {name: levels.get(name, given.get(kind_of(name), 0.0)) for name in names}
        return list(map(float, evaluate_all(trees, values)))


@dataclass(frozen=True)
class SplitEquation:
    """Equations in the factored form above, and the plan that works out their terms."""

    plan: Plan
    parts: tuple[LinearPart, ...]
    basis: Basis
    quadratics: tuple[Quadratic, ...]
    """Those of the system."""
    fields: tuple[Expression, ...]
    """Each field at the points, as a formula in the scheme's own variables."""
    filters: Mapping[int, Expression]
    """Those of the components whose noise is drawn at the points; see `fluctuations`."""
    immobile: frozenset[int]
    """The components that only their sources move."""

    @property
    def shaken_by_modes(self) -> set[int]:
        """The components whose noise, if there is any, is drawn for each mode."""
        return set(range(len(self.parts))) - self.filters.keys() - self.immobile

    @cached_property
    def levels(self) -> list[Name]:
        """The names of each LEVEL, in the order of the plan's results."""
        results = (name for each in self.plan.passes for name in each.results)
        count = sum(kind_of(name) is Result.LEVEL for name in results)
        return [each.value for each in each_of(LEVEL, count)]

    @cached_property
    def paces(self) -> dict[Name, Expression]:
        """The name of each PACE, with the function of the time that it stands for."""
        return {each.pace_taken.value: each.pace for each in self.parts if each.pace is not ONE}

    @property
    def quadratic_form(self) -> Expression:
        """ŵ·Kŵ, for the matrix K that the kernels add up to. It is twice a mode's energy."""
        form, state = ZERO, each_of(STATE, len(self.parts))
        for kernel, gradients in self.quadratics:
            matrix = self.basis.congruent(gradients)
            rows = times(np.triu(matrix) + np.triu(matrix, 1), state)
            products = (w * row for w, row in zip(state, rows, strict=True))
            form += kernel * sum(products, ZERO)
        return form

    @cached_property
    def has_plain_form(self) -> bool:
        """Whether K is just the first kernel's symbol, so that other loops can sum the form."""
        return [each.matrix.tolist() for each in self.quadratics] == [[[1.0]]]

    @property
    def rereads_state(self) -> bool:
        """Whether a loop beside a component's own update may read the state that is in flight."""
        return len(self.parts) > 1 or len(self.plan.passes) > 3


class FactoredRate(NamedTuple):
    """A component's equation, ŵ' = −weight·(stiffness·ŵ + term)."""

    weight: Expression
    stiffness: Expression
    term: Expression


class Splitter:
    """Writes a system's equations in that form.

    `fields` are the formulas of the fields at the points, and `state` are those of the components
    over the modes. The mobility in the linear part stays a symbol for the components that `follow`.
    """

    def __init__(
        self,
        system: System,
        basis: Basis,
        transforms: Transforms,
        fields: Trees,
        state: Trees,
        follow: Iterable[int] = (),
    ) -> None:
        self._system, self._basis, self._transforms = system, basis, transforms
        self._fields, self._state = fields, state
        self._followed = {a: numbered(LINEAR_MOBILITY, a) for a in follow}
        self._rates = list(map(dynamics_of, system.rates))
        self.dynamics = [
            _symbol_of(dynamics, i, transforms.walls) for i, (dynamics, _) in enumerate(self._rates)
        ]
        """`LinearPart.dynamics` of each component. A basis mixes only fields that have the same."""
        self.of_kernels, self._kernel_terms = self._kernel_parts()
        self.paces_taken = [
            ONE if pace is ONE else numbered(PACE, block[0])
            for pace, block in zip(system.paces, basis.blocks, strict=True)
        ]
        self.immobile = frozenset(
            a
            for a, row in enumerate(basis.inverse)
            if all(map(system.is_immobile, row.nonzero()[0]))
        )
        self.filters: dict[int, Expression] = {}
        self._fluctuations: dict[int, Fluctuations] = {}

    def linear_part(
        self, a: int, weight: Expression, stiffness: Expression, usual: Split, damping: Damping
    ) -> LinearPart:
        taken = self.paces_taken[a]
        rate = weight * damping.of_forces[a] + damping.of_sources[a]
        own = self.of_kernels[a], self.dynamics[a], usual, self._system.paces[a], taken, rate
        return LinearPart(weight, stiffness, *own)

    def factored(self, stiffnesses: Trees, terms: Trees, dampings: Trees) -> list[FactoredRate]:
        """Without the kernels' terms, each component's μ̂ is stiffness·ŵ + term.

        The linear part also gets some rates of damping, which the term makes up for.
        """
        basis, transforms, count = self._basis, self._transforms, len(self._state)
        stiffnesses = [a + b for a, b in zip(self.of_kernels, stiffnesses, strict=True)]
        terms = [a + b for a, b in zip(self._kernel_terms, terms, strict=True)]
        mu = [s * w + term for s, w, term in zip(stiffnesses, self._state, terms, strict=True)]
        transforms.define_mu(dict(zip(each_of(MU, count), times(basis.inverse.T, mu), strict=True)))
        if self._system.agitation:
            dampings = self._with_filters(stiffnesses, dampings)

        excesses, sources = (
            list(map(transforms.modes, self._system.with_fields(each, self._fields)))
            for each in zip(*map(self._beyond_linear_part, range(count)), strict=True)
        )
        own = np.diagonal(self._system.linear_mobility)
        excesses = times(basis.inverse * (own / basis.mobilities[:, None]), excesses)
        parts = stiffnesses, terms, excesses, times(basis.inverse, sources), dampings
        return [self._factored(a, *each) for a, each in enumerate(zip(*parts, strict=True))]

    def diffused(self) -> list[Expression]:
        """What the Laplacians of the system's diffusions add to each component's term."""
        of_fields = [ZERO] * len(self._state)
        for i, diffusion in enumerate(self._system.diffusions):
            for term, factor in terms_of(diffusion, is_uniform, holds_derivative).items():
                if _is_laplacian(term):
                    of_fields[i] += factor * term.operands[1]
        own = times(self._basis.inverse, self._system.with_fields(of_fields, self._fields))
        return [
            each / self._followed.get(a, float(self._basis.mobilities[a]))
            for a, each in enumerate(own)
        ]

    def _mobility_and_shape(self, a: int) -> tuple[Expression, Expression]:
        """The two factors of the weight."""
        dynamics, usual = self.dynamics[a], float(self._basis.mobilities[a])
        mobility, shape = self._followed.get(a, as_tree(usual)), dynamics
        if a in self._followed:
            shape += (usual / mobility - 1) * _nyquist_part(dynamics, len(self._transforms.walls))
        return self.paces_taken[a] * mobility, shape

    def _pace(self, i: int) -> Expression:
        """That of a field, or of the component with its number, as a factor for the modes."""
        if i in self.immobile and self._basis.blocks[i] == (i,):
            return ZERO
        return substitute(self._system.paces[i], {TIME: NOW})

    def _with_filters(self, stiffnesses: Trees, dampings: Trees) -> list[Expression]:
        """The dampings with which the components of each block with noise have one linear part."""
        from parnch.planning.fluctuations import Fluctuations, filter_for

        assert self._system.agitation
        found = list(dampings)
        for block in self._system.agitation.blocks:
            own = {a: math.prod(self._mobility_and_shape(a), start=stiffnesses[a]) for a in block}
            common = largest_of(own[a] + dampings[a] for a in block)
            noise = Fluctuations(self._system, block, h := filter_for(common), self._transforms)
            for a in block:
                self.filters[a], self._fluctuations[a] = h, noise
                found[a] = common - own[a] if block[1:] else dampings[a]
        return found

    def _factored(
        self,
        a: int,
        stiffness: Expression,
        term: Expression,
        excess: Expression,
        source: Expression,
        damping: Expression,
    ) -> FactoredRate:
        dynamics, (mobility, shape) = self.dynamics[a], self._mobility_and_shape(a)
        share = self._pace(a) / self.paces_taken[a]
        term = share * term + (share - 1) * stiffness * self._state[a]
        moves = dynamics > 0
        inverse = where(moves, 1 / shape, 0)
        weight, term = mobility * shape, term - source * (inverse / mobility)
        if source is not ZERO and not moves_mean(dynamics):
            # Where μ leaves the mean alone, the whole equation of that is û' = source.
            weight, stiffness = where(moves, weight, 1), where(moves, stiffness, 0)
            term = where(moves, term, -source)
        extra = as_stiffness(damping, weight)
        # The excess arrives last, so all that comes before it can wait in one array.
        return FactoredRate(
            weight, stiffness + extra, term - extra * self._state[a] - excess * inverse
        )

    def _beyond_linear_part(self, i: int) -> tuple[Expression, Expression]:
        """The rest of a field's rate: what has no mean, in units of M̄ᵢᵢ; and the source."""
        system, others, pace, taken = (
            self._system,
            self._rates[i][1],
            self._pace(i),
            self.paces_taken[i],
        )
        unit = self._followed.get(i, as_tree(float(system.linear_mobility[i, i])))
        excess = self._beyond_linear_mobility(i, unit)
        for term, factor in terms_of(system.diffusions[i], is_uniform, holds_derivative).items():
            excess += factor / unit * term
        excess = pace / taken * excess
        if i in self._fluctuations:
            excess = self._fluctuations[i].with_noise(i, excess, pace, taken * unit)

        if system.flow:
            excess += system.flow.advections[i] / (taken * unit)

        others, source = with_mobility(others, system.mobility, pace), ZERO
        for term, factor in terms_of(others, is_uniform, holds_derivative).items():
            if _has_no_mean(term):
                excess += factor / (taken * unit) * term
            else:
                source += factor * term
        return _with_one_divergence(excess), source

    def _beyond_linear_mobility(self, i: int, unit: Expression) -> Expression:
        """The dynamics are proportional to M, so with M they exceed those with M̄ by those with
        M − M̄. Only where M weights a mean does it stay whole."""
        dynamics, system = self._rates[i][0], self._system
        own = float(system.linear_mobility[i, i])
        if system.on_faces and dynamics.operation == Nonlocal.DIVERGENCE:
            return self._beyond_on_faces(i, unit, system.on_faces)
        ratios, excesses = {}, {}
        for j, (entry, linear) in enumerate(
            zip(system.mobility[i], system.linear_mobility[i].tolist(), strict=True)
        ):
            ratios[name := symbol(MobilityEntry(i, j))] = entry / unit
            excesses[name] = entry / unit - linear / own
        means = {
            node: mean(node.operands[1], substitute(node.operands[2], ratios))
            for node in in_order([dynamics])
            if node.operation == Nonlocal.MEAN
        }
        is_linear = all(each is ZERO for each in excesses.values())
        return ZERO if is_linear else substitute(dynamics, means | excesses)

    def _beyond_on_faces(
        self, i: int, unit: Expression, faces: Mapping[Face, Matrix]
    ) -> Expression:
        """The same for ∇·(M∇μ) in finite volumes."""
        linear = self._system.linear_mobility[i] / self._system.linear_mobility[i, i]
        gains = dict.fromkeys(faces, ZERO)
        for face, mobility in faces.items():
            for j, mu in enumerate(each_of(MU, len(linear))):
                gains[face] += (mobility[i][j] / unit - float(linear[j])) * across(mu, face)
        return div_on_faces(gains)

    def _kernel_parts(self) -> tuple[list[Expression], list[Expression]]:
        """What the kernels add to each component's stiffness, and to its term."""
        basis, state = self._basis, self._state
        stiffnesses, terms = [ZERO] * len(state), [ZERO] * len(state)
        for kernel, gradients in self._system.quadratics:
            matrix = basis.congruent(gradients)
            others = times(matrix - np.diag(np.diagonal(matrix)), state)
            for a, size in enumerate(off_diagonal_bound(matrix, basis.curvatures).tolist()):
                bound = size * abs(kernel)
                stiffnesses[a] += float(matrix[a, a]) * kernel + bound
                terms[a] += kernel * others[a] - bound * state[a]
        return stiffnesses, terms


def summary(
    system: System,
    fields: Trees,
    densities: Iterable[Expression],
    transforms: Transforms,
    watched: Mapping[Name, Expression] = {},
) -> dict[Name, Expression]:
    """The results at the points that give the ranges, the energy, and what is watched.

    Each field has a range, and then each solvent that several of them share.
    """
    solvents = [each.solvent for each in system.simplices if each.solvent and each.is_shared]
    results = numbered_results(Result.FIELD, [*fields, *(each.amount(fields) for each in solvents)])
    densities = system.with_fields([each for each in densities if each is not ZERO], fields)
    results |= {EnergyDensity(i): each for i, each in enumerate(densities)}
    results |= watched
    for name, tree in results.items() if system.mask else ():
        if isinstance(name, Numbered):
            results[name] = in_domain(tree) if name.kind is Result.AVERAGE else only_in_domain(tree)
    return {name: transforms.points(tree) for name, tree in results.items()}


def as_stiffness(rate: Expression, weight: Expression) -> Expression:
    """That which damps at this rate."""
    return where(weight > 0, rate / weight, 0)


def numbered_results(kind: Result, trees: Iterable[Expression]) -> dict[Name, Expression]:
    return {Numbered(kind, number): tree for number, tree in enumerate(trees)}


def moves_mean(dynamics: Expression) -> bool:
    return bool(evaluate(dynamics, {K2.value: 0.0}))


def _symbol_of(dynamics: Expression, i: int, walls: tuple[bool, ...]) -> Expression:
    """What multiplies −Mᵢᵢμ̂ᵢ in the coefficients of a field's dynamics, if M is uniform."""
    entries = {symbol(name): 0 for name in dynamics.names if isinstance(name, MobilityEntry)}
    transforms = Transforms(walls)
    transforms.define_mu({numbered(MU, i): MU})
    own = symbol(MobilityEntry(i, i))
    once, twice = (transforms.modes(substitute(dynamics, entries | {own: m})) for m in (1, 2))
    sample = {K2.value: 3.0, MU.value: 1.0}
    is_diagonal = MU.value in once.names and once.names <= sample.keys()
    if not is_diagonal or evaluate(twice, sample) != 2 * evaluate(once, sample):
        raise ValueError("the rate needs dynamics that are linear in MU and proportional to M.")
    return -derivative(once, MU.value)


def _is_laplacian(term: Expression) -> bool:
    return term.operation == Nonlocal.DIAGONAL and term.operands[0] is -K2


def _has_no_mean(term: Expression) -> bool:
    return _is_laplacian(term) or term.operation in (Nonlocal.DIVERGENCE, Nonlocal.BALANCE)


def _with_one_divergence(tree: Expression) -> Expression:
    """The fluxes of all its divergences added up, so that they share their transforms."""
    rest, fluxes, gains = ZERO, [], ZERO
    for term, factor in terms_of(tree, is_uniform, holds_derivative).items():
        if term.operation == Nonlocal.DIVERGENCE and not uniform_gradient(term.operands[1:]):
            fluxes.append(factor * VectorField(term.operands[1:]))
        elif term.operation == Nonlocal.BALANCE:
            gains += factor * term.operands[1]
        else:
            rest += factor * term
    if not fluxes and gains is ZERO:
        return tree
    return rest + balance(gains) + (div(sum(fluxes[1:], fluxes[0])) if fluxes else ZERO)


def _nyquist_part(dynamics: Expression, dimension: int) -> Expression:
    """The part of the dynamics' symbol that no flux on the grid can give.

    A Nyquist mode has no first derivative, so the term cannot make up for the mobility that the
    linear part leaves out. It keeps the usual one, or the equation would change with the split.
    """
    nyquist = sum(symbol(Nyquist(axis)) for axis in range(dimension))
    return derivative(dynamics, K2.value) * nyquist

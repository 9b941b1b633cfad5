"""Which term of the equation holds back adaptive steps that crawl."""

from typing import NamedTuple

import numpy as np

from parnch.advice.stability import explicit_operators
from parnch.execution.ranges import overall, ranges_of
from parnch.expressions import Expression, evaluate
from parnch.expressions.linearisation import response
from parnch.expressions.operators import holds_operator
from parnch.expressions.quantities import COORDINATES, TIME
from parnch.expressions.system import dynamics_of
from parnch.expressions.tree import Numbers, as_tree
from parnch.planning.reactions import source_jacobian
from parnch.setup.normal_form import NormalForm
from parnch.setup.setup import Setup
from parnch.stepping.control.base import Control

_SAMPLES = 512
_STIFF = 0.3  # An explicit step feels a reaction whose rate is this share of the step's inverse.
_NOISY = 0.03  # Round-off of this share of the tolerance keeps the iteration from its end.
_UNEVEN = 30  # A rate or a mobility that varies by such a factor slows the iteration.


class Hindrance(NamedTuple):
    """A term that holds the steps back."""

    name: str  # This is a noun phrase.
    holds_any_scheme: bool = False


class Hindrances:
    """Those of the present state. Making this is collective."""

    def __init__(self, setup: Setup, normal: NormalForm, control: Control) -> None:
        self._setup, self._case, self._system = setup, setup.case, normal.system
        self._equation, self._step = control.stepper.equation, control.clock.proposal
        stepper, grid = control.stepper, setup.case.grid
        self._stepper, self._round_off = stepper, stepper.round_off
        stepper.observe()
        ranges = overall(ranges_of(stepper.summary.tolist()), stepper.layout.comm)
        ends = dict(zip(self._case.names, ranges, strict=False))
        for axis, coordinate in enumerate(COORDINATES[: grid.dimension]):
            ends[str(coordinate.value)] = grid.coordinates(axis)[0], grid.coordinates(axis)[-1]
        # A quarter of the samples lie on the ends, where the extremes mostly are.
        shares = np.random.default_rng(0).uniform(-1 / 6, 7 / 6, (len(ends), _SAMPLES)).clip(0, 1)
        self._samples = {
            name: low + (high - low) * share
            for (name, (low, high)), share in zip(ends.items(), shares, strict=True)
        }
        self._samples[str(TIME.value)] = np.array(control.clock.time)

    def evident(self) -> Hindrance | None:
        """One whose rate is seen to be that of the steps."""
        if transport := self._transport():
            return Hindrance(transport, holds_any_scheme=True)
        return Hindrance(reaction) if (reaction := self._reaction()) else None

    def likeliest(self) -> Hindrance:
        return self.evident() or Hindrance(
            self._flow() or self._operators() or self._mobility() or self._potential()
        )

    def _transport(self) -> str | None:
        """A derivative of an odd order, which moves the shortest wave faster than that decays."""
        k2, system = self._case.grid.largest_k2, self._system
        for i in sorted(self._setup.problem.with_operators):
            answers = response(dynamics_of(system.rates[i])[1], system.fields[i])
            weight, stiffness = self._stepper.linear_part(i, k2)
            damping = weight * (stiffness + self._equation.scales[i].symbols[1])
            for each in (each for each in answers if each.order % 2 and each.is_differential):
                rate = np.abs(self._sampled(answers[each])).max() * k2 ** (each.order / 2)
                if rate > _STIFF * max(1 / self._step, damping):
                    return (
                        f"{self._case.key(i, 'source')}, whose derivative of order {each.order} "
                        f"moves the shortest wave at the rate {rate:.3g}"
                    )
        return None

    def _reaction(self) -> str | None:
        """The implicit scheme minds one only if its rate varies, or if its round-off shows."""
        sources = source_jacobian(self._system)
        rates = [
            np.abs(self._sampled(sources.varying.get((i, i), as_tree(constant))))
            for i, constant in enumerate(np.diagonal(sources.constant).tolist())
        ]
        least, most = self._step * np.array([(each.min(), each.max()) for each in rates]).T
        # Each way to hold the steps back has a figure for every field, which counts from 1 on.
        ways = {"": most / _STIFF}
        if self._setup.scheme.is_implicit:
            noise = self._round_off * most / (self._case.time.tolerance or 1)
            ways = {
                " in places, and far more slowly in others": ways[""] / (_UNEVEN * (1 + least)),
                f", too fast for solver.precision = {self._case.solver.precision}": noise / _NOISY,
            }
        for how, felt in ways.items():
            if felt[i := int(np.argmax(felt))] >= 1:
                key = self._setup.problem.keys_of_source(i)
                return f"{key}, which reacts at the rate {rates[i].max():.3g}{how}"
        return None

    def _flow(self) -> str | None:
        if not (flow := self._case.flow):
            return None
        if (contrast := self._equation.flow_contrast) > 1:
            return (
                f"the flow, since flow.{'viscosity' if flow.viscosity else 'friction'} is so low "
                f"that it moves an interface {contrast:.2g} times as readily as diffusion does"
            )
        imposed, spacing = self._setup.problem.imposed_velocity, min(self._case.grid.spacing)
        speed = max((np.abs(self._sampled(v)).max() for v in imposed), default=0)
        if speed * self._step > _STIFF * spacing:
            return f"flow.velocity, which crosses a cell in {spacing / speed:.2g}"
        return None

    def _operators(self) -> str | None:
        """The linear part holds the quadratic terms of F whole, but may not hold any others."""
        problem = self._setup.problem
        in_sources = problem.with_operators - problem.with_operators_in_mu
        has_others = in_sources or any(
            holds_operator(each) for each in (*problem.operator_forces, *problem.sources)
        )
        return explicit_operators(problem) if has_others else None

    def _mobility(self) -> str | None:
        mobilities = [self._sampled(row[i]) for i, row in enumerate(self._system.mobility)]
        evenness = [each.min() / each.max() if each.max() else 1 for each in mobilities]
        if evenness[i := int(np.argmin(evenness))] > 1 / _UNEVEN:
            return None
        low, high = mobilities[i].min(), mobilities[i].max()
        return f"{self._case.key(i, 'mobility')}, which varies from {low:.2g} to {high:.2g}"

    def _potential(self) -> str:
        equation, k2 = self._equation, self._case.grid.largest_k2
        pairs = zip(equation.form.parts, equation.scales, strict=True)
        rates = [part.usual_weight(k2) * scales.curvature for part, scales in pairs]
        name = self._case.names[int(np.argmax(rates))]
        return f"the potential, which relaxes {name} at rates of up to {max(rates):.2g}"

    def _sampled(self, tree: Expression) -> Numbers:
        """A formula's finite values in the box, with the fields anywhere in their ranges."""
        return np.nan_to_num(
            evaluate(self._setup.problem.at_rest(tree), self._samples), posinf=0, neginf=0
        )

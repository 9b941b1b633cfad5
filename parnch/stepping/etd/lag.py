"""Noticing when fixed steps fall behind the equation.

κ keeps a long step stable by slowing the motion. So now and then, the speed of the steps is set
against the rate that the equation gives, û' = −weight·μ̂. Both are taken along the step's change δ,
where the fast parts of μ̂, which say nothing about time, drop out:

    lag = 1 − (u_t/weight, δ)/(−μ, δ)

A look costs less than half a step and no memory, and changes no bit of the run.
"""

import math
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Update
from parnch.execution.mode_code import ModeCode
from parnch.grid.sums import Total
from parnch.stepping.control.fixed import FixedMethod, LostTime
from parnch.stepping.etd.formulas import StepFormula
from parnch.stepping.etd.multipliers import StepFormulas
from parnch.stepping.etd.stepper import Stepper
from parnch.vector import Integer, Memory, Real, Table, routine

TOLERATED = 0.1  # the share of the time whose loss a run warns of
_LEAST_LOSS = 3  # in steps. A stage that loses less is over too soon to matter
_SETTLING = 0.9  # a motion that shrinks faster than this in each step is a rough start dying out
_MATTERS = 1e-3  # of the field's variation: a motion that could not have gone so far is at rest
# Steps between looks. They grow with the run, unless a formula can start something at any moment.
_SHORTEST_GAP, _LONGEST_GAP, _DRIVEN_GAP = 25, 200, 12
_LEAST_LOOKS = 5  # in a run of few steps
_RUNAWAY = 30  # A linear part that has grown by this factor may be following a blow-up.


class Motion(NamedTuple):
    """Means over the box, for the change δ of a step that is about to be taken."""

    friction: float  # δ²/weight
    force: float  # −μ·δ
    change: float  # δ²
    variance: float  # (u − mean)²
    square: float  # u²


class WatchedSteps(FixedMethod):
    """Fixed steps of one of the `formulas`. Nothing is looked at after the first finding."""

    def __init__(
        self, stepper: Stepper, formula: StepFormula, *, has_history: bool, corrects: bool
    ) -> None:
        self._stepper, self._formula, equation = stepper, formula, stepper.equation
        self._has_history, self._corrects = has_history, corrects
        self._follows = equation.follows_field or bool(stepper.levels)
        self._first_damping: list[float] = []
        self._sums = np.zeros((stepper.count, len(Motion._fields)))
        # The friction and the force are energies. The squares of components have to be weighted.
        weights = np.array(equation.weights(range(stepper.count)))
        self._weights = np.column_stack([weights**0, weights**0, weights, weights, weights])
        self._rounding_level = max(
            np.sqrt(weights) * [each.rounding_level for each in equation.scales]
        )
        self.due = math.inf if equation.noise else 0  # Noise drowns the motion.
        self._last: tuple[int, Motion] | None = None
        self._began, self._lags = 0.0, list[float]()

    def take_step(self, step: float) -> None:
        saved = self._stepper.saved
        if self._follows and (self._stepper.keep_up() or not self._first_damping):
            damping = [max(step * each, 1) for each in self._damping_of_shortest_wave()]
            self._first_damping = self._first_damping or damping
            growth = map(operator.truediv, damping, self._first_damping)
            self.may_hide_blow_up = max(growth) > _RUNAWAY
        self._formula(self._stepper, step, saved.history_step)
        saved.history_step = step

    def look(self, number: int, time: float, step: float, final: int) -> None:
        """The speed at `time` comes from the steps on either side, so looks come in pairs."""
        last, self._last, self.due = self._last, None, number + 1
        if step != self._stepper.saved.history_step:
            return
        self._last = number, self._motion(step)
        if last is None or last[0] != number - 1:
            return
        self._began = self._began if self._lags else time
        self._lags.append(self._lag(last[1], self._last[1], step, number))
        lost = sum(self._lags)
        if lost <= TOLERATED * len(self._lags):
            longest = _DRIVEN_GAP if self._stepper.equation.is_driven else _LONGEST_GAP
            gap = min(max(_SHORTEST_GAP, number // 2), longest, 1 + final // _LEAST_LOOKS)
            self.due, self._lags = number + gap, []
        elif lost >= _LEAST_LOSS:
            self.due, self.finding = math.inf, LostTime(self._began, lost / len(self._lags))

    def _damping_of_shortest_wave(self) -> Iterator[float]:
        """Each component's rate in the linear part, without the pace."""
        stepper = self._stepper
        for a, scales in enumerate(stepper.equation.scales):
            weight, stiffness = stepper.linear_part(a, stepper.modes.grid.largest_k2)
            yield weight * (stiffness + scales.symbols[1]) / stepper.pace_taken(a)

    def _lag(self, before: Motion, now: Motion, step: float, number: int) -> float:
        size = math.sqrt(now.square) + self._rounding_level
        noise = 64 * self._stepper.round_off * size
        if not (min(before.change, now.change) > noise**2 and min(before.force, now.force) > 0):
            return 0.0
        growth = math.sqrt(now.friction / before.friction)
        # If δ changes by a constant factor in each step, u_t is this share of δ/τ.
        share = math.log(growth) / (growth - 1) if growth != 1 else 1.0
        speed = share * now.friction / (step * now.force)
        if self._corrects:  # the correction also follows the change of speed within a step
            speed *= 1 + speed * math.log(growth) / 2
        is_settling = min(growth, now.force / before.force) < _SETTLING
        is_at_rest = now.change * number**2 < (_MATTERS * speed) ** 2 * now.variance
        return 0.0 if is_settling or is_at_rest else max(1 - speed, 0.0)

    def _motion(self, step: float) -> Motion:
        self._sums[:] = 0
        self._update.set(step=step)
        self._stepper.engine.visit_modes(self._update.visit)
        comm = self._stepper.layout.comm
        return Motion(*comm.bcast(comm.reduce((self._weights * self._sums).sum(axis=0))).tolist())

    @cached_property
    def _update(self) -> Update:
        stepper = self._stepper
        routines = [
            _add_motion(
                stepper.layout.vectors,
                equation=stepper.components.codes[a],
                state=Memory.given(stepper.state[a]),
                history=Memory.given(stepper.history[a]),
                step=Real.given(0),
                ratio=Real.given(1 if self._has_history else 0),
                corrects=self._corrects,
                least_k2=Real.given(-1 if part.mean_relaxes else 0),
                sums=Memory.given(self._sums[a]),
            )
            for a, part in enumerate(stepper.equation.form.parts)
        ]
        return stepper.update(routines, sends=False)


@routine
def _add_motion(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    state: Memory,
    history: Memory,
    step: Real,
    ratio: Real,
    corrects: bool,
    least_k2: Real,
    sums: Memory,
) -> None:
    """Add up the `Motion` of `updates.extrapolate` over the modes with |k|² > `least_k2`.

    In a slow motion f̂ changes by −stiffness·δ, which gives the part that a scheme `corrects`.
    """
    formulas = StepFormulas(equation, tiles, offsets)
    totals = [Total(tiles, first) for _ in Motion._fields]
    for entry, m in formulas.with_multipliers(first, count, step):
        weight, k2 = formulas.linear_part(entry)[0], entry.k2()
        share = k2.compare(">", least_k2).choose(entry.multiplicity(), 0)
        over_weight = weight.compare(">", 0).choose(share / weight, 0)
        without_mean = k2.compare(">", 0).choose(share, 0)
        for place in entry.places():
            u = place.of(state)[0]
            f = formulas.term(place, u)
            slope = m.g1 * ratio.to(u.size) * (f - place.of(history)[0])
            change, mu = m.increment(u, f) + slope, (m.stiffness * u + f).to(8)
            change = (change * (1 - m.g1 * m.stiffness) if corrects else change).to(8).rounded()
            terms = (
                change * change * over_weight,
                -mu * change * share,
                change * change * share,
                u.to(8) * u.to(8) * without_mean,
                u.to(8) * u.to(8) * entry.multiplicity(),
            )
            for total, term in zip(totals, terms, strict=True):
                total.add(term)
    for i, total in enumerate(totals):
        total.add_to(sums, i)

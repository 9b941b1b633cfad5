"""ETD1 with thermal noise, averaged over two draws (Leimkuhler and Matthews, AMRX 2013).

    ûⁿ⁺¹ = ûⁿ − g·μ̂ⁿ + √(2Tg)·(ξ̂ⁿ + ξ̂ⁿ⁺¹)/2        g = τ·weight·φ₀

About a stable state this has the exact equilibrium at any step and any stabiliser. ξ̂ is a function
of the seed, the step and the mode alone, so it needs no transform and no saved state.

ûⁿ already holds half of the last step's ξ̂ⁿ. So a step that is shorter than the last, with
ρ = g/g_last < 1, keeps the equilibrium only if it takes √ρ·ξ̂ⁿ + √(2 − ρ)·ξ̂ⁿ⁺¹ in place of the
sum.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Update
from parnch.execution.mode_code import ModeCode
from parnch.grid.mode_loop import BATCH, CHAINS, Entry
from parnch.grid.modes import Modes
from parnch.stepping.etd.multipliers import Multipliers, StepFormulas
from parnch.stepping.etd.saved import EtdState
from parnch.stepping.etd.stepper import Stepper
from parnch.stepping.etd.updates import Fields, moved
from parnch.stepping.semilinear import Semilinear
from parnch.vector import Integer, Memory, Real, Table, joined, routine
from parnch.vector.random import normal_pair


class Labels(NamedTuple):
    """Numbers that tell the modes apart, on any ranks: a lane's, plus `stride` for each k."""

    own: Table
    # This is the label of −k where the half spectrum holds both, and otherwise larger than any.
    conjugate: Table
    stride: Integer


class Draw(NamedTuple):
    """What decides the noise of one component, beside the number of the step."""

    seed: Integer
    strength: Real  # This is √(T/(2·volume)).
    moves_mean: bool


class NoisyStepper(Stepper):
    """ETD1 has no use for a history, so that holds ξ̂ⁿ."""

    def __init__(self, equation: Semilinear, state: np.ndarray, saved: EtdState) -> None:
        super().__init__(equation, state, saved)
        assert self.equation.noise
        temperature, seed = self.equation.noise
        # Each component has a stream of its own.
        keys = np.random.SeedSequence(seed).generate_state(self.count, np.uint64).view(np.int64)
        strength, form = math.sqrt(temperature / (2 * self.modes.grid.volume)), equation.form
        self._draws = [
            Draw(
                Integer.given(key),
                Real.given(strength * (a in form.shaken_by_modes)),
                part.mean_relaxes,
            )
            for a, (key, part) in enumerate(zip(keys.tolist(), form.parts, strict=True))
        ]
        self._labels, self.needs_clock = _labels(self.modes), True

    def prime(self) -> None:
        """A step of no length draws ξ̂ⁿ again."""
        self._move(0.0, self._drawing)
        self._run(self.state)

    def extrapolate(self, step: float, ratio: float) -> None:
        if step < (previous := self.saved.history_step):
            self._shortening.set(previous=previous)
        self._move(step, self._shortening if step < previous else self._extrapolation)
        self._evaluate()

    @cached_property
    def _extrapolation(self) -> Update:
        return self._stepping(moves=True, previous=None)

    @cached_property
    def _shortening(self) -> Update:
        return self._stepping(moves=True, previous=Real.given(0))

    @cached_property
    def _drawing(self) -> Update:
        return self._stepping(moves=False, previous=None)

    def _stepping(self, *, moves: bool, previous: Real | None) -> Update:
        routines = [
            _step(
                self.layout.vectors,
                equation=code,
                fields=fields,
                step=Real.given(0),
                number=Integer.given(0),
                labels=self._labels,
                draw=draw,
                moves=moves,
                previous=previous,
            )
            for code, fields, draw in zip(
                self.components.codes, self._in_place(), self._draws, strict=True
            )
        ]
        return self.update(routines, takes=moves)

    def _move(self, step: float, update: Update) -> None:
        update.set(step=step, number=self.number)
        self.engine.visit_modes(update.visit)


def _labels(modes: Modes) -> Labels:
    grid, own, conjugate, stride = modes.grid, np.array(0), np.array(0), 1
    for axis in range(max(1, grid.dimension - 1)):
        own = own + stride * modes.indices[axis]
        conjugate = conjugate + stride * (-modes.indices[axis] % grid.points[axis])
        stride *= grid.points[axis]
    kx = modes.indices[0]
    conjugate = np.where(kx == -kx % grid.points[0], conjugate, grid.count)
    return Labels(
        Table.given(np.ascontiguousarray(own)), Table.given(conjugate), Integer.given(stride)
    )


@routine
def _step(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    fields: Fields,
    step: Real,
    number: Integer,
    labels: Labels,
    draw: Draw,
    moves: bool,
    previous: Real | None,
) -> None:
    """`previous` is the last step, if that was longer."""
    formulas, size = StepFormulas(equation, tiles, offsets), tiles[0].size
    multipliers, earlier = formulas.new_scratch(), formulas.new_scratch()
    white = _WhiteNoise(tiles.scratch(4 * 2 * BATCH))
    for batch in equation.modes.batches(first, count):
        formulas.work_out(batch, step, multipliers)
        if previous:
            formulas.work_out(batch, previous, earlier)
        for entries in batch.interleaved(CHAINS * size // 16):
            white.draw(entries, labels, draw.seed, number, size)
        for entry in batch.entries():
            m = Multipliers.of(entry, multipliers)
            amplitude = _amplitude(entry, m.g0, draw)
            ratio = m.g0 / Multipliers.of(entry, earlier).g0 if previous else None
            for mode, places in enumerate(entry.modes()):
                for part, place in enumerate(places):
                    state, last = place.of(fields.state), place.of(fields.history)
                    u, noise = state[0], white.at(entry, mode, part)[0]
                    place.fetch_next_tile(fields.history)
                    if moves:
                        f = formulas.term(place, u)
                        kick = amplitude * _blend(last[0], noise, ratio)
                        state[0] = u = moved(fields.mean, place, u, m.increment(u, f), kick)
                    last[0] = noise
                    formulas.send(place, u)


def _amplitude(entry: Entry, g0: Real, draw: Draw) -> Real:
    """√(2Tg)/2. A coefficient that stands for several modes has that much less variance."""
    modes = entry.multiplicity().to(g0.size)
    root = modes.compare(">", 0).choose(-g0 / modes, 0).function("sqrt")
    if not draw.moves_mean:  # A source may move it, but the noise may not.
        root = entry.k2().compare(">", 0).choose(root, 0)
    return (root * draw.strength.to(g0.size)).rounded()


def _blend(old: Real, new: Real, ratio: Real | None) -> Real:
    """The two draws of a step. `ratio` is g/g_last, which is 0/0 for a mode that never moves."""
    if ratio is None:
        return old + new
    ratio = ratio.compare("<", 1).choose(ratio, 1)
    return ratio.function("sqrt") * old + (2 - ratio).function("sqrt") * new


class _WhiteNoise(NamedTuple):
    """The ξ̂ of a batch, times the root of each mode's multiplicity.

    The draws of several entries are made as one long vector, which keeps the processor busy.
    """

    scratch: Memory

    def at(self, entry: Entry, mode: int, part: int) -> Memory:
        """An entry has up to two modes, k and −k along its line, each with up to two parts."""
        return self.scratch + (entry.in_batch * 4 + 2 * mode + part) * self.scratch.lanes

    def draw(
        self, entries: list[Entry], labels: Labels, seed: Integer, number: Integer, size: int
    ) -> None:
        lanes, has_walls = self.scratch.lanes, entries[0].loop.parts_differ
        parts = (_real_draws if has_walls else _complex_draws)(entries, labels, seed, number, size)
        for i, (entry, mode) in enumerate(product(entries, range(1 if has_walls else 2))):
            for part, draws in enumerate(parts):
                self.at(entry, mode, part)[0] = draws.picked(range(i * lanes, (i + 1) * lanes))


def _real_draws(
    entries: list[Entry], labels: Labels, seed: Integer, number: Integer, size: int
) -> list[Real]:
    """With walls, every coefficient is real and independent of the others."""
    lanes = labels.own.lanes
    own = [labels.own[(e.tile * 2 + e.part) * lanes] + e.number * labels.stride for e in entries]
    return [normal_pair(seed, joined(own), number, size)[0]]


def _complex_draws(
    entries: list[Entry], labels: Labels, seed: Integer, number: Integer, size: int
) -> list[Real]:
    """The real and the imaginary parts, for both modes of each entry in turn.

    The noise is real, so ξ̂(−k) is the conjugate of ξ̂(k). Where the half spectrum holds both, they
    take the draw of the lesser label, and a mode that is its own conjugate has no imaginary part.
    """
    length, lanes = entries[0].loop.length, labels.own.lanes
    own_labels, conjugate_labels = [], []
    for entry in entries:
        row, k = entry.tile * lanes, entry.number
        minus_k = k.compare("==", 0).choose(k, length - k)
        for along, opposite in ((k, minus_k), (minus_k, k)):
            own_labels.append(labels.own[row] + along * labels.stride)
            conjugate_labels.append(labels.conjugate[row] + opposite * labels.stride)
    own, conjugate = joined(own_labels), joined(conjugate_labels)
    real, imaginary = normal_pair(seed, own.at_most(conjugate), number, size)
    holds_both = conjugate.compare("<", labels.stride * length)
    is_real = own.compare("==", conjugate)
    scale = holds_both.choose(real.constant(math.sqrt(0.5)), 1)
    signed = own.compare(">", conjugate).choose(-scale, scale)
    return [
        real * is_real.choose(scale.constant(1), scale),
        imaginary * is_real.choose(scale.constant(0), signed),
    ]

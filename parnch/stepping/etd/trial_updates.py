"""The spectral half of a step on trial, as vector code. Compare `updates`.

The result of such a step is sent to the points, but not stored, which saves an array. The pass that
judges the step works the result out again, to the same bits, from the arrays that gave it.
"""

from typing import NamedTuple

from parnch.execution.mode_code import ModeCode
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.mode_loop import Entry, Place
from parnch.grid.sums import Total
from parnch.stepping.etd.multipliers import SCRATCH, Multipliers, StepFormulas
from parnch.stepping.etd.updates import ExactMean, Move
from parnch.vector import Integer, Memory, Real, Table, routine

CORRECTED = -1.0
"""With this ratio, and the f̂ of its own ETD1 result as the history, a step is one of ETDRK2."""


class Trial(NamedTuple):
    """What a step from ûⁿ is made of."""

    state: Memory  # ûⁿ
    term: Memory  # f̂ⁿ
    history: Memory  # f̂ⁿ⁻¹
    mean: ExactMean | None
    tiny: Real
    sent: Memory | None  # If other loops read the result, they find it here.

    def send(self, formulas: StepFormulas, place: Place, u: Real) -> None:
        if self.sent:
            place.of(self.sent)[0] = u
        formulas.send(place, u)


class LastStep(NamedTuple):
    """The step on trial."""

    step: Real
    ratio: Real  # It was taken with this,
    judged_ratio: Real  # and its f̂ is set against the extrapolation with this.


class StepSums(NamedTuple):
    """Sums over the modes with k > 0, each scaled as a mean over the box.

    δ is the step's change of u, and e the estimate of its error. See `parnch.stepping.etd.error`.
    """

    error: float  # e²
    variance: float  # u²
    form: float  # u² times the first kernel's symbol
    change: float  # δ²
    friction: float  # δ²/weight
    stiffness: float  # stiffness·δ²
    hidden: float  # stiffness·e·δ
    response: float  # (f̂ⁿ⁺¹ − f̂ⁿ)·δ
    inertia: float  # (1 − φ₀)·(f̂ⁿ⁺¹ − f̂ⁿ)·δ


@routine
def attempt(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    trial: Trial,
    step: Real,
    ratio: Real,
    takes: bool,
) -> None:
    """Send the result of a step. If it `takes` f̂ⁿ from the engine, it stores that."""
    formulas = StepFormulas(equation, tiles, offsets)
    for entry, m in formulas.with_multipliers(first, count, step):
        move = Move.of(m, ratio, trial.tiny, trial.mean)
        for place in entry.places():
            place.fetch_next_tile(trial.term, trial.history)
            u, term = place.of(trial.state)[0], place.of(trial.term)
            if takes:
                term[0] = formulas.term(place, u)
            trial.send(formulas, place, move.applied(place, u, term[0], place.of(trial.history)[0]))


@routine
def correct(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    trial: Trial,
    step: Real,
) -> None:
    """After an attempt with the ratio zero: take its f̂ as the history, and send it `CORRECTED`."""
    formulas = StepFormulas(equation, tiles, offsets)
    for entry, m in formulas.with_multipliers(first, count, step):
        plain, corrected = (
            Move.of(m, step.constant(ratio), trial.tiny, trial.mean) for ratio in (0, CORRECTED)
        )
        for place in entry.places():
            u, f = place.of(trial.state)[0], place.of(trial.term)[0]
            place.of(trial.history)[0] = later = formulas.term(place, plain.applied(place, u, f, f))
            trial.send(formulas, place, corrected.applied(place, u, f, later))


@routine
def judge(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    trial: Trial,
    last: LastStep,
    result: Memory,
    next_mean: ExactMean | None,
    sums: Memory,
    step: Real,
    ratio: Real,
    sends: bool,
) -> None:
    """Store ûⁿ⁺¹ as the `result`, put f̂ⁿ⁺¹ in place of the history, and add up the `StepSums`.

    If it `sends`, it goes on to attempt the next step.
    """
    formulas, totals = StepFormulas(equation, tiles, offsets), _StepTotals(last, tiles, first)
    scratch, differs = formulas.new_scratch(2), last.step.compare("!=", step)
    # Most steps are as long as the one before, and then share its multipliers.
    next_scratch = scratch + differs.choose(first.constant(SCRATCH * scratch.lanes), 0)
    for batch in equation.modes.batches(first, count):
        for i in differs.choose(first.constant(1 + sends), 1).range():
            length = i.compare("==", 0).choose(last.step, step)
            formulas.work_out(batch, length, scratch + i * (SCRATCH * scratch.lanes))
        for entry in batch.entries():
            m = Multipliers.of(entry, scratch)
            move = Move.of(m, last.ratio, trial.tiny, trial.mean)
            next_move = Move.of(Multipliers.of(entry, next_scratch), ratio, trial.tiny, next_mean)
            for place in entry.places():
                place.fetch_next_tile(trial.term, trial.history)
                history = place.of(trial.history)
                before, f, earlier = place.of(trial.state)[0], place.of(trial.term)[0], history[0]
                u = move.applied(place, before, f, earlier)
                place.of(result).stream(u)
                history[0] = later = formulas.term(place, u)
                totals.add_vector(u, u - before, m.g1, later - f, f - earlier)
                if sends:
                    trial.send(formulas, place, next_move.applied(place, u, later, f))
            totals.close_entry(entry, m.stiffness, m.g1, formulas.linear_part(entry)[0])
    totals.add_to(sums)


class _StepTotals:
    """Adds up the `StepSums` of a `LastStep`."""

    def __init__(self, last: LastStep, like: Memory, zero: Integer) -> None:
        self._ratio = last.judged_ratio
        self._products = [Total(like, zero) for _ in range(5)]
        self._sums = [Total(like, zero) for _ in StepSums._fields]

    def add_vector(self, u: Real, change: Real, g1: Real, f_change: Real, f_before: Real) -> None:
        """The error is how far f̂ is from its extrapolation."""
        defect = f_change - self._ratio.to(u.size) * f_before
        error, change = (g1 * defect).to(8).rounded(), change.to(8)
        u, f_change = u.to(8), f_change.to(8)
        pairs = (error, error), (u, u), (change, change), (error, change), (f_change, change)
        for total, (a, b) in zip(self._products, pairs, strict=True):
            total.add(a * b)

    def close_entry(self, entry: Entry, stiffness: Real, g1: Real, weight: Real) -> None:
        is_wave = entry.k2().compare(">", 0)
        share = is_wave.choose(entry.multiplicity(), 0)
        error, variance, change, hidden, response = (
            (total.take() * share).rounded() for total in self._products
        )
        stiffness = stiffness.to(8)
        terms = (
            error,
            variance,
            variance * entry.value(KernelSymbol()).to(8),
            change,
            is_wave.choose(change / weight, 0),
            change * stiffness,
            hidden * stiffness,
            response,
            response * -(g1.to(8) * stiffness),
        )
        for total, term in zip(self._sums, terms, strict=True):
            total.add(term)

    def add_to(self, sums: Memory) -> None:
        for i, total in enumerate(self._sums):
            total.add_to(sums, i)


@routine
def recover_history(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    trial: Trial,
    result: Memory,
    step: Real,
    ratio: Real,
) -> None:
    """Solve a step for the history, which judging it has overwritten. It needs no engine.

    The division magnifies round-off only where the next, shorter step shrinks it again.
    """
    formulas = StepFormulas(equation, tiles, offsets)
    for entry, m in formulas.with_multipliers(first, count, step):
        slope = Move.of(m, ratio, trial.tiny, trial.mean).slope
        for place in entry.places():
            u, f = place.of(trial.state)[0], place.of(trial.term)[0]
            extra = place.of(result)[0] - (u + m.increment(u, f))
            place.of(trial.history)[0] = slope.compare("!=", 0).choose(f - extra / slope, f)


@routine
def resplit_history(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    old: ModeCode,
    new: ModeCode,
    state: Memory,
    history: Memory,
) -> None:
    """Turn the f̂ of a state into that of another split. It needs no engine.

    The whole rate, −weight·(stiffness·û + f̂), is the same for every split.
    """
    splits = [StepFormulas(equation, tiles, offsets) for equation in (old, new)]
    for entry in new.modes.entries(first, count):
        (old_weight, old_stiffness), (weight, stiffness) = (s.linear_part(entry) for s in splits)
        ratio = weight.compare(">", 0).choose(old_weight / weight, 1)
        shift = ratio * old_stiffness - stiffness
        for place in entry.places():
            u, f = place.of(state)[0], place.of(history)
            f[0] = (ratio * f[0].to(8) + shift * u.to(8)).to(u.size)

"""The spectral half of an implicit step, as vector code. All of it works in double precision.

With ũ the formula's combination of earlier states, the field v that an iterate z gives has the
residual r = v − ũ − γ·rate(v). Let P = γ·weight·(stiffness + ρ), and d = r/(1 + P). The next
iterate of Douglas and Rachford's splitting is then z − ωρ·d, and u = v − d solves the linear half.
"""

from collections.abc import Sequence
from typing import NamedTuple

from parnch.execution.mode_code import ModeCode, ModeFormulas
from parnch.grid.exact_sums import LineSums
from parnch.grid.mode_loop import Entry, Place
from parnch.grid.sums import Total
from parnch.planning.plan import Result
from parnch.vector import Integer, Memory, Real, Table, routine

_WEAK_GRIP = 0.05  # With this γ·weight·ρ, a mode's force goes on at half its speed.


class Combination(NamedTuple):
    """The first array, plus a multiple of each other's difference from it."""

    arrays: tuple[Memory, ...]
    weights: tuple[Real, ...]

    def at(self, place: Place) -> tuple[Real, Real]:
        """The first array, and what is added to it."""
        place.fetch_next_tile(*self.arrays)
        first, *others = (place.of(array)[0].to(8) for array in self.arrays)
        terms = [w * (other - first) for w, other in zip(self.weights, others, strict=True)]
        return first, sum(terms[1:], terms[0]).rounded() if terms else first.constant(0)


class Residual(NamedTuple):
    """Means over the box, for an iterate. δ is the step's change, u − uⁿ."""

    primal: float  # d², without k = 0
    slow_primal: float  # d²/weight
    dual: float  # (P·d)²/weight
    penalised: float  # (P·d)²/weight, times the share of 1 + P that is ρ's
    dual_along: float  # P·d·δ/weight
    motion: float  # δ²/weight
    change: float  # δ²
    variance: float  # u², without k = 0
    iterate: float  # z²
    mean_defect: float  # d at k = 0
    mean_increment: float  # u − ũ at k = 0


class StepError(NamedTuple):
    """Means over the box, for the distance e of u from its extrapolation."""

    square: float  # e², without k = 0
    motion: float  # e²/weight
    along: float  # e·δ/weight


@routine
def predict(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    states: Combination,
    histories: tuple[Memory, Memory],
    iterate: Memory,
    shifts: tuple[Real, Real, Real],
    ratio: Real,
    gamma: Real,
    penalty: Real,
) -> None:
    """Send the z of the extrapolated `states`, with a force that goes on along a straight line.

    The last two `histories` give that force as z − σu. The `shifts` are the σ of the new z and then
    of those. The `ratio` is that of the step to the one before. The `iterate` may be the second.

    Where v does not answer to z, as on a bound, the iteration corrects the force only by the share
    γ·weight·ρ. An error that went on at full speed would outgrow that, from step to step.
    """
    formulas = ModeFormulas(equation, tiles, offsets)
    for entry in equation.modes.entries(first, count):
        grip = (gamma * formulas.linear_part(entry)[0] * penalty).rounded()
        onward = (ratio * grip / (grip + _WEAK_GRIP)).rounded()
        for place in entry.places():
            place.fetch_next_tile(histories[1])
            u, change = states.at(place)
            newest, before = (
                place.of(z)[0].to(8) - shift * place.of(state)[0].to(8)
                for z, shift, state in zip(histories, shifts[1:], states.arrays, strict=False)
            )
            force = newest + onward * (newest - before)
            _store_and_send(formulas, place, iterate, force + shifts[0] * (u + change))


@routine
def measure(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    states: Combination,
    iterate: Memory,
    defects: tuple[Memory, ...],
    gamma: Real,
    penalty: Real,
    relaxation: Real,
    emphasis: Real,
    sums: LineSums,
) -> None:
    """Add up the `Residual`, and move the iterate by −relaxation·d. d replaces the last `defects`.

    The sums go on with the products of d with itself and with each of the `defects`. These have the
    weight 1 + emphasis·P; see `Iteration`.
    """
    formulas, size = ModeFormulas(equation, tiles, offsets), tiles[0].size
    totals = [Total(tiles, first) for _ in range(len(Residual._fields) + 1 + len(defects))]
    for entry in sums.entries(equation.modes, first, count, totals):
        weight, stiffness = formulas.linear_part(entry)
        damping = (gamma * weight * (stiffness + penalty)).rounded()
        inverse = damping.constant(1) / (damping + 1)
        share, waves, over_weight = _shares(entry, weight)
        for place in entry.places():
            z = place.of(iterate)[0]
            v, rate = _values(formulas, place, z, Result.COEFFICIENTS, Result.RATE)
            newest, beyond = states.at(place)
            gap, drive = (v - newest) - beyond, (gamma * rate).rounded()
            d, z = ((gap - drive) * inverse).rounded(), z.to(8)
            increment = ((drive + damping * gap) * inverse).rounded()
            force, change, u = (damping * d).rounded(), beyond + increment, v - d
            is_mean = share - waves if place.part == 0 else share.constant(0)
            terms = [
                d * d * waves,
                d * d * over_weight,
                force * force * over_weight,
                force * force * over_weight * (gamma * weight * penalty * inverse),
                force * change * over_weight,
                change * change * over_weight,
                change * change * share,
                u * u * waves,
                z * z * share,
                d * is_mean,
                increment * is_mean,
            ]
            stored = d.to(size)
            weighted = (stored.to(8) * (share * (emphasis * damping + 1))).rounded()
            earlier = (place.of(each)[0] for each in defects)
            _add(totals, [*terms, *(weighted * each.to(8) for each in (stored, *earlier))])
            place.of(defects[-1])[0] = stored
            place.of(iterate)[0] = (z - relaxation * d).to(size)


@routine
def accelerate(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    iterates: Combination,
    result: Memory,
) -> None:
    """Send a combination of the iterates. The `result` may be one of them."""
    formulas = ModeFormulas(equation, tiles, offsets)
    for entry in equation.modes.entries(first, count):
        for place in entry.places():
            newest, beyond = iterates.at(place)
            _store_and_send(formulas, place, result, newest + beyond)


@routine
def conclude(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    states: Combination,
    iterate: Memory,
    defect: Memory,
    relaxation: Real,
    shift: Real,
    holds_force: bool,
    is_transformed: bool,
    tiny: Real,
    sums: LineSums,
) -> None:
    """After `measure`: replace d by u, and add up the `StepError`.

    The iterate becomes z − σd. That has the force of v, and so z − σu will give it back.
    """
    formulas, size = ModeFormulas(equation, tiles, offsets), tiles[0].size
    totals = [Total(tiles, first) for _ in StepError._fields]
    for entry in sums.entries(equation.modes, first, count, totals):
        _, waves, over_weight = _shares(entry, formulas.linear_part(entry)[0])
        for place in entry.places():
            d = place.of(defect)[0].to(8)
            z = place.of(iterate)[0].to(8) + relaxation * d
            # A v that needs no transform would be gathered from the iterate, which has moved.
            v = _values(formulas, place, z.to(size), Result.COEFFICIENTS)[0]
            u = (v if is_transformed else z / shift) - d
            newest, beyond = states.at(place)
            error = (u - newest) - beyond
            slow = [error * error, error * (u - newest)]
            _add(totals, [error * error * waves, *(each * over_weight for each in slow)])
            history = z - shift * d if holds_force else shift * u
            # Dying modes become zero before they turn subnormal and slow.
            for array, value in ((defect, u), (iterate, history)):
                place.of(array)[0] = (
                    abs(value).compare("<", tiny).choose(value.constant(0), value).to(size)
                )


@routine
def store(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    state: Memory,
    result: Memory,
) -> None:
    """The last pass of a plan that ends with `Result.COEFFICIENTS`."""
    formulas = ModeFormulas(equation, tiles, offsets)
    for entry in equation.modes.entries(first, count):
        for place in entry.places():
            (value,) = _values(formulas, place, place.of(state)[0], Result.COEFFICIENTS)
            place.of(result)[0] = value.to(tiles[0].size)


def _values(formulas: ModeFormulas, place: Place, state: Real, *names: Result) -> list[Real]:
    found = formulas.results(names, place, state)
    return [found[name].spread(state.lanes).to(8) for name in names]


def _store_and_send(formulas: ModeFormulas, place: Place, array: Memory, z: Real) -> None:
    place.of(array)[0] = z = z.to(array[0].size).rounded()
    formulas.send(place, z)


def _shares(entry: Entry, weight: Real) -> tuple[Real, Real, Real]:
    """An entry's share in a mean square: as it is, without k = 0, and over the weight."""
    share = entry.multiplicity().rounded()
    return (
        share,
        entry.k2().compare(">", 0).choose(share, 0),
        weight.compare(">", 0).choose(share / weight, 0),
    )


def _add(totals: Sequence[Total], terms: Sequence[Real]) -> None:
    for total, term in zip(totals, terms, strict=True):
        total.add(term)

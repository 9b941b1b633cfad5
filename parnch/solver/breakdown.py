"""Telling the user why the steps could not go on, and what to do about it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parnch.advice.stability import explicit_operators, stabilising
from parnch.errors import BlowUpError, InputError, ParnchError
from parnch.execution.ranges import Ranges
from parnch.expressions import Expression, evaluate, substitute
from parnch.expressions.operators import pointwise_parts
from parnch.expressions.tree import ZERO
from parnch.grid.box import AXES, Box, chunks
from parnch.grid.layout import Layout
from parnch.physics.model import MIXTURE
from parnch.setup.setup import Setup
from parnch.stepping.control.breakdown import BeyondBounds, Breakdown, Cause, FieldRange
from parnch.stepping.control.forcing import jumps_with
from parnch.stepping.semilinear import Semilinear

_CAUGHT = (
    "If a formula jumps at some u, the field may be caught on that jump: smooth it, as with tanh."
)
_MEND = "Make it finite there, for example with max(..., 0) under a root"


class Suspect(NamedTuple):
    """A formula that may have had no value, and what a message calls it."""

    name: str
    tree: Expression


class _Fault(NamedTuple):
    """Where a formula has no value. The earliest is the least."""

    time: float = math.inf
    suspect: int = 0
    description: str = ""
    field: str = ""  # This one is at an end of its range there, if the formula holds it.


def explain_breakdown(
    breakdown: Breakdown, setup: Setup, equation: Semilinear, layout: Layout
) -> ParnchError:
    """The failure to raise: bad input, if a formula has no value from the start. Collective."""
    timing, suspects = setup.case.time, list(_suspects(setup))
    found = (
        _Fault(field_range.time, number, *fault)
        for field_range in breakdown.suspects
        for number, suspect in enumerate(suspects)
        for fault in _faults(suspect, field_range, setup, layout.real_box)
    )
    fault = layout.comm.allreduce(next(found, _Fault()), min)
    if not fault.description:
        return BlowUpError(f"{breakdown.account} {_advice(breakdown, setup, equation)}")
    if fault.time == timing.start:
        return InputError(f"{fault.description}, at the start. {_MEND}, or change the start.")
    advice = f"{_MEND}."
    if fault.field and not timing.tolerance:
        advice += f" If {fault.field} should not get there, it overshot: lower time.step."
    return BlowUpError(f"the run cannot go on at t = {fault.time:g}: {fault.description}. {advice}")


def explain_bounds(beyond: BeyondBounds, setup: Setup) -> InputError:
    """The refusal of a start whose mean lies beyond the bounds."""
    case, i, (lowest, highest) = setup.case, beyond.field, beyond.extremes
    low, high = setup.blocks.bounds[i]
    where = " in a pore" if case.domain.mask else ""
    holder = "the potential or the mobility" if case.grid.has_faces else "the potential"
    return InputError(
        f"the initial field lies in [{lowest:.4g}, {highest:.4g}] with the mean {beyond.mean:.4g}"
        f"{where}, but {holder} holds {case.names[i]} between {low:g} and {high:g}. Start within "
        f"those bounds, for example with {case.key(i, 'initial.mean')} or initial.rescale."
    )


def describe_ranges(names: Sequence[str], ranges: Ranges) -> str:
    """Where the fields lie, as a clause."""
    pairs = zip(names, ranges, strict=False)
    return ", ".join(f"{name} lies in [{low:.4g}, {high:.4g}]" for name, (low, high) in pairs)


def _advice(breakdown: Breakdown, setup: Setup, equation: Semilinear) -> str:
    timing = setup.case.time
    if pushed_out := _pushed_out(breakdown.means, setup, equation):
        return pushed_out
    match breakdown.cause:
        case Cause.BLOW_UP:
            adaptive = "" if equation.noise else ", or set time.tolerance = 1e-4"
            if setup.case.flow:
                cause = "The flow may need shorter steps, the more so the faster it is."
                return f"{cause} Lower time.step (now {timing.step:g}){adaptive}."
            if setup.problem.with_operators:
                cause = f"It may be {explicit_operators(setup.problem)} that need shorter steps."
                return f"{cause} Lower time.step (now {timing.step:g}){adaptive}."
            return f"Lower time.step (now {timing.step:g}), {stabilising(setup)}{adaptive}."
        case Cause.NO_SOLUTION:
            return "Lower time.step, or set time.tolerance = 1e-4."
        case Cause.CRAWL:
            return f"{_CAUGHT} Otherwise set a fixed step."
    if jumps_with(setup.normal_form.system.rates, equation.names):
        return _CAUGHT
    if timing.tolerance and timing.tolerance < 1e-12:
        return f"Raise time.tolerance (now {timing.tolerance:g}), which is too close to round-off."
    pole = ", and that no formula has a pole at this time" if equation.forcing else ""
    if setup.problem.with_operators:
        pole += f", and that short waves are damped in spite of {explicit_operators(setup.problem)}"
    return (
        f"There {describe_ranges(equation.names, breakdown.ranges)}. The solution itself seems to "
        f"be singular: check that the potential holds u in{pole}."
    )


def _pushed_out(means: Sequence[float], setup: Setup, equation: Semilinear) -> str | None:
    """Advice, if a source has taken a mean to a bound."""
    if not (means and equation.is_driven):
        return None
    for i, mean in enumerate(means):
        distance, bound = min((abs(each - mean), each) for each in equation.bounds[i])
        if distance < max(map(abs, setup.blocks.wells[i])) / 20:
            where = " in a closed pore" if setup.case.domain.mask else ""
            return (
                f"The mean of {equation.names[i]}{where} is about to reach the bound {bound:g}. "
                f"Make {setup.problem.keys_of_source(i)} vanish there."
            )
    for simplex in setup.blocks.simplices:
        if simplex.solvent and simplex.solvent.of(np.array(means)) < simplex.total / 20:
            return "The solvent is about to run out. Make the sources vanish where it does."
    return None


def _suspects(setup: Setup) -> Iterator[Suspect]:
    """F is taken as the scheme sees it."""
    problem, equations = setup.problem, setup.normal_form.equations
    formulas = {key: each for key, each in problem.formulas.items() if problem.acts_in_run(key)}
    given = formulas.pop("potential.formula", None)
    potential = f"potential.formula = {given.function}" if given else "the potential"
    yield Suspect(potential, sum((each.density for each in equations.terms), ZERO))
    for part in pointwise_parts(setup.problem.free_energy.rest):
        yield Suspect(potential, part)
    for terms in equations.terms:
        yield Suspect(f"the derivative of {potential}", terms.formula_slope)
    for key, each in formulas.items():
        for part in pointwise_parts(substitute(each.tree, {MIXTURE: 1})):
            yield Suspect(f"{key} = {each.function}", part)


def _states(names: Sequence[str], ranges: Ranges) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Each field at the ends of its range, or at zero within it, with the others midway."""
    middles = {name: np.array(sum(ends) / 2) for name, ends in zip(names, ranges, strict=False)}
    for name, (lowest, highest) in zip(names, ranges, strict=False):
        for u in (lowest, highest, 0.0) if lowest < 0 < highest else (lowest, highest):
            if np.isfinite(list((state := middles | {name: np.array(u)}).values())).all():
                yield name, state


def _faults(
    suspect: Suspect, field_range: FieldRange, setup: Setup, box: Box
) -> Iterator[tuple[str, str]]:
    """Where a formula is not finite in some states that the fields may have; see `_Fault`."""
    held = [name for name in setup.case.names if name in suspect.tree.names]
    for field, state in _states(setup.case.names, field_range.ranges):
        if held and field not in held:
            continue
        for part in chunks(box):
            places = dict(zip(AXES, setup.case.grid.mesh(part), strict=False))
            variables = {**state, **places, "t": np.array(field_range.time)}
            result = np.asarray(evaluate(suspect.tree, variables))
            if (bad := ~np.isfinite(result)).any():
                place = ", ".join(
                    f"{name} = {_digits(np.broadcast_to(value, bad.shape)[bad][0])}"
                    for name, value in variables.items()
                    if name in suspect.tree.names
                )
                description = f"{suspect.name} is {result[bad][0]} at {place}"
                yield description, field if held else ""


def _digits(value: float) -> str:
    """A value that is just beyond a round number must not look like that number."""
    short = f"{value:.6g}"
    return repr(float(value)) if len(short) < 5 and abs(float(short) - value) > 1e-16 else short

"""Telling the user why the steps could not go on: an instability, or a formula with no value."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parnch.case.schema import Case
from parnch.errors import BlowUpError, InputError, ParnchError
from parnch.expressions import Expression, evaluate, substitute
from parnch.grid.box import AXES, Box, chunks
from parnch.grid.layout import Layout
from parnch.physics.model import MIXTURE
from parnch.stepping.control import Breakdown, FieldRange
from parnch.stepping.semilinear import Ranges

_MEND = "Make it finite there, for example with max(..., 0) under a root."


class Suspect(NamedTuple):
    """A formula that may have had no value, and what a message calls it."""

    name: str
    tree: Expression


def explain_breakdown(breakdown: Breakdown, case: Case, layout: Layout) -> ParnchError:
    """The failure to raise: bad input, if a formula has no value from the start. Collective."""
    suspects = list(_suspects(case))
    found = (
        (field_range.time, rank, description)
        for field_range in breakdown.ranges
        for rank, suspect in enumerate(suspects)
        for description in _faults(suspect, field_range, case, layout.real_box)
    )
    nothing = math.inf, 0, ""
    time, _, description = layout.comm.allreduce(next(found, nothing), min)
    if not description:
        return BlowUpError(str(breakdown))
    if time == case.time.start:
        return InputError(f"{description}, at the start. {_MEND[:-1]}, or change the start.")
    advice = _MEND
    place = description.rpartition(" at ")[2]
    if not case.time.tolerance and (
        name := next((n for n in case.names if f"{n} = " in place), "")
    ):
        advice += f" If {name} should not get there, it overshot: lower time.step."
    return BlowUpError(f"the run cannot go on at t = {time:g}: {description}. {advice}")


def _suspects(case: Case) -> Iterator[Suspect]:
    if case.is_coupled:
        yield from _coupled_suspects(case)
        return
    model, bulk = case.model, case.bulk_energy
    formula = getattr(case.potential, "formula", None)
    potential = f"potential.formula = {formula}" if formula else "the potential"
    yield Suspect(potential, bulk.density)
    yield Suspect(f"the derivative of {potential}", bulk.slope)
    yield Suspect(f"model.mobility = {model.mobility}", model.mobility_term)
    yield Suspect(f"model.source = {model.source}", model.source_term(case.grid))


def _coupled_suspects(case: Case) -> Iterator[Suspect]:
    """The logarithms of a simplex are finite in every scheme, and are left out."""
    formulas = case.coupled.formulas
    for key, (function, tree) in formulas.given.items():
        if key != "potential.formula":
            yield Suspect(f"{key} = {function}", substitute(tree, {MIXTURE: 1}))
            continue
        yield Suspect(f"{key} = {function}", formulas.parts.rest)
        yield from (
            Suspect(f"the derivative of {key} = {function}", each) for each in formulas.slopes
        )


def _states(names: Sequence[str], ranges: Ranges) -> Iterator[dict[str, np.ndarray]]:
    """Each field at the ends of its range, or at zero within it, with the others midway."""
    middles = {name: np.array(sum(ends) / 2) for name, ends in zip(names, ranges, strict=False)}
    for name, (lowest, highest) in zip(names, ranges, strict=False):
        for u in (lowest, highest, *[0.0] * (lowest < 0 < highest)):
            if np.isfinite(list((state := middles | {name: np.array(u)}).values())).all():
                yield state


def _faults(suspect: Suspect, field_range: FieldRange, case: Case, box: Box) -> Iterator[str]:
    """Where a formula is not finite, in some states that the fields may have."""
    for state in _states(case.names, field_range.ranges):
        for part in chunks(box):
            places = dict(zip(AXES, case.grid.mesh(part), strict=False))
            variables = {**state, **places, "t": np.array(field_range.time)}
            result = np.asarray(evaluate(suspect.tree, variables))
            if (bad := ~np.isfinite(result)).any():
                place = ", ".join(
                    f"{name} = {_digits(np.broadcast_to(value, bad.shape)[bad][0])}"
                    for name, value in variables.items()
                    if name in suspect.tree.names
                )
                yield f"{suspect.name} is {result[bad][0]} at {place}"


def _digits(value: float) -> str:
    """A value that is just beyond a round number must not look like that number."""
    short = f"{value:.6g}"
    return repr(float(value)) if len(short) < 5 and abs(float(short) - value) > 1e-16 else short

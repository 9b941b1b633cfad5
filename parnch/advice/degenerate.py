"""Where a mobility vanishes, a Fourier series may be the wrong tool. These are the signs of it.

The true solution has a corner there, or falls exponentially. A series rings instead, which takes
points to where no flux can bring them back.
"""

from collections.abc import Iterator

import numpy as np

from parnch.case.schema import Case
from parnch.execution.ranges import Ranges
from parnch.expressions import Name
from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.quantities import TIME
from parnch.expressions.tree import in_order
from parnch.setup.setup import Setup
from parnch.stepping.control.guard import box_of

_NEGATIVE = 0.02  # A mobility may be below zero by this share of its largest value.
_RESTING = 1e-12  # A point rests on a bound if it is so much nearer to it than the phase is.
_FINITE_VOLUMES = 'solver.fluxes = "finite-volume"'


def mend(case: Case) -> str:
    """The advice that goes with either sign."""
    if case.grid.has_faces:
        return (
            "The result may be wrong. Finite volumes need the BDF scheme for this, and a mobility "
            "that is written as a product, with its zero in a factor of its own"
        )
    return f"A Fourier series rings there, so the result may be wrong. Set {_FINITE_VOLUMES}"


def of_rise(case: Case) -> str:
    """The cause of an energy that rose, and its mend."""
    step = "time.tolerance" if case.time.tolerance else "time.step"
    if case.grid.has_faces:
        return f"In finite volumes, that is an error of the steps. Lower {step}"
    return (
        "With a degenerate mobility, that means that the grid does not resolve the dilute side of "
        f"the interfaces. Raise domain.points{'' if case.time.tolerance else f', lower {step}'}, "
        f"or set {_FINITE_VOLUMES}"
    )


def frozen_fields(setup: Setup, ranges: Ranges) -> Iterator[str]:
    """A refusal for each field whose mobility is negative wherever the fields are."""
    for i, name in enumerate(setup.case.names):
        if (largest := _largest_mobility(setup, i, ranges)[0]) < -_noise(setup, i):
            yield (
                f"{setup.case.key(i, 'mobility')} is negative everywhere at the start, and at most "
                f"{largest:.3g}, so {name} could not move. Check its sign, and the initial field."
            )


def beyond_zero_of_mobility(setup: Setup, ranges: Ranges) -> Iterator[str]:
    """For each conserved field whose mobility is negative at an end of its range."""
    for i, name in enumerate(setup.case.names):
        largest, *at_ends = _largest_mobility(setup, i, ranges)
        least, reached = min(zip(at_ends, ranges[i], strict=True))
        is_conserved = setup.problem.dynamics[i] == "conserved"
        if is_conserved and least < -_NEGATIVE * abs(largest) - _noise(setup, i):
            yield f"{name} has passed the zero of its mobility, and reached {reached:.4g}"


def resting_on_pole(setup: Setup, ranges: Ranges) -> Iterator[str]:
    """For each field that has points on a bound, though its phases are clear of it."""
    for i, block in setup.blocks.scalars.items():
        if not (block.degeneracy and block.is_conserved and setup.blocks.known_wells[i]):
            continue
        for end, phase, reached in zip(
            block.exact.ends, block.exact.phases, ranges[i], strict=True
        ):
            clearance = abs(phase - end.bound)
            is_clear = _RESTING * clearance > np.spacing(abs(end.bound))
            if end.is_pole and is_clear and abs(reached - end.bound) < _RESTING * clearance:
                yield (
                    f"{setup.case.names[i]} rests on the bound {end.bound:g}, from which its "
                    "logarithm should keep it, and nothing flows through such points"
                )


def _noise(setup: Setup, i: int) -> float:
    """The mobility that round-off gives a field that is absent."""
    round_off = float(np.finfo(setup.case.solver.precision).eps)
    return 100 * round_off * float(setup.normal_form.system.linear_mobility[i, i])


def _largest_mobility(setup: Setup, i: int, ranges: Ranges) -> list[float]:
    """Bounds on a field's own mobility: over its whole range, and at each end of that."""
    names, mobility, (low, high) = setup.case.names, setup.problem.mobility.formula[i][i], ranges[i]
    symbols: dict[Name, Interval] = {
        name: Interval(*each) for name, each in zip(names, ranges, strict=False)
    }
    symbols |= box_of(setup.case.grid) | {
        TIME.value: Interval(setup.case.time.start, setup.case.time.end)
    }
    # Short pieces keep the bound over the whole range tight.
    edges = np.linspace(low, high, 65)
    symbols[names[i]] = Interval(np.r_[low, high, edges[:-1]], np.r_[low, high, edges[1:]])
    bounds = np.broadcast_to(enclose(in_order([mobility]), symbols)[mobility].high, len(edges) + 1)
    return [float(bounds.max()), *bounds[:2].tolist()]

"""Where in a landscape a run is likely to go: each field's wells, and some typical states."""

from itertools import combinations

import numpy as np

from parnch.expressions.matrices import rounded
from parnch.expressions.tree import Numbers
from parnch.grid.box import Grid
from parnch.physics.fields import Field
from parnch.physics.initial import FromArray, FromFormula, Random
from parnch.physics.sampling import sample
from parnch.setup.joint.landscape import DEEPEST, Landscape, draws, set_amounts

_SAMPLES = 48  # So many values stand for the start of a field.
_STARTS = 32  # So many descents begin at random states.
_MOST_PHASES = 12


def samples_of_start(landscape: Landscape, i: int, field: Field, grid: Grid) -> Numbers:
    """Values of one field, with its extremes. A file is not read here, so that gives a guess."""
    initial = field.initial
    if isinstance(initial, Random):
        # Each field is rolled by another amount, so that the fields do not rise together.
        return initial.mean + initial.amplitude * np.roll(np.linspace(-1, 1, _SAMPLES), 7 * i)
    values, shares = np.full(1, np.nan), draws(grid.dimension, _SAMPLES**2)
    points = [(share * n).astype(int) for share, n in zip(shares, grid.points, strict=True)]
    if isinstance(initial, FromFormula) and not initial.maps:
        places = (grid.coordinates(axis, each) for axis, each in enumerate(points))
        values = sample(initial.formula, *places)
    if isinstance(initial, FromArray) and not initial.rescale:
        has_shape = np.shape(initial.array) == grid.shape
        values = initial.array[*points[::-1]].astype(float) if has_shape else values
    if np.isfinite(values).all():
        return np.array([values.min(), values.max(), *values[: _SAMPLES - 2]])
    for simplex in landscape.simplices:
        if i in simplex.fields and simplex.solvent:
            low, high = simplex.interval(i)
            return np.full(_SAMPLES, low + (high - low) / len(simplex.fractions))
    return np.full(_SAMPLES, np.mean(field.wells or 0.0))


def wells_around(landscape: Landscape, samples: Numbers, keeps_mean: np.ndarray) -> Numbers:
    """[field, end] of the range that a run is likely to cover, from samples of its start.

    That is the range of the samples and of the minima that can be reached from around them.
    """
    samples = landscape.inside(samples, 1e-9)
    centre = landscape.inside(samples.mean(axis=1, keepdims=True))
    spread = np.ptp(samples, axis=1, keepdims=True)
    size = np.maximum(np.abs(centre), spread)
    offsets = (2 * draws(len(centre), _STARTS) - 1) * np.geomspace(1e-2, 2, _STARTS)
    around = centre + np.where(size > 0, size, 1) * offsets
    starts = landscape.inside(np.hstack([samples, around, landscape.vertices(centre)]))
    minima = landscape.minima(starts, centre[:, 0], keeps_mean)
    reached = np.hstack([minima, samples])
    wells = np.column_stack([reached.min(axis=1), reached.max(axis=1)])

    # A field that does not separate gets some room around its start.
    for i, middle in enumerate(centre[:, 0].tolist()):
        if np.ptp(wells[i]) <= max(1.5 * spread[i, 0], 1e-3 * size[i, 0]):
            # One that starts as its phases has a scale. Only for one with none is 1 a guess.
            has_phases = minima.size and np.ptp(minima[i]) > spread[i, 0] / 2
            is_centred = abs(middle) <= spread[i, 0] / 4
            half = 1.0 if is_centred and not has_phases else abs(middle) / 2
            wells[i] = min(wells[i, 0], middle - half), max(wells[i, 1], middle + half)
    # That room goes no more than half of the way to a bound.
    for simplex in landscape.simplices:
        for i in simplex.fields:
            low, high = ((bound + centre[i, 0]) / 2 for bound in simplex.interval(i))
            wells[i] = np.clip(wells[i], min(low, *reached[i]), max(high, *reached[i]))
    return rounded(wells, 6)


def typical_states(landscape: Landscape, wells: Numbers, keeps_mean: np.ndarray) -> Numbers:
    """The phases, stretched to reach the wells; the mixed state; and some between these."""
    low, high = wells[:, :1], wells[:, 1:]
    centre, count = landscape.inside((low + high) / 2), len(wells)
    shares = np.hstack([np.eye(count), np.zeros((count, 1)), draws(count, _STARTS)])
    starts = landscape.inside(np.hstack([low + (high - low) * shares, landscape.vertices(centre)]))
    phases = landscape.minima(starts, centre[:, 0], keeps_mean, wells)
    phases = _stretched(landscape, phases if phases.size else centre, wells)
    ends = np.hstack([phases[:, :: 1 + phases.shape[1] // _MOST_PHASES], centre])
    pairs = combinations(ends.T, 2)
    between = [a + share * (b - a) for a, b in pairs for share in (0.25, 0.5, 0.75)]
    return np.column_stack([phases, centre, *between])


def _stretched(landscape: Landscape, phases: Numbers, wells: Numbers) -> Numbers:
    """A field that does not tell the phases apart takes each of its wells in every phase."""
    low, width = phases.min(axis=1, keepdims=True), np.ptp(phases, axis=1, keepdims=True)
    gap = np.diff(wells)
    separates = width > gap / 10
    shares = (phases - low) / np.where(separates, width, 1)
    ends = [0.0] if separates.all() else [0.0, 1.0]
    states = np.hstack([wells[:, :1] + gap * np.where(separates, shares, end) for end in ends])
    # A shared solvent keeps at least the room that it has in each phase.
    for simplex in (each for each in landscape.simplices if each.is_shared):
        amounts = np.array([each.of(states) for each in simplex.solutes])
        room = simplex.total - np.tile(simplex.fractions[-1].of(phases), len(ends))
        shrinking = np.minimum(room / np.maximum(amounts.sum(axis=0), 1e-300), 1)
        set_amounts(states, simplex, amounts * shrinking)
    return landscape.inside(states, np.exp(-DEEPEST))

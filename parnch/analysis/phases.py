"""The phases of a snapshot: their compositions, and their shares of the volume.

A phase is a composition at which the fields are flat over some of the box. So this needs no
knowledge of the free energy, and there may be more phases than fields.

In an interface of the width w, a point whose composition is the distance D from a phase has a slope
of the order D/w. So it founds a phase of its own only if its slope is far less than that.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parnch.case.values import LostFunctionError
from parnch.expressions.system import Simplex
from parnch.expressions.tree import Numbers
from parnch.grid.box import chunks, whole
from parnch.physics.potentials import Mixture
from parnch.setup.loading import setup_of
from parnch.storage.results import Run

APART = 0.25  # Two phases differ by this share of the range of some field.
_FLAT = 0.2  # In a phase, the slope is below this share of that in an interface that leads to it.
_LEAST_SHARE = 1e-3  # Fewer flat points are a triple junction, or the last of a drop.
_LEAST_RANGE = 0.3  # That of a field counts as at least this share of the gap between its wells.
_MOST_POINTS = 50_000  # So many stand for a snapshot,
_MOST_CHUNKS = 16  # and they come from so many parts of it.


class Phases(NamedTuple):
    """Those of one snapshot."""

    compositions: Numbers  # [phase, field]
    weights: Numbers  # Each field counts so much in telling them apart.


class PhaseFinder:
    """A *composition* has the value of each field. A *position* has them as shares of ranges."""

    def __init__(self, fields: Sequence[Run]) -> None:
        run = fields[0]
        self._fields, self._grid = fields, run.case.grid
        ranges = np.array([each.phases for each in self._fields])
        wells = [each.wells or (0.0, 0.0) for each in run.case.each_field]
        gaps = np.maximum(np.ptp(ranges, axis=1), _LEAST_RANGE * np.ptp(wells, axis=1))
        self._low, self.ranges = ranges.min(axis=1), np.where(gaps > 0, gaps, 1)
        self._solvents = _with_solvents(run)
        self.is_mixture = isinstance(run.case.potential, Mixture) or bool(self._solvents)
        self.names = list(run.case.names)
        """Those of the fields, and then of the solvents."""
        if self.is_mixture:
            several = [f"solvent{i + 1}" for i in range(len(self._solvents))]
            self.names += several if several[1:] else ["solvent"]

    def position(self, compositions: Numbers) -> Numbers:
        """The last index is that of the field."""
        return (compositions - self._low) / self.ranges

    def with_solvents(self, composition: Numbers) -> Numbers:
        """A value for each of `names`."""
        if self.is_mixture and not self._solvents:
            return np.append(composition, 1 - composition.sum())
        amounts = [each.fractions[-1].of(composition[:, None]) for each in self._solvents]
        return np.concatenate([composition, *amounts])

    def phases(self, time: float) -> Phases:
        """Fields that are nowhere flat are one phase."""
        samples = list(self._samples(time))
        points, slopes = (np.concatenate(each) for each in zip(*samples, strict=True))
        # A field that varies only smoothly, as a solute that diffuses does, tells no phases apart.
        steepest = slopes.max(axis=0)
        weights = np.minimum(2 * steepest / (steepest.max() or 1), 1)
        centres = _plateaus(self.position(points) * weights, (slopes * weights).max(axis=1))
        if len(centres) < 2:
            return Phases(points.mean(axis=0, keepdims=True), weights)
        return Phases(np.array([points[each].mean(axis=0) for each in centres]), weights)

    def shares(self, time: float, phases: Phases) -> Numbers:
        """A point in an interface is divided between two phases by the lever rule."""
        compositions, weights = phases
        total = np.zeros(len(compositions))
        for box in chunks(whole(self._grid.shape)):
            points = self.position(self._read(time, box[0])).reshape(-1, len(self._fields))
            points = points[~np.isnan(points[:, 0])]  # The solid of a mask is no phase.
            total += _amounts(points * weights, self.position(compositions) * weights)
        return total / total.sum()

    def _read(self, time: float, span: slice) -> Numbers:
        return np.stack([each.snapshot(time, span) for each in self._fields], axis=-1)

    def _samples(self, time: float) -> Iterator[tuple[Numbers, Numbers]]:
        """For some points of each chunk, [point, field] of the values and of the scaled slopes."""
        grid, spans = self._grid, [box[0] for box in chunks(whole(self._grid.shape))]
        spans = spans[:: 1 + (len(spans) - 1) // _MOST_CHUNKS]
        for span in spans:
            start = max(span.start - 1, 0)
            values = self._read(time, slice(start, span.stop + 1))
            positions = self.position(values)
            squares: Numbers = np.zeros(values.shape)
            for axis, spacing in enumerate(grid.spacing[::-1]):
                # A central difference would take the tip of every spike for flat.
                steps = np.nan_to_num(np.diff(positions, axis=axis) / spacing) ** 2
                for ends in ((0, 1), (1, 0)) if steps.size else ():
                    widths = [ends if each == axis else (0, 0) for each in range(values.ndim)]
                    squares += np.pad(steps, widths, "edge") / 2
            own = slice(span.start - start, span.stop - start)
            points, squares = (
                each[own].reshape(-1, values.shape[-1]) for each in (values, squares)
            )
            some = np.random.default_rng(0).permutation(len(points))
            some = some[~np.isnan(points[some, 0])][: _MOST_POINTS // len(spans)]
            yield points[some], np.sqrt(squares[some])


def phase_table(run: Run) -> list[dict[str, float]]:
    """A row for each phase at each time. They are numbered from the end, where they are purest."""
    finder, known, rows = PhaseFinder(run.each_field()), list[Numbers](), []
    columns = ["time", "phase", "share"]
    for name in finder.names:
        columns.append(f"{name}_" if name in (*columns, "run") else name)
    for time in run.times[::-1].tolist():
        phases = finder.phases(time)
        compositions, shares = phases.compositions, finder.shares(time, phases)
        order = np.argsort(-shares)
        places = _recognised(finder.position(compositions[order]), known)
        for place, i in zip(places, order, strict=True):
            cells = (
                time,
                place + 1,
                float(shares[i]),
                *finder.with_solvents(compositions[i]).tolist(),
            )
            rows.append(dict(zip(columns, cells, strict=True)))
    return sorted(rows, key=lambda row: (row["time"], row["phase"]))


def _recognised(positions: Numbers, known: list[Numbers]) -> list[int]:
    """The place of each among the `known` ones, which are brought up to date."""
    distances = [
        (np.abs(new - old).max(), i, j)
        for i, new in enumerate(positions)
        for j, old in enumerate(known)
    ]
    places: dict[int, int] = {}
    for distance, i, j in sorted(distances):
        if distance < APART and i not in places and j not in places.values():
            places[i], known[j] = j, positions[i]
    for i in (i for i in range(len(positions)) if i not in places):
        places[i] = len(known)
        known.append(positions[i])
    return [places[i] for i in range(len(positions))]


def _plateaus(points: Numbers, slopes: Numbers) -> list[np.ndarray]:
    """For each phase, the numbers of its flattest points. The flattest of all founds the first."""
    order, limit = np.argsort(slopes, kind="stable"), _FLAT * slopes.max()
    points, slopes, found = points[order], slopes[order], []
    distances, is_left = np.ones(len(points)), np.ones(len(points), bool)
    while (is_free := is_left & (distances > APART) & (slopes <= limit * distances)).any():
        from_founder = np.abs(points - points[is_free.argmax()]).max(axis=1)
        members = np.flatnonzero(is_free & (from_founder < APART))
        is_left[members] = False
        if len(members) >= _LEAST_SHARE * len(points):
            flattest = members[: 1 + len(members) // 2]
            centre = points[flattest].mean(axis=0)
            distances = np.minimum(distances, np.abs(points - centre).max(axis=1))
            found.append(order[flattest])
    return found


def _amounts(points: Numbers, phases: Numbers) -> Numbers:
    """Each point is moved to the nearest line between two phases, and divided between those."""
    if len(phases) == 1:
        return np.array([len(points)], dtype=float)
    squares = np.array([((points - each) ** 2).sum(axis=1) for each in phases])
    least, lever = np.full(len(points), np.inf), np.zeros(len(points))
    ends = np.zeros((2, len(points)), int)
    for a, b in combinations(range(len(phases)), 2):
        length = ((phases[a] - phases[b]) ** 2).sum()
        along = (squares[a] - squares[b] + length) / (2 * length)
        share = np.clip(along, 0, 1)
        square = squares[a] + length * share * (share - 2 * along)
        is_nearer = square < least
        least[is_nearer], lever[is_nearer] = square[is_nearer], share[is_nearer]
        ends[:, is_nearer] = [[a], [b]]
    return np.bincount(ends.ravel(), np.append(1 - lever, lever), len(phases)).astype(float)


def _with_solvents(run: Run) -> list[Simplex]:
    """The sets of fields that share one."""
    with suppress(LostFunctionError):
        return [each for each in setup_of(run.case).blocks.simplices if each.is_shared]
    return []

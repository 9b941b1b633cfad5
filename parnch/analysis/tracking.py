"""Following domains from one snapshot to the next, by the points that they have in common.

An old and a new domain are the same if each overlaps the other more than it overlaps any third.
"""

from collections import Counter
from enum import StrEnum, auto
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from parnch.analysis.domains import Domains
from parnch.grid.box import Grid, chunks, whole

_TAKEN_IN = 0.5  # A domain has merged into another, or split off it, if they share so much of it.
_FURTHEST = 4  # One that has left its place is looked for within so many radii,
_ALIKE = 1.25  # among new ones whose radius is within this factor.

Overlaps = dict[int, tuple[int, int]]
"""For a domain, the one of the other snapshot that it shares most points with, and how many."""


class Change(StrEnum):
    BIRTH = auto()
    DEATH = auto()
    MERGE = auto()
    SPLIT = auto()


class Event(NamedTuple):
    """It happened between the snapshots at `since` and at `time`."""

    time: float
    since: float
    event: Change
    id: int
    other: int | None  # The domain merged into this one, or split off it.


class Tracker:
    """Is given the snapshots in order, and keeps only the last."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._new_ids = grid, count(1)
        self._last: tuple[float, Domains, list[int]] | None = None
        self.events: list[Event] = []

    def identify(self, time: float, new: Domains) -> list[int]:
        """The id of each domain. No id is ever used again."""
        ids = self._follow(time, new) if self._last else [next(self._new_ids) for _ in new.volumes]
        self._last = time, new, ids
        return ids

    def _follow(self, time: float, new: Domains) -> list[int]:
        assert self._last
        since, old, old_ids = self._last
        heirs, parents = _largest_overlaps(old, new)
        same = {j: i for j, (i, _) in parents.items() if heirs[i][0] == j}
        merged, split = self._taken_in(heirs, old), self._taken_in(parents, new)
        lost = sorted(set(range(len(old_ids))) - set(same.values()) - set(merged))
        found = sorted(set(range(len(new.volumes))) - set(same) - set(split))
        same |= self._moved(old, lost, new, found)

        ids = [
            old_ids[same[j]] if j in same else next(self._new_ids) for j in range(len(new.radii))
        ]
        for i in sorted(set(range(len(old_ids))) - set(same.values())):
            change, other = (Change.MERGE, ids[merged[i]]) if i in merged else (Change.DEATH, None)
            self.events.append(Event(time, since, change, old_ids[i], other))
        for j in (j for j in range(len(ids)) if j not in same):
            change, other = (
                (Change.SPLIT, old_ids[split[j]]) if j in split else (Change.BIRTH, None)
            )
            self.events.append(Event(time, since, change, ids[j], other))
        return ids

    def _taken_in(self, overlaps: Overlaps, domains: Domains) -> dict[int, int]:
        """Those that lie mostly within one domain of the other snapshot, with that one."""
        least = _TAKEN_IN * domains.volumes / self._grid.cell_volume
        return {own: other for own, (other, points) in overlaps.items() if points >= least[own]}

    def _moved(
        self, old: Domains, lost: list[int], new: Domains, found: list[int]
    ) -> dict[int, int]:
        """For new domains, the old ones that they are though the two do not overlap."""
        lost = [i for i in lost if np.isfinite(old.centres[i]).all()]
        found = [j for j in found if np.isfinite(new.centres[j]).all()]
        if not (lost and found):
            return {}
        grid = self._grid
        # Twice the period along a walled axis keeps the two walls apart.
        periods = np.multiply(grid.size, np.where(grid.walls, 2, 1))
        before, after = (
            (centres - grid.origin) % periods for centres in (old.centres[lost], new.centres[found])
        )
        distances, nearest_old = KDTree(before, boxsize=periods).query(after)
        nearest_new = KDTree(after, boxsize=periods).query(before)[1]
        same = {}
        for n, (distance, o) in enumerate(zip(distances, nearest_old, strict=True)):
            smaller, larger = sorted((old.radii[lost[o]], new.radii[found[n]]))
            if (
                nearest_new[o] == n
                and distance <= _FURTHEST * smaller
                and larger <= _ALIKE * smaller
            ):
                same[found[n]] = lost[o]
        return same


def _largest_overlaps(old: Domains, new: Domains) -> tuple[Overlaps, Overlaps]:
    """Those of the old domains, and those of the new ones."""
    shared, width = Counter[int](), len(new.volumes)
    for box in chunks(whole(old.labels.shape)):
        before, after = old.labels[box].astype(np.int64) - 1, new.labels[box].astype(np.int64) - 1
        pairs = (before * width + after)[(before >= 0) & (after >= 0)]
        keys, counts = np.unique(pairs, return_counts=True)
        shared.update(dict(zip(keys.tolist(), counts.tolist(), strict=True)))
    heirs: Overlaps = {}
    parents: Overlaps = {}
    for key, points in shared.most_common():
        i, j = divmod(key, width)
        heirs.setdefault(i, (j, points))
        parents.setdefault(j, (i, points))
    return heirs, parents

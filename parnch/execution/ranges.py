"""The least and the largest values of fields, and other figures that ranks have to agree on."""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

Ranges = Sequence[Sequence[float]]
"""The least and the largest value of each field."""


def peak_of(summary: Sequence[float]) -> float:
    """A rank's max|u|, from `Passes.summary`; infinite if u or its energy is not finite."""
    if not math.isfinite(summary[0]):
        return math.inf
    return max(0.0, -min(summary[1::2]), *summary[2::2])  # A rank may have only solid.


def ranges_of(summary: Sequence[float]) -> list[tuple[float, float]]:
    """Each field's least and largest value, from `Passes.summary`."""
    return list(zip(summary[1::2], summary[2::2], strict=True))


def largest_size(ranges: Ranges) -> float:
    """max|u| over all the fields."""
    return max(max(-lowest, highest) for lowest, highest in ranges)


def as_maxima(ranges: Ranges) -> list[float]:
    """The ends in turn, with each least one negated, so that one maximum over ranks finds all."""
    return [end for lowest, highest in ranges for end in (-lowest, highest)]


def from_maxima(ends: Sequence[float]) -> list[tuple[float, float]]:
    """The inverse of `as_maxima`."""
    return [(-depth, highest) for depth, highest in zip(ends[::2], ends[1::2], strict=True)]


def overall(ranges: Ranges, comm: MPI.Intracomm) -> list[tuple[float, float]]:
    """The ranges over all the ranks. Collective."""
    ends = np.array(as_maxima(ranges), dtype=float)
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return from_maxima(ends.tolist())


def combine_over_ranks(
    comm: MPI.Intracomm, sums: Sequence[list[float]], maxima: Sequence[list[float]]
) -> None:
    """Replace each number by its sum over the ranks, or by its maximum. Collective.

    Rank 0 does the arithmetic, since a reduction may round differently from rank to rank.
    """
    if comm.size == 1:
        return
    lists, count = [*sums, *maxima], sum(map(len, sums))
    mine = np.array([number for each in lists for number in each])
    parts = np.empty((comm.size, len(mine)) if comm.rank == 0 else 0)
    comm.Gather(mine, parts)
    if comm.rank == 0:
        with np.errstate(all="ignore"):
            mine[:count], mine[count:] = parts[:, :count].sum(axis=0), parts[:, count:].max(axis=0)
    comm.Bcast(mine)
    combined = iter(mine.tolist())
    for each in lists:
        each[:] = [next(combined) for _ in each]

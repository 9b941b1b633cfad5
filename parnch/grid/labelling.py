"""Finding the closed pores of a mask, of which each rank has only its own block.

Each rank labels the *pieces* of pores in its block. Those that touch across the edges of the blocks
are then joined. The pores are numbered in the order of their first cells, whatever the ranks are.
"""

import numpy as np
from scipy import ndimage, sparse

from parnch.errors import InputError
from parnch.grid.layout import Layout
from parnch.grid.staircase import Staircase
from parnch.parameters import Indices

MOST_PORES = 4_000_000
"""Every rank keeps some numbers for each."""


def label_pores(mask: Staircase, layout: Layout) -> tuple[np.ndarray, int]:
    """The number of each cell's pore, from 1, or 0 in the solid; and their count. Collective."""
    comm = layout.comm
    pieces, count = ndimage.label(mask.inside)
    counts = comm.allgather(count)
    before, total = sum(counts[: comm.rank]), sum(counts)
    joins = np.hstack(comm.allgather(_joins(pieces, before, mask)))
    _check_count(total - joins.shape[1])
    graph = sparse.coo_matrix((np.ones(joins.shape[1], bool), tuple(joins - 1)), (total, total))
    pores, pore_of_piece = sparse.csgraph.connected_components(graph, directed=False)
    _check_count(pores)

    first_cells = np.full(pores, layout.grid.count)
    of_pieces = np.concatenate(comm.allgather(_first_cells(pieces, layout)))
    np.minimum.at(first_cells, pore_of_piece, of_pieces)
    numbers = 1 + np.argsort(np.argsort(first_cells))
    own = np.concatenate([[0], numbers[pore_of_piece[before : before + count]]])
    return own.astype(np.int32)[pieces], pores


def _joins(pieces: np.ndarray, before: int, mask: Staircase) -> Indices:
    """[end, join] of the pieces, as they are numbered through all the ranks."""
    found = []
    for axis in range(pieces.ndim):
        ends = pieces.take([0, -1], -1 - axis).astype(np.int64)
        ends[ends > 0] += before
        pairs = np.array(
            [each.take(-1, -1 - axis).ravel() for each in (ends, mask.shifted(ends, axis, 1))]
        )
        found.append(pairs[:, pairs.all(axis=0) & (pairs[0] != pairs[1])])
    return np.unique(np.hstack(found), axis=1)


def _first_cells(pieces: np.ndarray, layout: Layout) -> Indices:
    """Their numbers in the whole grid. SciPy numbers the pieces in the order of these."""
    highest = np.maximum.accumulate(pieces.ravel())
    places = np.searchsorted(highest, np.arange(1, highest[-1] + 1, dtype=highest.dtype))
    local = zip(np.unravel_index(places, pieces.shape), layout.real_box, strict=True)
    return np.ravel_multi_index([index + span.start for index, span in local], layout.grid.shape)


def _check_count(pores: int) -> None:
    if pores > MOST_PORES:
        raise InputError(
            f"domain.mask has at least {pores} closed pores, and may have {MOST_PORES}. Remove the "
            "noise from its image, as with a median filter."
        )

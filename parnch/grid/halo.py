"""The neighbours of a rank's cells, for the arrays that describe a mask. All is collective."""

import numpy as np

from parnch.grid.layout import Layout


def beyond(block: np.ndarray, layout: Layout, axis: int, side: int) -> np.ndarray:
    """The layer of cells next to the rank's block, on its lower side (−1) or its upper (1).

    Beyond a wall it is the block's own last layer, as in a mirror.
    """
    first, last = (block.take([end], -1 - axis) for end in (0, -1))
    own, layer = (last, first) if side > 0 else (first, last)
    if axis:
        comm, sent = layout.z_comm if axis == 2 else layout.y_comm, layer.copy()
        receiver, sender = ((comm.rank + step) % comm.size for step in (-side, side))
        comm.Sendrecv(sent, receiver, recvbuf=layer, source=sender)
    return own if ends_at_wall(layout, axis, side) else layer


def shifted(block: np.ndarray, layout: Layout, axis: int, side: int) -> np.ndarray:
    """For each cell, the value of its neighbour on one side."""
    layers = np.moveaxis(found := np.roll(block, -side, -1 - axis), -1 - axis, 0)
    layers[-(side > 0)] = np.moveaxis(beyond(block, layout, axis, side), -1 - axis, 0)[0]
    return found


def ends_at_wall(layout: Layout, axis: int, side: int) -> bool:
    """Whether the rank's block does. This is not collective."""
    span, grid = layout.real_box[-1 - axis], layout.grid
    return grid.walls[axis] and (span.stop == grid.points[axis] if side > 0 else span.start == 0)

"""The one direction from which a box in 3D is seen, and its edges."""

import numpy as np
from matplotlib.axes import Axes

from parnch.parameters import Reals


def _direction(elevation: float, azimuth: float) -> Reals:
    up, around = np.radians([elevation, azimuth])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


TOWARDS_VIEWER, LIGHT = _direction(24, -56), _direction(49, -81)
PICTURE = np.column_stack([_direction(0, -56 + 90), _direction(24 + 90, -56)])
"""Takes a point of the box to its place in the picture."""


def outline(size: np.ndarray) -> tuple[Reals, Reals]:
    """The lower left and the upper right corner of the picture of a box."""
    corners = np.array(list(np.ndindex(2, 2, 2))) * size @ PICTURE
    return corners.min(axis=0), corners.max(axis=0)


def draw_box(axes: Axes, size: np.ndarray) -> None:
    """Its edges, with the axes fitted around them."""
    hidden_corner = TOWARDS_VIEWER < 0
    for corner in np.ndindex(2, 2, 2):
        for axis in np.flatnonzero(np.array(corner) == 0):
            ends = np.array([corner, corner], dtype=bool)
            ends[1, axis] = True
            behind = (ends == hidden_corner).all(axis=1).any()
            axes.plot(*(ends * size @ PICTURE).T, color="0.3", lw=0.6, zorder=1 if behind else 3)
    (left, bottom), (right, top) = outline(size)
    margin = 0.02 * max(right - left, top - bottom)
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect=1)
    axes.set_axis_off()

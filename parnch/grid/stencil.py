"""Resampling data along one axis without ringing: every new value is a mean of old ones."""

import math

import numpy as np

from parnch.parameters import Indices, Reals


class Stencil:
    """Averages over each new cell where that is wider than an old one, and otherwise interpolates.

    Both are the mean of the old cells under a window. `cells` cover the box from end to end;
    otherwise the values are at points that start on its edge, and it is periodic.
    """

    def __init__(self, old: int, new: int, *, cells: bool) -> None:
        ratio = old / new
        width = max(ratio, 1)
        centres = (np.arange(new) + 0.5) * ratio - 0.5 if cells else np.arange(new) * ratio
        starts = (centres - width / 2 + 0.5)[:, None]  # where old cell i spans i to i + 1
        index = np.floor(starts).astype(int) + np.arange(math.ceil(width) + (old != new))
        overlaps = np.minimum(index + 1, starts + width) - np.maximum(index, starts)
        self._weights = np.maximum(overlaps, 0) / width
        self._index = np.clip(index, 0, old - 1) if cells else index % old
        self._changes = old != new

    def sources(self, span: slice) -> Indices:
        """The old values that a span of new ones needs, in order."""
        return np.unique(self._index[span])

    def apply(self, values: Reals, axis: int, span: slice) -> Reals:
        """`values` holds the `sources` of the span along an axis."""
        if not self._changes:
            return values
        index = np.searchsorted(self.sources(span), self._index[span])
        shape = [-1] + [1] * (values.ndim - 1 - axis)
        pairs = zip(index.T, self._weights[span].T, strict=True)
        return sum(
            (values.take(i, axis) * weights.reshape(shape) for i, weights in pairs), np.zeros(1)
        )

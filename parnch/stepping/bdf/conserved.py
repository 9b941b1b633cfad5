"""Keeping the sums of fields that the reactions conserve.

A fast reaction is a small difference of large terms, whose round-off grows with the rate. The
reaction itself removes that again, except from such a sum, where it would pile up.
"""

import math
from collections.abc import Sequence
from operator import mul

import numpy as np

from parnch.expressions.matrices import product
from parnch.planning.implicit import ImplicitEquation


class ConservedSums:
    """The `sizes` of the components make them comparable, so the largest take the corrections."""

    def __init__(self, form: ImplicitEquation, sizes: Sequence[float]) -> None:
        self._sizes = sizes
        self._normals: list[list[float]] = []
        """These are orthonormal, and span the sums of the components over their sizes."""
        for weights in form.conserved:
            of_components = product(weights[None], form.basis.matrix)[0]
            normal = self._across((of_components * np.array(sizes)).tolist())
            length = math.hypot(*normal)
            self._normals.append([each / length for each in normal])

    def kept_by(self, increments: list[float]) -> list[float]:
        """The increments of the components' means that are nearest to these, and change no sum."""
        if not self._normals:
            return increments
        shares = [each / size for each, size in zip(increments, self._sizes, strict=True)]
        return list(map(mul, self._across(shares), self._sizes))

    def _across(self, vector: list[float]) -> list[float]:
        for normal in self._normals:
            along = sum(map(mul, normal, vector))
            vector = [each - along * n for each, n in zip(vector, normal, strict=True)]
        return vector

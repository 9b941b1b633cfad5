"""Linear combinations of spectral fields, in arithmetic that does not depend on the ranks."""

from typing import NamedTuple, Self

import numpy as np

from parnch.expressions.tree import Numbers
from parnch.vector import Integer, Memory, Real, Variable

_AT_ONCE = 2**14  # numbers of each field


def combine(matrix: Numbers, fields: np.ndarray, result: np.ndarray) -> None:
    """result[i] = Σ matrix[i, a]·fields[a]. The two arrays may be the same."""
    source, target = fields.reshape(len(fields), -1), result.reshape(len(result), -1)
    for start in range(0, source.shape[1], _AT_ONCE):
        part = source[:, start : start + _AT_ONCE].astype(float)
        for row, each in zip(matrix, target, strict=True):
            each[start : start + _AT_ONCE] = sum(row[a] * part[a] for a in np.flatnonzero(row))


class Weights(NamedTuple):
    """Those of spectral fields that lie `stride` numbers apart, for a sum that is never stored."""

    values: Memory
    length: Integer
    stride: Integer

    @classmethod
    def given(cls, weights: Numbers, fields: np.ndarray) -> Self:
        values = Memory.given(np.array(weights, dtype=float))
        return cls(values, Integer.given(len(fields)), Integer.given(fields[0].size))

    def sum_at(self, first: Memory) -> Real:
        """In vector code and in double precision, given a vector's place in the first field."""
        total = Variable(first[0].to(8).constant(0))
        for a in self.length.range():
            total.set(total.get() + self.values.single(a) * first[a * self.stride].to(8))
        return total.get()

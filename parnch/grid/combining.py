"""Linear combinations of spectral fields, in arithmetic that does not depend on the ranks."""

import numpy as np

from parnch.expressions.tree import Numbers

_AT_ONCE = 2**14  # numbers of each field


def combine(matrix: Numbers, fields: np.ndarray, result: np.ndarray) -> None:
    """result[i] = Σ matrix[i, a]·fields[a]. The two arrays may be the same."""
    source, target = fields.reshape(len(fields), -1), result.reshape(len(result), -1)
    for start in range(0, source.shape[1], _AT_ONCE):
        part = source[:, start : start + _AT_ONCE].astype(float)
        for row, each in zip(matrix, target, strict=True):
            each[start : start + _AT_ONCE] = sum(row[a] * part[a] for a in np.flatnonzero(row))

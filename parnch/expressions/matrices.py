"""Small matrices with a row for each field, in arithmetic that is the same on any machine."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from parnch.expressions.tree import Numbers


def product(*matrices: Numbers) -> Numbers:
    """Unlike `@`, it never depends on which BLAS routine a rank's processor is given."""
    return reduce(lambda a, b: (a[:, :, None] * b[None]).sum(axis=1), matrices)


def connected(links: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """For each row, all the rows that some chain of links joins it to, itself included."""
    reach = links | links.T | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return tuple(tuple(np.flatnonzero(row).tolist()) for row in reach)


def off_diagonal_bound(matrix: Numbers, scales: Numbers) -> Numbers:
    """A diagonal that is at least the rest of a matrix, by Gershgorin's theorem.

    `scales` are typical sizes of the diagonal entries, which may have any units.
    """
    others = (np.abs(matrix) + np.abs(matrix.T)) / 2 * (1 - np.eye(len(matrix)))
    return np.asarray((others * np.sqrt(np.divide.outer(scales, scales))).sum(axis=1))


def least_eigenvalue(matrices: Numbers, scales: Numbers) -> Numbers:
    """That of the symmetric part of each matrix along the last two indices, over the `scales`."""
    scaled = matrices / np.sqrt(np.multiply.outer(scales, scales))
    return np.asarray(np.linalg.eigvalsh(scaled + np.swapaxes(scaled, -1, -2))[..., 0] / 2)


def rounded(values: ArrayLike, digits: int = 3) -> Numbers:
    """For an estimate, whose last digits mean nothing and would differ from machine to machine."""
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"), otypes=[float])(values)


def submatrix(matrices: Numbers, rows: Sequence[int]) -> Numbers:
    """Some rows with the same columns, of each matrix along the last two indices."""
    return matrices[..., list(rows), :][..., list(rows)]

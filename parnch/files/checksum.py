"""A checksum of an array that does not depend on how it is divided among ranks.

Each stored word is mixed with its position in the whole array, and the results are added modulo
2⁶⁴. The mixing is one-to-one, so a change to any single word is always seen.
"""

import h5py
import numpy as np

from parnch.grid.box import Box, chunks, whole

MODULUS = 2**64
_WORDS_IN_CACHE = 2**14
_GOLDEN, _MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def checksum(values: np.ndarray, box: Box, shape: tuple[int, ...]) -> int:
    """The share of the contiguous `values`, which fill `box` in an array of `shape`."""
    words = values.view(f"u{min(values.itemsize, 8)}")
    per_value = values.itemsize // words.itemsize
    row = np.zeros((), dtype=np.uint64)
    for part, n in zip(box[:-1], shape, strict=False):
        row = np.add.outer(row * np.uint64(n), np.arange(part.start, part.stop, dtype=np.uint64))
    column = np.arange(per_value * box[-1].start, per_value * box[-1].stop, dtype=np.uint64)
    row_keys = row.reshape(-1, 1) * np.uint64(per_value * shape[-1]) * _GOLDEN
    column_keys = (column + np.uint64(1)) * _GOLDEN
    words = words.reshape(len(row_keys), -1)
    total, rows = 0, max(1, _WORDS_IN_CACHE // len(column))
    for start in range(0, len(words), rows):
        mixed = row_keys[start : start + rows] + column_keys
        mixed ^= words[start : start + rows]
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIX
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % MODULUS


def stored_checksum(dataset: h5py.Dataset, rank: int = 0, ranks: int = 1) -> int:
    """One rank's share of the checksum of what is on disk, read a chunk at a time."""
    boxes = list(chunks(whole(dataset.shape)))[rank::ranks]
    return sum(checksum(dataset[box], box, dataset.shape) for box in boxes) % MODULUS

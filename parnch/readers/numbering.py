"""Putting the files of a stack in the order of the numbers in their names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

_NUMBER = re.compile(r"(-?)(\d+)(?:[.,p](\d+))?(e[-+]?\d+(?![a-z]))?")


def in_order_of_numbers(paths: Sequence[Path]) -> list[Path]:
    """So slice9 comes before slice10, z0.25 before z0.5, and z_-2 before z_-1.

    A hyphen or a point may also just be a separator, as in slice-1 or scan3.10. The names that
    differ only in their numbers decide that together.
    """
    alike: dict[tuple[str, ...], dict[Path, list[re.Match[str]]]] = defaultdict(dict)
    for path in paths:
        name = path.stem.lower().replace("−", "-")
        words = tuple(_NUMBER.sub("\0", name).replace("+\0", "\0").split("\0"))
        alike[words][path] = list(_NUMBER.finditer(name))
    keys = {}
    for words, numbers in alike.items():
        columns = [_values(column) for column in zip(*numbers.values(), strict=True)]
        for i, path in enumerate(numbers):
            pairs = [(word, column[i]) for word, column in zip(words, columns, strict=False)]
            keys[path] = [*pairs, (words[-1], ())], path.name
    return sorted(paths, key=keys.__getitem__)


def _values(numbers: Sequence[re.Match[str]]) -> list[tuple[float, ...]]:
    """For the number in one place of every name."""
    # In slice-1, slice-2 every name has the hyphen, and it is joined to a word.
    is_separator = all(
        each[1] and each.string[: each.start()].rstrip()[-1:].isalnum() for each in numbers
    )
    # A decimal is either written without a last zero, or padded to the width of the others.
    fractions = [each[3] or "" for each in numbers]
    is_counter = len(set(map(len, fractions))) > 1 and any(
        len(each) > 1 and each.endswith("0") for each in fractions
    )
    values: list[tuple[float, ...]] = []
    for each, fraction in zip(numbers, fractions, strict=True):
        sign = -1 if each[1] and not is_separator else 1
        if is_counter or not (fraction or each[4]):
            values.append((sign * int(each[2]), int(fraction or 0)))
        else:
            values.append((sign * float(f"{each[2]}.{fraction}{each[4] or ''}"), 0))
    return values

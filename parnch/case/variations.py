"""The combinations of values that a sweep runs through, and the names of their directories."""

import math
import re
import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import product

from parnch.case.repair import split_outside_brackets
from parnch.case.sections import NESTED, SECTIONS, Table
from parnch.case.spelling import plain
from parnch.case.text import parse_setting
from parnch.errors import InputError

MOST_RUNS = 100_000
_KEY = re.compile(rf"(?:^|_)((?:{'|'.join([*SECTIONS, *NESTED, 'parameters'])})(?:\.\w+)*)=")


def combinations(varied: Sequence[str]) -> Iterator[Table]:
    """The values of the keys in each run, from the arguments of --vary."""
    choices: dict[str, list[object]] = {}
    for text in varied:
        key, listed = _parse(text)
        if key in choices or len(set(map(_hashable, listed))) < len(listed):
            raise InputError(f"--vary {text} repeats a key or a value. Give each once.")
        choices[key] = listed
    if (count := math.prod(map(len, choices.values()))) > MOST_RUNS:
        raise InputError(f"--vary asks for {count} runs. Keep a sweep to {MOST_RUNS}.")
    return (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))


def identity(values: Mapping[str, object]) -> Hashable:
    """It is the same in any order of the keys, and for 1 and 1.0."""
    return frozenset((key, _hashable(value)) for key, value in values.items())


def name_of(values: Mapping[str, object]) -> str:
    name = "_".join(f"{key}={_inert(value)}" for key, value in values.items())
    return name if len(name) <= 200 else f"{name[:190]}~{zlib.crc32(name.encode()):08x}"


def values_in(name: str) -> Table:
    """The inverse of `name_of`. A value that has lost something stays the text that it became."""
    _, *parts = _KEY.split(name)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {key: parse_setting(f"{key}={text}")[1] if text else text for key, text in pairs}


def _hashable(value: object) -> Hashable:
    if isinstance(value, dict):
        return identity(value)
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _parse(text: str) -> tuple[str, list[object]]:
    key, _, listed = (part.strip() for part in text.partition("="))
    items = split_outside_brackets(listed, ",")
    if not key or not all(items):
        raise InputError(f"--vary {text} must be KEY=A,B,C, or KEY=1..8 for whole numbers.")
    values: list[object] = []
    for item in items:
        if span := re.fullmatch(r"(-?\d+)\s*\.\.\s*(-?\d+)", item):
            first, last = map(int, span.groups())
            if not 0 <= last - first < MOST_RUNS:
                raise InputError(f"--vary {text} must count upwards, through at most {MOST_RUNS}.")
            values += range(first, last + 1)
        elif re.fullmatch(r"[-\d.e]+\.\.[-\d.e]+", item):
            raise InputError(
                f"--vary {text}: a range is for whole numbers. List others, as in 0.1,0.2."
            )
        else:
            values.append(parse_setting(f"{key}={item}", "--vary")[1])
    return re.sub(r"[^\w.]", "_", ".".join(map(plain, key.split(".")))).lstrip("."), values


def _inert(value: object) -> str:
    """A value as part of a file name. One that loses anything on the way gains a digest."""
    text = re.sub(r"[^A-Za-z0-9.+-]+", "-", str(value))[:40]
    return (
        text if text == str(value) else f"{text.strip('-')}~{zlib.crc32(str(value).encode()):08x}"
    )

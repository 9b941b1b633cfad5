"""The cases of a sweep."""

import math
import re
import zlib
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from parnch.case.loading import Source
from parnch.case.repair import split_outside_brackets
from parnch.case.schema import Case
from parnch.case.spelling import plain
from parnch.case.text import parse_setting
from parnch.errors import InputError
from parnch.setup.loading import load_case

MOST_RUNS = 100_000


class Member(NamedTuple):
    """One run of a sweep: the values of the varied keys, and its case or why it has none."""

    name: str  # of its directory
    values: dict[str, object]
    case: Case | InputError


def combinations(
    source: Source, overrides: Mapping[str, object], varied: Sequence[str]
) -> list[Member]:
    """A combination that makes no case holds its error, unless none makes one."""
    choices: dict[str, list[object]] = {}
    for text in varied:
        key, listed = _parse(text)
        if key in choices or len(set(map(repr, listed))) < len(listed):
            raise InputError(f"--vary {text} repeats a key or a value. Give each once.")
        choices[key] = listed
    if (count := math.prod(map(len, choices.values()))) > MOST_RUNS:
        raise InputError(f"--vary asks for {count} runs. Keep a sweep to {MOST_RUNS}.")
    members = []
    for values in (dict(zip(choices, each, strict=True)) for each in product(*choices.values())):
        name = "_".join(f"{key}={_inert(value)}" for key, value in values.items())
        if len(name) > 200:
            name = f"{name[:190]}~{zlib.crc32(name.encode()):08x}"
        try:
            members.append(Member(name, values, load_case(source, {**overrides, **values})))
        except InputError as error:
            members.append(Member(name, values, error))
    errors = [member.case for member in members if isinstance(member.case, InputError)]
    if len(errors) == len(members):
        raise errors[0]
    return members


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

"""`initial.dataset`: which array of a file to read, and which of its channels or times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

from parnch.errors import InputError

_LISTED = 20
_SHORT_NAMES = {"c": "channel", "ch": "channel", "t": "time", "frame": "time"}


class FieldName(str):
    """In place of a dataset: the field's own name. It chooses only in a file that has several."""


class Axis(NamedTuple):
    """An axis that is no direction in space, such as the time. One value is chosen along it."""

    name: str
    size: int
    labels: Sequence[str] = ()


@dataclass
class Selection:
    """The parts of `initial.dataset` that have not been used yet, as in "u, time 3"."""

    path: Path
    text: str | None

    def __post_init__(self) -> None:
        self._usual = "u"
        if isinstance(self.text, FieldName):
            self._usual, self.text = str(self.text), None
        self._parts = [part.strip() for part in re.split("[,;]", self.text or "") if part.strip()]
        self.description = ""
        """What was chosen along axes, as a clause."""

    def array(self, sizes: Mapping[str, int]) -> str:
        """The array that is named; or else the field's own, or the only one that is no number."""
        if (whole := (self.text or "").strip("/")) in sizes:  # a name may hold a comma
            self._parts.clear()
            return whole
        for part in self._parts:
            if part.strip("/") in sizes:
                self._parts.remove(part)
                return part.strip("/")
        fields = [name for name, size in sizes.items() if size > 1]
        unknown = [part for part in self._parts if not _numbered(part)]
        alike = [name for name in sizes if name.lower() == self._usual.lower()]
        usual = self._usual if self._usual in sizes or not alike else alike[0]
        name = next(iter(unknown), fields[0] if len(fields) == 1 else usual)
        if name not in sizes:
            self._refuse(f'has no dataset "{name}"', list(sizes))
        return name

    def only_array(self, sizes: Mapping[str, int]) -> str:
        """The same, in a file that has no axes to choose along."""
        if self.text and self.text.strip("/") not in sizes:
            self._refuse(f'has no dataset "{self.text}"', list(sizes))
        return self.array(sizes)

    def indices(self, axes: Sequence[Axis], *, is_last: bool = True) -> list[int]:
        """The index along each axis. If this choice `is_last`, no part may be left unused."""
        found = [self._index(axis, axes) for axis in axes]
        missing = [axis for axis, i in zip(axes, found, strict=True) if i is None and axis.size > 1]
        if missing:
            open_axes = [axis for axis in axes if axis.size > 1]
            counts = " and ".join(f"{axis.size} along its {axis.name} axis" for axis in open_axes)
            rest = "".join(f", {axis.name} 0" for axis in open_axes if axis is not missing[0])
            labels = [f" ({each})" for each in missing[0].labels] or [""] * missing[0].size
            choices = [f'"{missing[0].name} {i}{rest}"{each}' for i, each in enumerate(labels)]
            self._refuse(f"holds several fields: {counts}, counted from 0", choices)
        if all(axis.size == 1 for axis in axes):  # the one field of a file may be called anything
            self._parts = [part for part in self._parts if _numbered(part)]
        if self._parts and is_last:
            raise InputError(
                f'initial.path = "{self.path}" has nothing that "{self._parts[0]}" could choose. '
                "Remove that from initial.dataset."
            )
        for axis, i in zip(axes, found, strict=True):
            if axis.size > 1 and i is not None:
                label = f" ({axis.labels[i]})" if axis.labels else ""
                self.description += f", {axis.name} {i}{label} of 0 to {axis.size - 1}"
        return [i or 0 for i in found]

    def mentions(self, name: str) -> bool:
        return any(_names(each[0], name) for part in self._parts if (each := _numbered(part)))

    def _index(self, axis: Axis, axes: Sequence[Axis]) -> int | None:
        is_alone = [each for each in axes if each.size > 1] == [axis]
        for part in self._parts:
            name, index = _numbered(part) or (None, None)
            if part in axis.labels and name != "":  # a bare number is always an index
                index = list(axis.labels).index(part)
            elif name is None or not (_names(name, axis.name) or (is_alone and not name)):
                continue
            if index is None or not -axis.size <= index < axis.size:
                choices = [f'"{axis.name} {i}"' for i in range(axis.size)]
                self._refuse(f"has no {axis.name} {index}, counting from 0", choices)
            self._parts.remove(part)
            return index % axis.size
        return list(axis.labels).index(self._usual) if self._usual in axis.labels else None

    def _refuse(self, complaint: str, choices: list[str]) -> NoReturn:
        if len(choices) > _LISTED:
            choices = [*choices[: _LISTED - 2], "...", choices[-1]]
        mend = f"Set initial.dataset to one of: {', '.join(choices)}" if choices else "Save one"
        raise InputError(f'initial.path = "{self.path}" {complaint}. {mend}.')


def _numbered(part: str) -> tuple[str, int] | None:
    """A name and an index, as in "time 3", "t=3" or "c1"; the name may be left out."""
    match = re.fullmatch(r"(?:(\D.*?)\s*[=:]?\s*)??(-?\d+)", part)
    return ((match[1] or "").lower(), int(match[2])) if match else None


def _names(typed: str, axis: str) -> bool:
    return _SHORT_NAMES.get(typed, typed) == _SHORT_NAMES.get(axis.lower(), axis.lower())

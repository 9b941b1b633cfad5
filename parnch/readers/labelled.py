"""Arrays whose axes have names and coordinates, as the CF conventions of NetCDF describe them."""

import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box
from parnch.readers.data import Data
from parnch.readers.selection import Axis, Selection

_DIRECTIONS = {
    "x": r"(n|dim_?)?x(_\w+|[ctu]|dim)?|lon(gitude)?",
    "y": r"(n|dim_?)?y(_\w+|[ctu]|dim)?|lat(itude)?",
    "z": r"(n|dim_?)?z(_\w+|[ctu]|dim)?|depth|height|altitude|lev(el)?",
    "t": r"t|(\w+_)?time(_\w+)?|step|frame|c|channel|component|member|ensemble|band",
}
_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# What NetCDF leaves where nothing was written, if a variable names no value of its own for that.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_DEFAULT_FILLS |= {"i4": -2147483647, "i8": -9223372036854775806, "u4": 4294967295}
_UNEVEN = 0.1  # of the spacing: how far a coordinate may lie from an even one


class Dimension(NamedTuple):
    """One axis of a stored array, with all that the file says about it."""

    name: str
    size: int
    coordinates: np.ndarray | None = None
    declared: str = ""  # its `axis` attribute

    @property
    def direction(self) -> str:
        """x, y or z; t for any axis that is not in space; and empty if it does not say."""
        matches = (
            key for key, names in _DIRECTIONS.items() if re.fullmatch(names, self.name.lower())
        )
        return self.declared.lower() if self.declared.lower() in _DIRECTIONS else next(matches, "")


class Labelled(Data):
    """Turns a stored array to [z, y, x] with rising coordinates, and decodes its values."""

    def __init__(
        self,
        selection: Selection,
        dimensions: Sequence[Dimension],
        attributes: Mapping[str, Any],
        dtype: np.dtype,
        dimension: int,
    ) -> None:
        """`dimension` is that of the case. With more axes than that, one has to be chosen along."""
        chosen = _not_in_space(dimensions, selection, dimension)
        indices = selection.indices([_as_axis(dimensions[i]) for i in chosen])
        self._chosen = dict(zip(chosen, indices, strict=True))
        self._order = [i for i in range(len(dimensions)) if i not in chosen]
        directions = [dimensions[i].direction for i in self._order]
        self.is_oriented = "x" in directions or all(directions)
        if self.is_oriented:
            self._order.sort(key=lambda i: ["z", "", "y", "x"].index(dimensions[i].direction))
        self._falling = [_falls(selection.path, dimensions[i]) for i in self._order]
        self.shape, self.dtype = tuple(dimensions[i].size for i in self._order), dtype

        self._coding = {key: _single(attributes[key]) for key in _CODING if key in attributes}
        self._valid = _valid_range(attributes)
        self.may_have_gaps = bool(self._valid or self._coding.keys() & _CODING[:2])
        if np.isnan(self._coding.get("_FillValue", 0)):  # those need no decoding
            del self._coding["_FillValue"]
        self.description = selection.description
        if self._order != sorted(self._order) or any(self._falling):
            self.description += ", turned as its axes declare"

    @abstractmethod
    def _stored(self, index: tuple[int | slice, ...]) -> np.ndarray: ...

    def read(self, box: Box) -> np.ndarray:
        index: dict[int, int | slice] = dict(self._chosen)
        for i, span, n, falls in zip(self._order, box, self.shape, self._falling, strict=True):
            index[i] = slice(n - span.stop, n - span.start) if falls else span
        stored = np.asarray(self._stored(tuple(index[i] for i in sorted(index))))
        values = self._decoded(stored.transpose(np.argsort(np.argsort(self._order))))
        return np.flip(values, tuple(np.flatnonzero(self._falling).tolist()))

    def _decoded(self, stored: np.ndarray) -> np.ndarray:
        values = stored
        if self._coding:
            from xarray import Dataset, decode_cf

            coded = Dataset({"u": ("point", stored.ravel(), self._coding)})
            values = decode_cf(coded, decode_times=False).u.values.reshape(stored.shape)
        if self._valid:
            if str(self._coding.get("_Unsigned")).lower() == "true":
                stored = stored.astype(f"u{stored.itemsize}")
            values = np.where((stored < self._valid[0]) | (stored > self._valid[1]), np.nan, values)
        return values


def with_default_fill(attributes: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """The attributes of a NetCDF variable, where it is the type that marks unwritten points."""
    fill = _DEFAULT_FILLS.get(f"{dtype.kind}{dtype.itemsize}")
    is_needed = fill and "missing_value" not in attributes
    return {**({"_FillValue": dtype.type(fill)} if is_needed else {}), **attributes}


def text_of(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _single(value: Any) -> Any:
    """HDF5 holds a NetCDF attribute as an array, and its text as bytes."""
    if isinstance(value, bytes | str):
        return text_of(value)
    return np.ravel(value)[0] if np.size(value) == 1 else value


def _valid_range(attributes: Mapping[str, Any]) -> tuple[float, float] | None:
    low, high = np.ravel(attributes.get("valid_range", (-np.inf, np.inf)))
    low, high = (
        _single(attributes.get("valid_min", low)),
        _single(attributes.get("valid_max", high)),
    )
    return (low, high) if np.isfinite([low, high]).any() else None


def _not_in_space(
    dimensions: Sequence[Dimension], selection: Selection, dimension: int
) -> list[int]:
    chosen = [
        i
        for i, each in enumerate(dimensions)
        if each.direction == "t" or (each.name and selection.mentions(each.name))
    ]
    rest = [i for i, each in enumerate(dimensions) if i not in chosen and each.size > 1]
    if all(dimensions[i].name for i in rest):
        rest.sort(key=lambda i: ["", "z", "y", "x"].index(dimensions[i].direction))
        chosen += rest[: max(0, len(rest) - dimension)]
    return sorted(chosen)


def _as_axis(dimension: Dimension) -> Axis:
    values = () if dimension.coordinates is None else dimension.coordinates.tolist()
    labels = [f"at {each:g}" if isinstance(each, int | float) else text_of(each) for each in values]
    return Axis(dimension.name, dimension.size, labels)


def _falls(path: Path, dimension: Dimension) -> bool:
    coordinates = dimension.coordinates
    if coordinates is None or coordinates.dtype.kind not in "iuf" or dimension.size < 2:
        return False
    values = coordinates.astype(float)
    even, spacing = np.linspace(values[0], values[-1], len(values), retstep=True)
    slack = _UNEVEN * abs(spacing) + float(np.spacing(np.abs(coordinates).max())) * 2
    if spacing and not np.abs(values - even).max() <= slack:
        raise InputError(
            f'initial.path = "{path}" has unevenly spaced values of {dimension.name}, and a case '
            "needs even ones. Sort and interpolate them first, as with xarray's sortby and interp."
        )
    return bool(spacing < 0)

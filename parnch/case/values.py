"""Checking and converting one value of a case, by the type of its field."""

import json
import math
import os
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, NamedTuple, NoReturn, Union, cast, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

from parnch.case.duration import parse_duration
from parnch.case.formula import Formula
from parnch.case.repair import UNIT, split_outside_brackets
from parnch.case.spelling import plain, suggest
from parnch.errors import InputError
from parnch.expressions import Expression
from parnch.expressions.quantities import U
from parnch.parameters import Bound, Extras, Unlimited, Variables
from parnch.physics.data import Column

NO_UNITS = "Write a plain number, such as 200e-9, in the units that the whole case uses"
_PYTHON = "<python "
_EXTREME = 1e50  # squares and cubes of parameters must stay within floating point


class LostFunctionError(InputError):
    """A saved case was asked for a Python function or array that it no longer has."""


@dataclass(frozen=True)
class FromPython:
    """What a saved case holds in place of a Python function or array."""

    text: str

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise LostFunctionError(
            f"this case was given {self.text}, which a file cannot hold. "
            "Run the Python script that made it."
        )

    __array__ = __call__


class Scope(NamedTuple):
    """What decides the names that a formula may use."""

    dimension: int
    parameters: Mapping[str, Expression]
    fields: tuple[str, ...] = ()  # If the case has [fields], these take the place of u.
    has_own_field: bool = False  # Whether u then still stands for the field whose key this is.

    def variables(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Those of a key that has these names in a case with one field, in 3D."""
        absent = {prefix + axis for prefix in ("", "k") for axis in "xyz"[self.dimension :]}
        found = [name for name in names if name not in absent]
        if self.fields and found[0] == "u":
            own = ["u"] if self.has_own_field and "u" not in self.fields else []
            found[:1] = [*self.fields, *own]
        return tuple(found)

    def with_mixture(self) -> "Scope":
        """For a mobility. With one field, its short name is just another parameter."""
        if not self.fields:
            return self._replace(parameters={"mixture": U * (1 - U), **self.parameters})
        if self.has_own_field and "mixture" not in self.parameters:
            return self._replace(fields=(*self.fields, "mixture"))
        return self


def convert(value: object, kind: object, scope: Scope) -> object:
    """`value` as the annotation `kind` asks. Raises ValueError, which says what is wrong."""
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if origin in (Union, UnionType):
        is_absent = value is None or value is False or str(value).lower() in ("none", "off")
        if is_absent and NoneType in arguments:
            return None
        return convert(value, _nearest(value, [a for a in arguments if a is not NoneType]), scope)
    if origin is Annotated:
        return _marked(value, arguments[0], arguments[1], scope)
    if origin is Literal:
        return choose(value, arguments)
    if origin is tuple:
        if isinstance(value, str):
            value = _listed(value, arguments[0])
        items = cast(Iterable, value) if _is_list(value) else [value]
        return tuple(convert(item, arguments[0], scope) for item in items)
    if kind in (float, int):
        return (real_number if kind is float else _whole)(value, scope.parameters)
    return _CONVERTERS[kind](value)


def choose(value: object, choices: tuple[str, ...]) -> str:
    """The choice that a value spells, however it is capitalised or hyphenated."""
    for choice in choices:
        if isinstance(value, str) and plain(value) == plain(choice):
            return choice
    raise ValueError(f"is not a choice. {suggest(str(value).lower(), choices)}")


def saved_form(value: object) -> object:
    """A converted value as TOML can hold it."""
    if isinstance(value, Formula | FromPython):
        return value.text
    if isinstance(value, np.ndarray):
        return f"{_PYTHON}array {zlib.crc32(np.ascontiguousarray(value).data):08x}>"
    if callable(value):
        return f"{_PYTHON}function {getattr(value, '__name__', type(value).__name__)}>"
    if isinstance(value, tuple):
        return list(map(saved_form, value))
    if isinstance(value, float):
        return float(value)
    return str(value) if isinstance(value, Path | str) else value


def given_form(value: object) -> object:
    """The same, except that a Python function or an array stays what it is."""
    is_function = callable(value) and not isinstance(value, Formula)
    return value if is_function or isinstance(value, np.ndarray) else saved_form(value)


def show(value: object) -> str:
    """A value as the user would write it, cut short for a message."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 80 else text[:77] + "..."


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or bool(np.ndim(cast(ArrayLike, value)))


def _nearest(value: object, kinds: list[object]) -> object:
    """Among kinds that go from a number to a matrix, the one that a value seems to be meant as."""
    if _is_list(value):
        is_matrix = any(map(_is_list, cast(Iterable, value)))
        return kinds[-1] if is_matrix else kinds[min(1, len(kinds) - 1)]
    has_commas = isinstance(value, str) and len(split_outside_brackets(value, ",")) > 1
    return tuple[float, ...] if has_commas and tuple[float, ...] in kinds else kinds[0]


def _listed(text: str, kind: object) -> list[str]:
    """Values with commas between them and no brackets, as typed after --set."""
    is_real = float in (kind, *get_args(kind))
    if is_real and re.fullmatch(r"\d+,\d+", text.strip()):
        first, second = text.strip().split(",")
        raise ValueError(
            f"may be a list or a decimal. Write [{first}, {second}] or {first}.{second}"
        )
    return split_outside_brackets(text, ",")


def _marked(value: object, base: object, mark: object, scope: Scope) -> object:
    if isinstance(mark, Variables):
        function = _function(value, scope.variables(mark.names), scope.parameters, mark.extras)
        if mark.or_number and isinstance(function, Formula) and not function.tree.names:
            return convert(function.tree.number, mark.or_number, scope)
        return function
    if mark is Unlimited:
        is_infinite = re.fullmatch(r"[-+]?inf(inity)?", str(value).strip().lower())
        return float(str(value)) if is_infinite else convert(value, base, scope)
    if isinstance(mark, Bound):
        number = cast(float, convert(value, base, scope))
        if number == 0 and mark.or_zero:
            return 0.0
        if number < mark.lowest or (number == mark.lowest and not mark.inclusive):
            limit = "at least" if mark.inclusive or mark.or_zero else "greater than"
            raise ValueError(f"must be {limit} {mark.lowest:g}")
        if not mark.inclusive and number < 1 / _EXTREME:
            raise ValueError(f"is too small to compute with. Keep it above {1 / _EXTREME:g}")
        return number
    if not isinstance(value, str):
        raise ValueError(f'needs a unit, as in "{value}m" or "{value}s"')
    return parse_duration(value)


def formula_of(
    text: str,
    variables: tuple[str, ...],
    parameters: Mapping[str, Expression],
    extras: Extras | None = Extras.NONE,
) -> Formula:
    """For text that may well be meant as a number, with advice on how to write one."""
    if re.fullmatch(r"\s*[-−]?\d+,\d+(e-?\d+)?\s*", text, re.IGNORECASE):
        raise ValueError(f"has a decimal comma. Write {text.strip().replace(',', '.')}")
    try:
        return Formula(text, variables, parameters, extras)
    except ValueError:
        if UNIT.fullmatch(text.strip()):
            raise ValueError(f"seems to have a unit. {NO_UNITS}. Write products with *") from None
        raise


def real_number(value: object, parameters: Mapping[str, Expression]) -> float:
    """A number, or the value of a formula that has no variables."""
    if isinstance(value, str):
        value = formula_of(value, (), parameters).tree.number
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError('must be a number, or a formula such as "4*pi"')
    if not -_EXTREME <= value <= _EXTREME:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, within ±{_EXTREME:g}")
    return float(value)


def _whole(value: object, parameters: Mapping[str, Expression]) -> int:
    number = real_number(value, parameters)
    if number != math.floor(number):
        raise ValueError("must be a whole number")
    return int(value) if isinstance(value, Integral) else int(number)


def _flag(value: object) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return str(value).lower() == "true"


def _text(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ValueError("must be text, in quotes")
    if "\ufffd" in str(value):
        raise ValueError("has a letter that is not in UTF-8. Save the case file as UTF-8")
    return str(value)


def _function(
    value: object, variables: tuple[str, ...], parameters: Mapping[str, Expression], extras: Extras
) -> object:
    if callable(value):
        return value
    if isinstance(value, str):
        return (
            FromPython(value)
            if value.startswith(_PYTHON)
            else Formula(value, variables, parameters, extras)
        )
    return Formula(repr(real_number(value, parameters)), variables)


def _array(value: object) -> object:
    if isinstance(value, str) and value.startswith(_PYTHON):
        return FromPython(value)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise ValueError('must be a real NumPy array. In a case file, use type = "file"')
    return value


_CONVERTERS: dict[object, Callable[[object], object]] = {
    bool: _flag,
    str: _text,
    Path: lambda value: Path(os.path.abspath(os.path.expanduser(_text(value)))),
    np.ndarray: _array,
    Column: lambda value: value,  # It was checked when its file was read.
}

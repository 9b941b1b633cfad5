"""Calling a user's formula or Python function: on arrays, or on symbols to get its tree."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from parnch.errors import InputError
from parnch.expressions.splines import Spline
from parnch.expressions.tree import Expression, Operand, apply, as_tree
from parnch.parameters import Function, Reals
from parnch.physics.data import from_scipy, is_from_scipy

_Value = TypeVar("_Value")


def arguments_for(
    function: Function, offered: Mapping[str, _Value], *, of_first: bool = False
) -> list[_Value]:
    """The values that a function asks for: by its parameters' names, or else the first so many.

    With `of_first` it must be a function of the first, even if it calls that x.
    """
    names = list(getattr(function, "variables", ()))
    if not (names or is_from_scipy(function)):
        with suppress(TypeError, ValueError):  # a built-in function may not say
            parameters = inspect.signature(function).parameters.values()
            names = [each.name for each in parameters if each.default is each.empty]
            names = [name for name in names if name != "kwargs"]
    if names and set(names) <= set(offered) and (not of_first or next(iter(offered)) in names):
        return [offered[name] for name in names]
    return list(offered.values())[: max(1, len(names))]


def trace(function: Function, key: str, **variables: Expression) -> Expression:
    """The tree of a function, which can then be differentiated and compiled."""
    of_first = not key.startswith(("model.source", "model.activity", "walls.", "domain."))
    return traced(function, key, arguments_for(function, variables, of_first=of_first), variables)


def traced(
    function: Function, key: str, arguments: Sequence[Expression], variables: Iterable[str]
) -> Expression:
    """The same, with its arguments chosen already from some variables."""
    try:
        return as_tree(_with_traceable_splines(function)(*arguments))
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key} cannot be compiled ({error}). Write it as a function of "
            f"{', '.join(variables)}, with arithmetic and NumPy's functions such as numpy.log and "
            "numpy.where, and with SciPy's splines; or give a formula as text."
        ) from None


def _with_traceable_splines(function: Function) -> Function:
    """A copy in which each SciPy spline that the function names takes a tree."""

    def traceable(value: Any) -> Any:
        return partial(_of_spline, from_scipy(value).spline) if is_from_scipy(value) else value

    if not isinstance(function, FunctionType):
        return cast(Function, traceable(function))
    try:
        named = inspect.getclosurevars(function)
    except ValueError:  # It names a variable that has no value yet, and may never need it.
        return function
    if not any(map(is_from_scipy, [*named.globals.values(), *named.nonlocals.values()])):
        return function
    names = function.__globals__ | {name: traceable(each) for name, each in named.globals.items()}
    cells = tuple(CellType(traceable(each)) for each in named.nonlocals.values())
    copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _of_spline(spline: Spline, x: Operand, nu: int = 0) -> Expression:
    """`nu` is SciPy's name for the order of a derivative."""
    return _of_spline(spline.slope(), x, nu - 1) if nu else apply(spline, x)


def sample(function: Function, *arguments: Reals) -> Reals:
    """The function's values, in the arguments' common shape. They need not be finite."""
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    with np.errstate(all="ignore"):
        values = np.asarray(function(*arguments))
    if values.dtype.kind not in "biuf":
        raise InputError(f"{function} returned {values.dtype} values. It must return real numbers.")
    try:
        return np.broadcast_to(values.astype(float, copy=False), shape)
    except ValueError:
        raise InputError(
            f"{function} returned the shape {values.shape} for arguments of shape {shape}. "
            "It is called on blocks of the grid, so it must work element by element."
        ) from None

"""Turning a Python function of stand-ins into machine code, with its arguments bound by name."""

from __future__ import annotations

import ctypes
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from typing import Concatenate, ParamSpec, TypeAlias, cast, overload

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from parnch.vector.compiler import compiled
from parnch.vector.memory import Memory, Table, Vectors
from parnch.vector.shared import Indirect
from parnch.vector.values import INDEX, POINTER, REALS, Integer, Real

_Bound = ParamSpec("_Bound")
_Maker: TypeAlias = "Callable[Concatenate[Vectors | DTypeLike, _Bound], Routine]"


# One overload for each list of positional parameters lets mypy check the keyword parameters.
@overload
def routine(
    body: Callable[Concatenate[Memory, Table, Memory, Table, Memory, Table, _Bound], None],
) -> _Maker[_Bound]: ...
@overload
def routine(
    body: Callable[Concatenate[Memory, Table, Integer, Integer, _Bound], None],
) -> _Maker[_Bound]: ...
@overload
def routine(body: Callable[Concatenate[Integer, Integer, _Bound], None]) -> _Maker[_Bound]: ...
@overload
def routine(body: Callable[Concatenate[Integer, _Bound], None]) -> _Maker[_Bound]: ...
@overload
def routine(body: Callable[_Bound, None]) -> _Maker[_Bound]: ...
def routine(body: Callable[..., None]) -> Callable[..., Routine]:
    """Makes `body(vectors, **arguments)` give a `Routine` that works on such `Vectors`.

    A type in their place stands for vectors that fill a cache line.

    Positional parameters are given at each call. Keyword parameters are bound once, and arrive as
    stand-ins: an array as `Memory` or `Table`, a float as a single `Real` in double precision, an
    int as an `Integer`, a routine as a `Callee`, and a tuple, named tuple or dictionary as the same
    of stand-ins. Anything else, and a parameter annotated `int`, is compiled in as a constant.
    """
    return partial(Routine, body)


class Routine:
    """Called from Python, it takes its positional arguments as integers and addresses."""

    def __init__(
        self, body: Callable[..., None], vectors: Vectors | DTypeLike, /, **arguments: object
    ) -> None:
        self.vectors = vectors if isinstance(vectors, Vectors) else Vectors.of(vectors)
        self.dtype = self.vectors.dtype
        self._arguments = arguments  # keeps the arrays alive
        kinds, constants = _parameters(body)
        leaves = {
            name: [] if name in constants else list(_leaves(value))
            for name, value in arguments.items()
        }
        self._block = np.zeros(sum(map(len, leaves.values())) + 1, dtype=np.int64)
        integers, reals, slots = self._block.data, self._block.view(float).data, count()
        self._slots = {
            name: [(reals if isinstance(leaf, float) else integers, next(slots)) for leaf in words]
            for name, words in leaves.items()
        }
        self.set(**{name: arguments[name] for name in leaves if leaves[name]})

        forms = [
            (name, value if name in constants else _form(value))
            for name, value in arguments.items()
        ]
        key = f"{body.__module__}.{body.__qualname__} {self.vectors.lanes} {self.dtype} {forms}"
        self.address = compiled(key, partial(self._write, body))
        self.block = self._block.ctypes.data
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (1 + len(kinds)))(self.address)
        self._call = partial(function, self.block)

    def __call__(self, *arguments: int) -> None:
        self._call(*arguments)

    def set(self, **arguments: object) -> None:
        """Bind other values of the same form. In place of an array, 0 lets go of it."""
        self._arguments |= arguments
        for name, value in arguments.items():
            for (words, slot), leaf in zip(self._slots[name], _leaves(value), strict=True):
                words[slot] = leaf  # type: ignore[assignment]

    def _write(self, body: Callable[..., None], name: str) -> ir.Module:
        kinds, constants = _parameters(body)
        module = ir.Module()
        function = ir.Function(module, _signature(len(kinds)), name)
        entry, start = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(start)
        code, lanes = ir.IRBuilder(start), self.vectors.lanes

        def array(address: ir.Value, dtype: np.dtype) -> Memory | Table:
            kind, element = (Memory, REALS[dtype.itemsize]) if dtype.kind == "f" else (Table, INDEX)
            return kind(code, code.inttoptr(address, POINTER), element, lanes)

        block, slots = Table(code, code.inttoptr(function.args[0], POINTER), INDEX, lanes), count()

        def stand_in(value: object) -> object:
            if isinstance(value, dict):
                return {key: stand_in(item) for key, item in value.items()}
            if isinstance(value, tuple):
                return getattr(value, "_make", tuple)(map(stand_in, value))
            words = [block.single(next(slots)) for _ in _leaves(value)]
            if isinstance(value, np.ndarray):
                return array(words[0].value, value.dtype)
            if isinstance(value, Indirect):
                word = block.moved_to(words[0]).single(0)
                if value.dtype is None:
                    return word.as_bits_of_real()
                return array(word.value, value.dtype) + words[1]
            if isinstance(value, Routine):
                return Callee(*words)
            if isinstance(value, float):
                return words[0].as_bits_of_real()
            return words[0] if words else value

        dtypes = {"Memory": self.dtype, "Table": np.dtype(np.int64)}
        positional = [
            array(value, dtypes[kind]) if kind in dtypes else Integer(code, value)
            for kind, value in zip(kinds, function.args[1:], strict=True)
        ]
        body(
            *positional,
            **{k: v if k in constants else stand_in(v) for k, v in self._arguments.items()},
        )
        code.ret_void()
        return module


@dataclass(frozen=True)
class Callee:
    """Another routine, as vector code sees it."""

    address: Integer
    block: Integer

    @classmethod
    def given(cls, other: Routine) -> Callee:
        """A routine as the argument of another."""
        return cast(Callee, other)

    def __call__(self, *arguments: Memory | Table | Integer | int) -> None:
        code = self.address.code

        def word(argument: Memory | Table | Integer | int) -> ir.Value:
            if isinstance(argument, Memory | Table):
                return code.ptrtoint(argument.address, INDEX)
            return INDEX(argument) if isinstance(argument, int) else argument.value

        function = _FunctionAt(code.inttoptr(self.address.value, POINTER), len(arguments))
        code.call(function, [self.block.value, *map(word, arguments)])


class _FunctionAt:
    """A pointer says nothing of what it points to, so a call has to be told the function's type."""

    def __init__(self, pointer: ir.Value, positional: int) -> None:
        self.type, self.function_type = POINTER, _signature(positional)
        self.get_reference = pointer.get_reference


def _signature(positional: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [INDEX] * (1 + positional))


@cache
def _parameters(body: Callable[..., None]) -> tuple[list[str], set[str]]:
    """The types of the positional parameters, and the names of those annotated `int`."""
    parameters = inspect.signature(body).parameters.values()
    kinds = {each: getattr(each.annotation, "__name__", each.annotation) for each in parameters}
    positional = [kind for each, kind in kinds.items() if each.kind != each.KEYWORD_ONLY]
    return positional, {each.name for each, kind in kinds.items() if kind == "int"}


def _leaves(value: object) -> Iterator[int | float]:
    """The words that carry an argument."""
    if isinstance(value, float) or (isinstance(value, int) and not isinstance(value, bool)):
        yield value
    elif isinstance(value, np.ndarray):
        if not value.flags.c_contiguous or value.dtype.char not in "fdlq":
            raise TypeError(f"vector code cannot take this array of {value.dtype}")
        yield value.ctypes.data
    elif isinstance(value, Indirect):
        yield from (value.word.ctypes.data, value.offset)
    elif isinstance(value, Routine):
        yield from (value.address, value.block)
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)


def _form(value: object) -> object:
    """All about an argument that the compiled code depends on."""
    if isinstance(value, dict):
        return {key: _form(item) for key, item in value.items()}
    if isinstance(value, tuple):
        # Named tuples bring their methods with them, so the class counts too.
        return f"{type(value).__module__}.{type(value).__qualname__}", *map(_form, value)
    if isinstance(value, np.ndarray):
        return value.dtype.name
    if isinstance(value, float):
        return Real.__name__
    if isinstance(value, Indirect):
        return f"{Indirect.__name__} {value.dtype}"
    return type(value).__name__ if any(True for _ in _leaves(value)) else value

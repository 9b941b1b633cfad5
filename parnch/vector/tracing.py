"""The join between vector code and Numba."""

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from parnch.vector.integers import Integer
from parnch.vector.memory import Memory
from parnch.vector.quads import Quad, Total


def vector_code(function: Callable[..., Total | None]) -> Any:
    """Let compiled loops call a function of `Memory`, `Integer`, `Quad` (a float) and tuples."""
    described = inspect.signature(function)
    result = types.float64 if described.return_annotation is Total else types.void

    def generate(context: Any, code: ir.IRBuilder, signature: Any, values: Any) -> Any:
        def stand_in(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return tuple(map(stand_in, kind, cgutils.unpack_tuple(code, value)))
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, code, value)
                shape = tuple(Integer(code, n) for n in cgutils.unpack_tuple(code, array.shape))
                return Memory(code, array.data, shape)
            if isinstance(kind, types.CPointer):
                return Memory(code, value)
            if isinstance(kind, types.Float):
                return Quad.full(code, value)
            return Integer(code, context.cast(code, value, kind, types.intp))

        total = function(*map(stand_in, signature.args, values))
        return total.result() if total else None

    def typer(typing: Any, *kinds: Any) -> Any:
        return result(*kinds), generate

    first = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(typer)["__signature__"] = inspect.Signature([first, *described.parameters.values()])
    return intrinsic(typer)


def native_lanes() -> int:
    """The lanes in one register of the processor that Numba compiles for."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return 4 if "+avx512f" in features else 2 if "+avx" in features else 1


@intrinsic
def use_widest_registers(typing: Any) -> Any:
    """For the ordinary loops of the caller. Unasked, LLVM leaves half of AVX-512 unused."""

    def generate(context: Any, code: ir.IRBuilder, signature: Any, values: Any) -> None:
        # llvmlite's own `add` admits only the attributes that it has heard of.
        set.add(code.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate

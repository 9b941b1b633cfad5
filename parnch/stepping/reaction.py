"""The real-space half of a step, for one batch of points."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from parnch.compiled import compiled
from parnch.parameters import Reals
from parnch.physics.potentials import Potential
from parnch.vector import use_widest_registers


@intrinsic
def _lower(typing: Any, a: Any, b: Any) -> Any:
    """min(a, b) in the one form that LLVM vectorises. The built-in makes the loop 3x slower."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        minimum = builder.module.declare_intrinsic(
            "llvm.minnum", [real], ir.FunctionType(real, [real, real])
        )
        return builder.call(minimum, arguments, fastmath=("fast",))

    return a(a, b), generate


@cache
def reaction_loop(potential: type[Potential]) -> Any:
    """Compile u → scale·(F'(u) − κu), in place, for a kind of potential.

    It also keeps `tally` = (ΣF, min u, max u) up to date. These cost little while u is in cache,
    and u is never seen whole afterwards.
    """
    evaluate = register_jitable(fastmath=True, forceinline=True)(potential.evaluate)

    def react(constants: Reals, kappa: float, scale: float, tally: Reals, values: Reals) -> None:
        use_widest_registers()
        a, b, c = constants[0], constants[1], constants[2]
        total, lowest, highest = 0.0, tally[1], tally[2]
        for i in range(len(values)):
            u = values[i]
            density, slope = evaluate(u, a, b, c)
            values[i] = scale * (slope - kappa * u)
            total += density
            lowest, highest = _lower(lowest, u), -_lower(-highest, -u)
        tally[0], tally[1], tally[2] = tally[0] + total, lowest, highest

    react.__qualname__ = f"react_{potential.__name__}"  # Numba names its cache files after it
    return compiled("void(f8[::1], f8, f8, f8[::1], f8[::1])", reorder=True)(react)

"""Writing vector code in Python. Its unit is the *quad*: four complex values, one cache line.

Numba has no vector type. A function under `@vector_code` therefore runs once, at compile time, on
stand-ins that write out an instruction for each operation. Its ordinary loops and lists unroll;
`Integer.range` and `Integer.cases` make the loops and branches of run time. LLVM then maps quads
to whatever registers the processor has.
"""

from parnch.vector.integers import Integer
from parnch.vector.memory import Memory, aligned_zeros
from parnch.vector.quads import LANES, Quad, Total, transposed
from parnch.vector.tracing import native_lanes, use_widest_registers, vector_code

__all__ = [
    "LANES",
    "Integer",
    "Memory",
    "Quad",
    "Total",
    "aligned_zeros",
    "native_lanes",
    "transposed",
    "use_widest_registers",
    "vector_code",
]

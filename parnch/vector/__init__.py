"""Writing vector code in Python. No knowledge of LLVM is needed outside this package.

A function under `@routine` runs once, when it is compiled, on *stand-ins* for the values that it
will have. Arithmetic on a stand-in writes out an instruction. So read such a function as ordinary
code on short arrays, with three rules:

- A `Real` is one number for each *lane* of a vector. In double precision the solver takes 8 lanes
  with AVX-512, and otherwise 4. Single precision has twice as many. Lanes never mix unless you ask,
  and nothing is reordered, so a lane's bits depend on it alone.
- Python's own `for` and `if` act at compile time: they unroll, or choose what to compile. The loops
  and branches of run time are `for i in n.range():` and `with condition.holds():`. A value cannot
  be carried out of either, except through a `Variable` or memory.
- `Memory` checks no bounds. Test a change on odd and tiny grids.

A routine's keyword arguments are bound from Python, as in `Memory.given(array)`. `given` changes no
value. It says which stand-in the routine will see, so that mypy can check both sides.
"""

from parnch.vector.memory import Memory, Table, Variable, Vectors, aligned_zeros, lanes_of
from parnch.vector.routines import Callee, Routine, routine
from parnch.vector.shared import SharedArray, SharedNumber
from parnch.vector.values import Condition, Integer, Real, joined, transposed

__all__ = [
    "Callee",
    "Condition",
    "Integer",
    "Memory",
    "Real",
    "Routine",
    "SharedArray",
    "SharedNumber",
    "Table",
    "Variable",
    "Vectors",
    "aligned_zeros",
    "joined",
    "lanes_of",
    "routine",
    "transposed",
]

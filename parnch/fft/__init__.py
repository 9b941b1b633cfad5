"""Serial FFTs of any length, on many lines at once. Knows nothing of MPI, cases or equations.

The unit of data is the *block*: one vector of real parts, then one of imaginary parts. Each lane
belongs to another line, so a butterfly is plain arithmetic with no shuffling. Lines are transformed
in a *tile*, a block for each element, which stays in cache.
"""

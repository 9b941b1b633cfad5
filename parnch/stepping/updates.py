"""The spectral half of a step, for one batch of lines.

With f = F'(u) − κu, the equation is û' = −M|k|²((symbol + κ)û + f̂), where `symbol` is ε²λ. Since
e⁻ᵃ = 1 − aφ₀, every scheme is an increment with the multipliers g₀, g₁ of `parnch.stepping.phi`.
In that form the mean and every steady state are kept exactly.

`batch` comes in holding f̂ and goes out holding the new û. Lines run over all k, and tables over
half of them (see `parnch.spectral.modes`), hence the two loops in each function.
"""

from numba import njit, uint64

from parnch.compiled import compiled
from parnch.parameters import Complexes, Reals

_LINES, _TABLE = "c16[:, ::1]", "f8[:, ::1]"
_TINY = 1e-100


@njit(inline="always")
def _times(factor: float, z: complex) -> complex:
    """Real times complex in two multiplications, where Numba would make four."""
    return complex(factor * z.real, factor * z.imag)


@njit(inline="always")
def _flushed(z: complex) -> complex:
    """Dying modes become zero before they, or their cubes, turn subnormal and slow."""
    return complex(0.0 if abs(z.real) < _TINY else z.real, 0.0 if abs(z.imag) < _TINY else z.imag)


@compiled(f"void({_LINES}, {_LINES}, {_TABLE}, {_TABLE}, {_TABLE}, f8, f8, {_LINES}, i8)")
def extrapolate(
    state: Complexes,
    history: Complexes,
    symbol: Reals,
    g0: Reals,
    g1: Reals,
    kappa: float,
    ratio: float,
    batch: Complexes,
    first: int,
) -> None:
    """û += g₀((symbol + κ)û + f̂) + ratio·g₁(f̂ − history), and f̂ becomes the history."""

    def mode(i: int, k: int, entry: int) -> None:
        line = uint64(first + i)
        u, f = state[line, k], batch[i, k]
        u += _times(g0[line, entry], _times(symbol[line, entry] + kappa, u) + f)
        u += _times(ratio * g1[line, entry], f - history[line, k])
        history[line, k] = f
        state[line, k] = batch[i, k] = _flushed(u)

    n, width = batch.shape[1], symbol.shape[1]
    for i in range(len(batch)):
        for k in range(width):
            mode(i, k, k)
        for k in range(width, n):
            mode(i, uint64(k), uint64(n - k))


@compiled(f"void({_LINES}, {_LINES}, {_TABLE}, {_LINES}, i8)")
def correct(state: Complexes, history: Complexes, g1: Reals, batch: Complexes, first: int) -> None:
    """û += g₁(f̂ − history)."""

    def mode(i: int, k: int, entry: int) -> None:
        line = uint64(first + i)
        u = state[line, k] + _times(g1[line, entry], batch[i, k] - history[line, k])
        state[line, k] = batch[i, k] = u

    n, width = batch.shape[1], g1.shape[1]
    for i in range(len(batch)):
        for k in range(width):
            mode(i, k, k)
        for k in range(width, n):
            mode(i, uint64(k), uint64(n - k))


@compiled(f"f8({_LINES}, {_LINES}, {_TABLE}, f8[::1], f8[::1], f8, {_LINES}, i8)")
def error_squared(
    history: Complexes,
    older: Complexes,
    g1: Reals,
    line_weights: Reals,
    entry_weights: Reals,
    ratio: float,
    batch: Complexes,
    first: int,
) -> float:
    """Σ|g₁(f̂ − history − ratio·(history − older))|²: how far f̂ is from its extrapolation."""

    def mode(i: int, k: int, entry: int) -> float:
        line = uint64(first + i)
        past = history[line, k]
        miss = batch[i, k] - past - _times(ratio, past - older[line, k])
        return float(entry_weights[entry] * g1[line, entry] ** 2 * (miss.real**2 + miss.imag**2))

    n, width = batch.shape[1], g1.shape[1]
    total = 0.0
    for i in range(len(batch)):
        part = 0.0
        for k in range(width):
            part += mode(i, k, k)
        for k in range(width, n):
            part += mode(i, uint64(k), uint64(n - k))
        total += line_weights[first + i] * part
    return total

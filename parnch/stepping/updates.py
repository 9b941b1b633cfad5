"""The spectral half of a step, for one batch of lines.

With f = F'(u) − κu, the equation is û' = −M|k|²((symbol + κ)û + f̂), where `symbol` is ε²λ. Since
e⁻ᵃ = 1 − aφ₀, every scheme is an increment with the multipliers g₀, g₁ of `parnch.stepping.phi`.
In that form the mean and every steady state are kept exactly.

`batch` comes in holding f̂ of the lines from `first` on, and goes out holding the new û.
"""

from collections.abc import Iterator

from parnch.compiled import compiled
from parnch.grid.folding import Run, runs
from parnch.parameters import Complexes, Reals
from parnch.vector import Integer, Memory, Quad, Total, vector_code

_LINES, _TABLE = "c16[:, ::1]", "f8[:, ::1]"
_TINY = 1e-100  # dying modes become zero before they, or their cubes, turn subnormal and slow


@compiled(f"void({', '.join([_LINES] * 4 + [_TABLE] * 3)}, f8, f8, {_LINES}, i8)")
def extrapolate(
    state: Complexes,
    history: Complexes,
    new_state: Complexes,
    new_history: Complexes,
    symbol: Reals,
    g0: Reals,
    g1: Reals,
    kappa: float,
    ratio: float,
    batch: Complexes,
    first: int,
) -> None:
    """û += g₀((symbol + κ)û + f̂) + ratio·g₁(f̂ − history), and f̂ becomes the history.

    The new arrays may be the old ones.
    """
    fields = state, history, new_state, new_history
    _extrapolate(fields, (symbol, g0, g1), kappa, ratio, batch, first)


@vector_code
def _extrapolate(
    fields: tuple[Memory, ...],
    tables: tuple[Memory, ...],
    kappa: Quad,
    ratio: Quad,
    batch: Memory,
    first: Integer,
) -> None:
    state, history, new_state, new_history = fields
    for run, held in _runs(batch, first, tables[0]):
        symbol, g0, g1 = map(run.entries, tables)
        u, f = run.modes(state), run.modes(held)
        u += g0 * ((symbol + kappa) * u + f)
        u += ratio * g1 * (f - run.modes(history))
        u = u.flushed(_TINY)
        run.store(new_history, f)
        run.store(new_state, u)
        run.store(held, u)


@compiled(f"void({_LINES}, {_LINES}, {_TABLE}, {_LINES}, i8)")
def correct(state: Complexes, history: Complexes, g1: Reals, batch: Complexes, first: int) -> None:
    """û += g₁(f̂ − history)."""
    _correct(state, history, g1, batch, first)


@vector_code
def _correct(state: Memory, history: Memory, g1: Memory, batch: Memory, first: Integer) -> None:
    for run, held in _runs(batch, first, g1):
        u = run.modes(state) + run.entries(g1) * (run.modes(held) - run.modes(history))
        run.store(state, u)
        run.store(held, u)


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
    return _error_squared(history, older, g1, (line_weights, entry_weights), ratio, batch, first)


@vector_code
def _error_squared(
    history: Memory,
    older: Memory,
    g1: Memory,
    weights: tuple[Memory, Memory],
    ratio: Quad,
    batch: Memory,
    first: Integer,
) -> Total:
    total = Total(first.code)
    for run, held in _runs(batch, first, g1):
        past = run.modes(history)
        miss = run.entries(g1) * (run.modes(held) - past - ratio * (past - run.modes(older)))
        total.add((weights[0] + run.line).spread() * run.entries(weights[1]) * miss * miss)
    return total


def _runs(batch: Memory, first: Integer, table: Memory) -> Iterator[tuple[Run, Memory]]:
    """Every mode of a batch; and the batch, moved so that its lines have their own numbers."""
    count, n = batch.shape
    held = batch + first * n * -1
    for i in count.range():
        for run in runs(first + i, n, table.shape[1]):
            yield run, held

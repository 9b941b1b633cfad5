"""The multipliers of exponential time differencing, as vector code.

The equation is û' = −weight·(stiffness·û + f̂), where f̂ is its nonlinear term. With
a = τ·weight·stiffness, e⁻ᵃ = 1 − aφ₀. So every scheme is an increment with the multipliers
gⱼ = −τ·weight·φⱼ(a).
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

from parnch.execution.mode_code import ModeFormulas
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.mode_loop import BATCH, CHAINS, Batch, Entry
from parnch.stepping.etd.phi import phi
from parnch.vector import Integer, Memory, Real

SCRATCH = 3 * 2 * BATCH  # The multipliers of a batch take so many vectors.


class Multipliers(NamedTuple):
    """What all the modes of an entry share in a step."""

    stiffness: Real
    g0: Real
    g1: Real

    @classmethod
    def of(cls, entry: Entry, scratch: Memory) -> Self:
        """As `StepFormulas.work_out` left them."""
        return cls(*(scratch[(entry.in_batch + 2 * BATCH * i) * scratch.lanes] for i in range(3)))

    def increment(self, u: Real, f: Real) -> Real:
        """That of ETD1."""
        return self.g0 * (self.stiffness * u + f)


class StepFormulas(ModeFormulas):
    """A plan's formulas over the modes, with the multipliers that they give for a step."""

    def new_scratch(self, steps: int = 1) -> Memory:
        """Room for the multipliers of a batch, for so many lengths of a step."""
        return self._tiles.scratch(steps * SCRATCH)

    def work_out(self, batch: Batch, step: Real, scratch: Memory) -> None:
        """Put a batch's multipliers, found in double precision, into scratch memory."""
        lanes = scratch.lanes
        for entries in batch.interleaved(CHAINS * self._size // 8):
            for entry in entries:
                entry.fetch_next_tile(KernelSymbol())
            weight, stiffness = self.linear_part(*entries)
            rate = (step * weight).rounded()
            g0, g1 = (-rate * each for each in phi(rate * stiffness, self._size))
            wide = scratch.in_lanes(lanes * len(entries))
            for i, each in enumerate((stiffness, g0, g1)):
                wide[(entries[0].in_batch + 2 * BATCH * i) * lanes] = each.to(self._size)

    def with_multipliers(
        self, first: Integer, count: Integer, step: Real
    ) -> Iterator[tuple[Entry, Multipliers]]:
        """A loop over the entries of some tiles."""
        scratch = self.new_scratch()
        for batch in self._code.modes.batches(first, count):
            self.work_out(batch, step, scratch)
            for entry in batch.entries():
                yield entry, Multipliers.of(entry, scratch)

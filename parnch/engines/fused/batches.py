"""How much the fused engine does between two returns to Python."""

from parnch.vector import LANES

BATCH_VALUES = 8192  # 128 KiB: well within L2, yet Python's share stays small


def quads_in_batch(length: int) -> int:
    return max(1, BATCH_VALUES // (LANES * length))


def line_batches(sheets: int, columns: int, length: int) -> list[range]:
    """Cover the columns of all sheets with ranges of lines, none of which splits a quad."""
    quads = [
        sheet * columns + column for sheet in range(sheets) for column in range(0, columns, LANES)
    ]
    firsts = quads[:: quads_in_batch(length)]
    return list(map(range, firsts, [*firsts[1:], sheets * columns]))


def plane_batches(planes: int, values: int) -> list[range]:
    """Cover planes of so many values each."""
    size = max(1, 2 * BATCH_VALUES // values)
    return [range(z, min(z + size, planes)) for z in range(0, planes, size)]

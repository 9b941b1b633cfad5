"""A projection, not a measurement: time per step on many nodes, from a simple cost model.

    step = compute · N log N / P  +  Σ over all-to-alls (messages · latency + bytes / bandwidth)

It knows nothing of contention in the network, or of many cores sharing a node's memory bandwidth.
"""

import argparse
import math

from parnch.errors import InputError
from parnch.grid.box import Grid
from parnch.grid.decomposition import Decomposition, decompose
from parnch.storage.tabulation import format_table


def seconds(layout: Decomposition, model: argparse.Namespace) -> float:
    values = layout.block(8)
    total = model.compute * 1e-9 * 2 * values * math.log2(layout.grid.count)
    # Consecutive ranks share a node, and a row of the process grid is consecutive ranks.
    on_node = {"y": model.cores, "z": max(1, model.cores // layout.along_y)}
    for axis, peers in (("y", layout.along_y), ("z", layout.along_z)):
        remote = max(0, peers - on_node[axis])
        node_bytes = model.cores * 16 * values * remote / peers
        total += 2 * (remote * model.latency * 1e-6 + node_bytes / (model.bandwidth * 1e9))
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="example: %(prog)s --compute 1.1")
    add = parser.add_argument
    add("--compute", type=float, required=True, help="measured ns of one core per point and log2 N")
    add("--latency", type=float, default=2.0, help="µs for each message (default: 2)")
    add("--bandwidth", type=float, default=12.5, help="GB/s for each node (default: 12.5)")
    add("--cores", type=int, default=64, help="ranks on each node (default: 64)")
    model = parser.parse_args()
    rows = []
    for ranks in (64, 256, 1024, 4096):
        row: dict[str, float] = {"ranks": ranks}
        for n in (512, 1024, 2048):
            for kind in ("slab", "pencil"):
                try:
                    time = 1e3 * seconds(decompose(Grid((n,) * 3, (), ()), ranks, kind), model)
                except InputError:
                    time = math.nan
                row[f"{n}^3 {kind}"] = time
        rows.append(row)
    print(f"projected ms per step\n{format_table(rows)}")


if __name__ == "__main__":
    main()

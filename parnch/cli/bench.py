"""`parnch bench`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from parnch.cli import options
from parnch.cli.failure import start_mpi

_PHASES = {
    "fft": "FFT",
    "pointwise": "pointwise work",
    "exchange": "exchange",
    "waiting": "waiting",
    "other": "Python and timers",
}
_YARDSTICKS = {
    "plain_step": "plain NumPy step",
    "pfft_pair": "bare PFFT pair",
    "floor": "FFTW in cache",
    "own_floor": "own FFTs in cache",
}


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "bench",
        "time a step by phase, and measure memory and output",
        "mpirun -n 2 parnch bench --points 256 256 256 --compare",
        execute,
        parallel=True,
    )
    options.add_points(parser, 128)
    options.add_settings(parser)
    add = parser.add_argument
    add("--repeats", type=options.count, default=10, help="take the best of these (default: 10)")
    add("--compare", action="store_true", help="also time a plain NumPy step and bare transforms")
    add("--scratch", type=Path, default=Path(), metavar="DIR", help="for trial output (default: .)")
    add("--json", type=Path, metavar="FILE", help="also write the figures here, in seconds")


def execute(arguments: Namespace) -> None:
    comm = start_mpi()
    from parnch.files.atomic import write_text
    from parnch.ranks import on_root
    from parnch.timing.bench import bench, bench_case

    case = bench_case(arguments.points, options.overrides(arguments))
    result = bench(case, comm, arguments.repeats, arguments.scratch, arguments.compare)
    if comm.rank == 0:
        print(f"{case.grid} points on {result['layout']}, {case.parallel.engine} engine")
        _show(result, f"{case.time.scheme} step", arguments.repeats)
    if arguments.json:
        on_root(comm, lambda: write_text(arguments.json, json.dumps(result, indent=1)))


def _show(result: dict[str, Any], name: str, repeats: int) -> None:
    def line(label: str, seconds: float, remark: str = "") -> None:
        print(f"{label:22}{1e3 * seconds:10.4g} ms   {remark}".rstrip())

    step = result["step"]
    line(name, step, f"best of {repeats}; median {1e3 * result['step_median']:.4g} ms")
    for phase, label in _PHASES.items():
        print(f"  {label:20}{result[f'{phase}_share']:12.0%}")
    for key, label in _YARDSTICKS.items():
        if key in result:
            line(label, result[key], f"{result[key] / step:.2f} steps")
    for key in ("diagnostics", "snapshot", "checkpoint"):
        line(key, result[key], f"{result[key] / step:.2f} steps")
    print(f"{'peak memory':22}{result['bytes_per_point']:10.1f} bytes a point, output included")
    if result["oversubscribed"]:
        print("There are more ranks than cores, so these times say nothing about speed.")

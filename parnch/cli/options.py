"""Arguments that several commands share.

A command module imports what it needs inside `execute`, so that no command pays for another's.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from parnch.case.sections import Table

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_command(
    commands: Commands,
    name: str,
    summary: str,
    example: str,
    execute: Callable[[argparse.Namespace], int | None],
    *,
    parallel: bool = False,
) -> argparse.ArgumentParser:
    """Under a launcher, a command that is not `parallel` runs in each process on its own."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="example:\n  " + example.replace("\n", "\n  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(execute=execute, parallel=parallel, usage=parser.format_usage)
    return parser


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="change a key of the case; VALUE is TOML, or a bare word",
    )


def add_wall_time(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wall-time",
        metavar="T",
        help="checkpoint and stop within this time: 90m, 1h30m, or as SLURM writes it",
    )


def overrides(arguments: argparse.Namespace) -> "Table":
    """The keys and values of all the --set arguments."""
    from parnch.case.text import parse_setting

    return dict(map(parse_setting, arguments.settings))


def add_origin(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from",
        type=Path,
        dest="origin",
        metavar="DIR",
        help="start from that run's last state and time",
    )


def overrides_from_origin(arguments: argparse.Namespace) -> "Table":
    """Those of --set, and those that --from stands for."""
    if not arguments.origin:
        return overrides(arguments)
    from parnch.running.resuming import continuation

    given, start = overrides(arguments), continuation(arguments.origin)
    if "initial.dataset" in given:  # It chooses among the old run's fields.
        start["initial"]["dataset"] = given["initial.dataset"]
    return given | start


def add_window(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--window",
        nargs=2,
        type=positive,
        metavar=("FROM", "TO"),
        help="the times to fit over (default: up to two decades, after the phases have separated)",
    )


def add_field(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--field", metavar="NAME", help="one of several fields (default: all of them)"
    )


def add_points(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--points",
        nargs="+",
        type=count,
        default=[default] * 3,
        metavar="N",
        help=f"the grid, one count for each of x, y, z (default: {default} {default} {default})",
    )


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a positive number")


def count(text: str) -> int:
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(float(text))

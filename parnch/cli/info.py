"""`parnch info`."""

from argparse import Namespace
from pathlib import Path

from parnch.cli import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "info",
        "show the state of a run, live or not, and check its checkpoints",
        "parnch info runs/quickstart",
        execute,
    )
    parser.add_argument("directory", type=Path, metavar="DIR")


def execute(arguments: Namespace) -> int:
    from parnch.inspection.status import inspect_run

    lines, resumable = inspect_run(arguments.directory)
    print("\n".join(f"{name:12}{text}" for name, text in lines))
    return 0 if resumable else 1

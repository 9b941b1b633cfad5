"""`parnch info`."""

from argparse import Namespace
from pathlib import Path

from parnch.cli import options
from parnch.cli.failure import warn


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "info",
        "show the state of a run or a sweep, live or not, and check a run's checkpoints",
        "parnch info runs/quickstart",
        execute,
    )
    parser.add_argument("directory", type=Path, metavar="DIR")


def execute(arguments: Namespace) -> int:
    from parnch.inspection.status import inspect_run, inspect_sweep
    from parnch.storage.sweeps import is_sweep

    if is_sweep(path := arguments.directory.expanduser()):
        lines, resumable = inspect_sweep(path, warn), True
    else:
        lines, resumable = inspect_run(path)
    print("\n".join(f"{name:12}{text}" for name, text in lines))
    return 0 if resumable else 1

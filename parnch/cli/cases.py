"""`parnch cases`."""

import json
from argparse import Namespace

from parnch.cli import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "cases",
        "list the built-in cases, or print one to start from",
        "parnch cases quickstart > parnch.toml",
        execute,
    )
    parser.add_argument("name", nargs="?", metavar="NAME")


def execute(arguments: Namespace) -> None:
    from parnch.case.loading import built_in_names, built_in_path

    if arguments.name:
        path = built_in_path(arguments.name)
        # A copy of the case is to find its table too.
        table = json.dumps(str(path.with_suffix(".csv")), ensure_ascii=False)
        print(path.read_text(encoding="utf-8").replace(f'"{path.stem}.csv"', table), end="")
        return
    for name in built_in_names():
        summary = built_in_path(name).read_text(encoding="utf-8").splitlines()[0]
        print(f"{name:21}{summary.removeprefix('# ')}")

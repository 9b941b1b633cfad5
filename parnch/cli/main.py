"""The entry point: choosing a command, and turning its failure into one message and a status."""

import argparse
import io
import os
import re
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from parnch._version import __version__
from parnch.case.spelling import closest
from parnch.cli import analyze, bench, cases, converge, doctor, info, plot, run, scaling, sweep
from parnch.cli.failure import interrupted, report_failure
from parnch.errors import FLAGS, InputError
from parnch.launcher import launched_as

COMMANDS = (run, sweep, cases, info, converge, analyze, plot, bench, scaling, doctor)
_ONCE_UNIQUE = {("run", "--f"): "--fresh", ("run", "--fr"): "--fresh"}

_EPILOG = """\
With no command, parnch runs ./parnch.toml if there is one, or else the built-in quickstart.

example:
  mpirun -n 4 parnch run coarsening-3d --set time.end=100

exit status: 0 finished, 1 I/O or environment, 2 bad input, 3 blow-up,
             75 stopped early with a checkpoint"""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    words = list(sys.argv[1:] if argv is None else argv)
    alone, no_flags = False, FLAGS.set(frozenset())
    try:
        if launched_as()[0] and {"-h", "--help", "--version"} & set(words):
            return 0
        arguments = _parse(words)
        arguments.started, alone = started, not arguments.parallel
        FLAGS.set(frozenset(re.findall(r"--[\w-]+", arguments.usage())))
        return int(arguments.execute(arguments) or 0)
    except BrokenPipeError:  # as with `parnch cases | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return interrupted()
    except Exception as error:
        return report_failure(error, alone=alone)
    finally:
        FLAGS.reset(no_flags)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = Parser(
        prog="parnch",
        description="An MPI-parallel solver for the nonlocal Cahn-Hilliard equation.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"parnch {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in COMMANDS:
        command.register(commands)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
        words = ["run", *words]
    elif not words[0].startswith("-") and words[0] not in commands.choices:
        meant = closest(words[0], commands.choices) or f"run {words[0]}"
        raise InputError(f"there is no command {words[0]}. Did you mean `parnch {meant}`?")
    # argparse would take a prefix that a later flag shares for no flag at all.
    return parser.parse_args([_ONCE_UNIQUE.get((words[0], word), word) for word in words])

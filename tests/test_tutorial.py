"""The tutorial works from top to bottom, and its numbers are those that a reader will see."""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import parnch
from support import ROOT, finish, started

TEXT = (ROOT / "docs/tutorial.md").read_text()


def follow(cli):
    """Do what each block says, and give all that the commands print."""
    printed = ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", TEXT, re.MULTILINE | re.DOTALL):
        if name := re.search(r"^# (\w+\.\w+)$", block, re.MULTILINE):
            Path(name[1]).write_text(block)
        elif language == "python":
            subprocess.run([sys.executable, "-c", block], check=True, timeout=120)
        elif language == "console":
            for line in block.splitlines():
                status, output, errors = cli(*shlex.split(line.removeprefix("$ parnch")))
                assert status == 0, (line, errors)
                printed += output
        elif language == "text":
            assert block in printed
    return printed


def submit(script, *arguments):
    """Run a job script on one rank, with a stand-in for SLURM's launcher."""
    Path(".venv/bin").mkdir(parents=True)
    stand_ins = {"srun": 'shift; exec "$@"', "parnch": f'exec "{sys.executable}" -m parnch "$@"'}
    for name, line in stand_ins.items():
        Path(".venv/bin", name).write_text(f"#!/bin/sh\n{line}\n")
        Path(".venv/bin", name).chmod(0o755)
    path = {"PATH": f"{Path('.venv/bin').resolve()}:{os.environ['PATH']}"}
    with started(["bash", script, *arguments], ".", path) as process:
        status, _, errors = finish(process)
    assert status == 0, errors


@pytest.mark.slow
def test_the_tutorial(cli):
    printed = follow(cli)
    for sweep in ("grids", "tolerances"):
        with Path("runs", sweep, "summary.csv").open() as file:
            energies = [f"{float(row['energy']):.3f}" for row in csv.DictReader(file)]
        assert f"| E | {' | '.join(energies)} |" in TEXT
    exponents = re.findall(r"mean of 3 seeds, mean = \S+ +(\S+)", printed)
    sentence = "m = {:.2f} for the mean 0, and {:.2f}".format(*map(float, exponents))
    assert sentence in " ".join(TEXT.split()).replace("−", "-")
    assert Path("growth.png").exists()
    assert Path("runs/followed/plots/radii.png").exists()

    submit("drops.sbatch", "--set=domain.points=16,16,16", "--set=domain.size=1.6")
    assert parnch.open_run("runs/large").diagnostics["time"][-1] == 100

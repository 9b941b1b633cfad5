"""Kill a two-rank job again and again, and check that every run ends as an unbroken one does.

.venv/bin/python tests/kill_campaign.py [KILLS]

A third of the kills aim at a checkpoint being written, a third at a snapshot, and the rest fall at
a random instant from the launch on. Runs take fixed and adaptive steps in turn.
"""

import random
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from support import finish, job, kill, results, run_job, sets, write_case

COMMON = sets(time__end=4, checkpoint__every=0.17, output__snapshots__every=0.25)
MODES = [sets(time__step=0.002), sets(time__tolerance=1e-6, time__max_step=0.01)]


def strike(process, out, aim, stale, generator, start_up):
    """Kill the job at the moment aimed at, unless it ends first."""
    if aim == "anywhere":
        time.sleep(generator.uniform(0, start_up))
    else:
        seen, wanted = set(), generator.randint(1, 3)
        while len(seen) < wanted and process.poll() is None:
            seen |= set(out.glob(f"{aim}/.*.partial")) - stale
            time.sleep(0.0005)
        time.sleep(generator.uniform(0, 0.004))
    kill(process)


def main(kills):
    generator, tally = random.Random(1), Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = [["run", write_case(folder), *COMMON, *mode] for mode in MODES]
        for mode in range(len(MODES)):
            begun = time.monotonic()
            assert run_job([*words[mode], f"--out=unbroken{mode}"], folder, ranks=2)[0] == 0
            duration = time.monotonic() - begun
        for number in count():
            mode, out, status = number % len(MODES), folder / f"run{number}", None
            while status != 0:
                stale = set(out.glob("*/.*.partial"))
                with job([*words[mode], "--out", out], folder, ranks=2) as process:
                    if tally["kills"] < kills:
                        aim = generator.choice(["checkpoints", "snapshots", "anywhere"])
                        strike(process, out, aim, stale, generator, 0.8 * duration)
                    status, _, errors = finish(process)
                assert status in (0, -signal.SIGKILL), errors
                if status:
                    tally["kills"] += 1
                    tally.update(
                        f"in {p.parent.name}" for p in set(out.glob("*/.*.partial")) - stale
                    )
            assert results(out) == results(folder / f"unbroken{mode}"), out
            tally["runs identical to an unbroken one"] += 1
            print(dict(tally), flush=True)
            if tally["kills"] >= kills:
                return


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)

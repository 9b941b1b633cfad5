"""Kill a job again and again, and check that every run ends as an unbroken one does.

.venv/bin/python tests/kill_campaign.py [KILLS]

A third of the kills aim at a checkpoint being written, a third at a snapshot, and the rest fall at
a random instant from the launch on. Runs take fixed or adaptive steps, on one rank or two.
"""

import random
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import cycle
from pathlib import Path

from support import finish, job, kill, results, run_job, sets, write_case

COMMON = sets(time__end=4, checkpoint__every=0.17, output__snapshots__every=0.25)
FIXED, ADAPTIVE = sets(time__step=0.01), sets(time__tolerance=1e-5, time__max_step=0.02)
MODES = [(FIXED, 2), (ADAPTIVE, 0), (FIXED, 0), (ADAPTIVE, 2), (ADAPTIVE, 0), (FIXED, 0)]


def strike(process, out, aim, stale, generator, start_up):
    """Kill the job at the moment aimed at, unless it ends first."""
    if aim == "anywhere":
        time.sleep(generator.uniform(0, start_up))
    else:
        seen, wanted = set(), generator.randint(1, 3)
        while len(seen) < wanted and process.poll() is None:
            seen |= set(out.glob(f"{aim}/.*.partial")) - stale
            time.sleep(0.004)
        time.sleep(generator.uniform(0, 0.002))
    kill(process)


def main(kills):
    generator, counts = random.Random(1), Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unbroken = {}
        for number, (stepping, ranks) in enumerate(cycle(MODES)):
            words, mode = ["run", write_case(folder), *COMMON, *stepping], (stepping[0], ranks)
            if mode not in unbroken:
                begun = time.monotonic()
                assert run_job([*words, f"--out=unbroken{number}"], folder, ranks)[0] == 0
                unbroken[mode] = results(folder / f"unbroken{number}"), time.monotonic() - begun
            (expected, duration), out, status = unbroken[mode], folder / f"run{number}", None
            while status != 0:
                stale = set(out.glob("*/.*.partial"))
                with job([*words, "--out", out], folder, ranks) as process:
                    if counts["kills"] < kills:
                        aim = generator.choice(["checkpoints", "snapshots", "anywhere"])
                        strike(process, out, aim, stale, generator, 0.6 * duration)
                    status, _, errors = finish(process)
                assert status in (0, -signal.SIGKILL), errors
                if status:
                    counts.update(["kills", f"on {ranks or 1} ranks"])
                    counts.update(
                        f"in {p.parent.name}" for p in set(out.glob("*/.*.partial")) - stale
                    )
            assert results(out) == expected, out
            counts["runs identical to an unbroken one"] += 1
            print(dict(counts), flush=True)
            if counts["kills"] >= kills:
                return


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)

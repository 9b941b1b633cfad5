"""Kill jobs on two hosts again and again, and check that every run ends as an unbroken one does.

    python tests/kill_campaign.py [KILLS [SEED [CASE...]]]

The hosts are network namespaces, so this needs root. Each job meets one mishap: it is killed, or
its disk fills up, or both. The same command is then repeated until the run has finished.
"""

import math
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from itertools import cycle, product
from pathlib import Path

from coupled_cases import KINDS
from disks import fill, small_disk
from hosts import Hosts, two_hosts
from support import DEEP, descendants, finish, results, saved, small_case, started, table

COMMON = {
    "time.end": 1.5,
    "checkpoint.every": 0.05,
    "output.snapshots.every": 0.08,
    "output.diagnostics.every": 0.03,
    "domain.points": [17, 13, 11],
}
CHANGE, SWEEP = "a change of scheme", "a sweep"
CASES = {
    "fixed steps": {},
    "adaptive steps": {"time.tolerance": 1e-4},
    "implicit steps": DEEP | {"time.tolerance": 1e-3, "time.scheme": "bdf"},
    "noise": {"noise.temperature": 1e-3},
    **{f"two fields, {kind}": changes for kind, changes in KINDS.items()},
    "a mask": {
        "domain.mask": "abs(x + 0.3) > 0.1 and hypot(x - 0.6, y + z) > 0.4",
        "walls.all.angle": 70,
        "time.tolerance": 1e-3,
    },
    "a flow": {"flow.viscosity": 0.01, "time.tolerance": 1e-4},
    CHANGE: KINDS["fixed"]
    | {"fields.b.source": "3e3*(1 + tanh(20*(t - 0.8)))*(a/9 - b)", "time.tolerance": 1e-4},
    SWEEP: {"time.tolerance": 1e-4},
}
LAYOUTS = [  # Each has the number of ranks on a host, and the keys of the case.
    (1, {}),
    (1, {"parallel.engine": "pfft"}),
    (1, {"parallel.decomposition": "pencil"}),
    (2, {"parallel.decomposition": "pencil"}),
]
# If a rank dies while it first connects to mpirun, Open MPI 4.1.4 with PMIx 4.2.2 says this, ends
# the other ranks, and hangs. It does so for a program that has nothing but MPI_Init, too.
BROKEN_HANDSHAKE = "ptl_base_connection_hdlr.c"


class Moment(StrEnum):
    """When the mishap comes."""

    START = "at a random time after the launch"
    RUNNING = "at a random time in the run"
    CHECKPOINT = "aimed at a checkpoint"
    SNAPSHOT = "aimed at a snapshot"


class Victim(StrEnum):
    """What is killed. Whatever survives must end by itself."""

    JOB = "the whole job"
    FIRST_HOST = "the host of mpirun and rank 0"
    SECOND_HOST = "the other host"
    RANK = "one rank"


@dataclass
class Campaign:
    hosts: Hosts
    disk: Path
    chance: random.Random
    counts: Counter
    start_up: float = 1.0  # So many seconds were last seen to pass until a job was under way.
    patience: float = 60.0  # A job that has not ended after so many seconds hangs.

    def run(self, name, changes, ranks_on_each, kills):
        """One run, through mishaps until it finishes or the campaign has had enough kills."""
        case, out = saved(small_case(3, changes), self.disk.parent), self.disk / "run"
        command = [*self.hosts.launcher(ranks_on_each), sys.executable, "-m", "parnch"]
        # The last digits of a sum depend on the ranks, so the last runs of a sweep may get no more.
        sweep = ["sweep", case, "--vary=initial.seed=1..3", f"--ranks-per-run={ranks_on_each}"]
        command += sweep if name == SWEEP else ["run", case]
        launched = time.monotonic()
        with started([*command, "--out", out], self.disk.parent) as process:
            status, _, errors = finish(process, timeout=600)
        assert status == 0, errors
        # A mishap may miss its job, which then has the whole run to do.
        self.patience = 60 + 3 * (time.monotonic() - launched)
        assert name != CHANGE or "goes on with bdf" in (out / "run.log").read_text()
        expected = all_results(out)
        shutil.rmtree(out)

        before, status = self.counts["kills"], None
        while status != 0:
            stale = partial_files(out)
            with started([*command, "--out", out], self.disk.parent) as process:
                if self.counts["kills"] < kills:
                    status = self.disturb(process, out, stale)
                else:
                    status, _, errors = finish(process, self.patience)
                    assert status == 0, errors
        assert all_results(out) == expected, f"{name}: the results differ"
        assert not list(out.rglob(".*.partial*")), f"{name}: unfinished files are left"
        shutil.rmtree(out)
        self.counts["runs with the bits of an unbroken one"] += 1
        self.counts[f"kills with {name}"] += self.counts["kills"] - before

    def disturb(self, process, out, stale):
        """Bring one mishap on a job, unless it finishes first. Returns its exit status."""
        moment, fills = self.chance.choice(list(Moment)), self.chance.random() < 0.25
        victim = None if fills and self.chance.random() < 0.5 else self.chance.choice(list(Victim))
        self.wait(moment, process, out, stale)
        # With a little room left, a write can also fail half way.
        filler = fills and fill(self.disk, leaving=self.chance.choice([0, 0, 4096, 20_000]))
        killed = victim and kill_all(self.processes(victim, process))
        mishap = f"{moment}, full disk: {fills}, to be killed: {victim}, found: {killed}"
        status, errors = self.wait_for_the_end(process, mishap)
        if filler:
            filler.unlink()

        if status and killed:
            cut_short = {path.parent for path in partial_files(out) - stale} - {*runs_in(out)}
            self.counts.update(["kills", f"kills {moment}", f"kills of {victim}"])
            self.counts.update(f"kills that left half a file in {each.name}" for each in cut_short)
            self.counts["kills on a full disk"] += fills
        elif status:
            assert fills and status == 1, errors
            of_runs = [line.split(":")[0] for line in errors.splitlines() if ": failed: " in line]
            messages = of_runs + ["its own"] * errors.count("parnch: error")  # A sweep has both.
            assert 0 < len(messages) == len(set(messages)) and "Traceback" not in errors, errors
            assert "space" in errors or "full" in errors, errors
            self.counts["jobs that a full disk stopped, with one message"] += 1
        return status

    def wait(self, moment, process, out, stale):
        """A job shows that it is under way by the files that it begins to write."""
        if moment is Moment.START:
            time.sleep(self.chance.uniform(0, self.start_up))
            return
        folder = {Moment.CHECKPOINT: "checkpoints", Moment.SNAPSHOT: "snapshots"}.get(moment)
        seen, wanted, launched = set(), self.chance.randint(1, 2), time.monotonic()
        while len(seen) < wanted and process.poll() is None:
            time.sleep(0.004)
            seen |= {p for p in partial_files(out) - stale if folder in (None, p.parent.name)}
        if moment is Moment.RUNNING:
            self.start_up = time.monotonic() - launched
        time.sleep(self.chance.uniform(0, 0.005 if folder else 0.1))

    def processes(self, victim, process):
        ours = {process.pid, *descendants(process.pid)}
        match victim:
            case Victim.JOB:
                return ours
            case Victim.FIRST_HOST | Victim.SECOND_HOST:
                return ours & set(self.hosts.processes(int(victim is Victim.SECOND_HOST)))
        ranks = sorted(pid for pid in ours if is_rank(pid))
        return self.chance.sample(ranks, 1) if ranks else ours

    def wait_for_the_end(self, process, mishap):
        """Returns the exit status and the messages, once nothing is left on either host."""
        deadline = time.monotonic() + self.patience
        try:
            status, _, errors = finish(process, self.patience)
        except subprocess.TimeoutExpired as expired:
            status, errors = None, (expired.stderr or b"").decode()
        while left := self.hosts.processes(0) + self.hosts.processes(1):
            if time.monotonic() > deadline:
                listing = subprocess.getoutput(f"ps -fww -p {','.join(map(str, left))}")
                kill_all(left)
                if left == [process.pid] and BROKEN_HANDSHAKE in errors:
                    self.counts["jobs that left mpirun alone, after a kill in MPI_Init"] += 1
                    return process.wait(60), errors
                raise TimeoutError(f"A job hangs ({mishap}):\n{listing}\n{errors}")
            time.sleep(0.05)
        assert status is not None, f"A job ended too late ({mishap}):\n{errors}"
        return status, errors


def runs_in(out):
    """The directories of a sweep's runs, or else the one run's."""
    with suppress(FileNotFoundError):
        return [out / name for name in sorted(os.listdir(out)) if "seed" in name] or [out]
    return []


def all_results(out):
    """A summary's tail is left out, since the times at which it is taken depend on the stops."""
    summary = table(out / "summary.csv") if (out / "summary.csv").exists() else []
    rows = [{key: row[key] for key in row if key not in ("wall_time", "tail")} for row in summary]
    return [results(each) for each in runs_in(out)], rows


def partial_files(out):
    """This is asked hundreds of times a second, for which `glob` would be slow."""
    found = set()
    for run, inside in product(runs_in(out), ("", "checkpoints", "snapshots")):
        folder = run / inside
        with suppress(FileNotFoundError):
            found |= {folder / name for name in os.listdir(folder) if name.endswith(".partial")}
    return found


def is_rank(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes().startswith(os.fsencode(sys.executable))
    return False


def kill_all(pids):
    """Returns whether there were any."""
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return bool(pids)


def campaign(runs, kills, chance, counts):
    """Take some of the runs through so many kills, and count how often each thing happens."""
    with (
        tempfile.TemporaryDirectory() as folder,
        two_hosts(Path(folder)) as hosts,
        small_disk(Path(folder, "disk")) as disk,
    ):
        trial = Campaign(hosts, disk, chance, counts)
        while counts["kills"] < kills:
            name, (ranks_on_each, layout) = next(runs)
            trial.run(name, COMMON | CASES[name] | layout, ranks_on_each, kills)
            print(f"{counts['kills']} of {kills} kills, after {name} {layout}", flush=True)


def in_turn(names, chance):
    """Without end. Each case has its turn before any has a second, and then with another layout."""
    names = chance.sample(names, len(names))
    rounds = product(range(len(LAYOUTS)), enumerate(names))
    return cycle([(name, LAYOUTS[(turn + i) % len(LAYOUTS)]) for turn, (i, name) in rounds])


def main(kills=1000, seed=1, *names):
    """Up to four cores each take a share of the kills, on two hosts of their own."""
    cores = sorted(os.sched_getaffinity(0))[:4]
    runs, share = in_turn(list(names or CASES), random.Random(seed)), math.ceil(kills / len(cores))
    counts = [Counter() for _ in cores]

    def on_one_core(number):
        # Ranks that share a core hand it to each other, where on two they would spin.
        os.sched_setaffinity(0, {cores[number]})
        try:
            campaign(runs, share, random.Random(f"{seed} {number}"), counts[number])
        except Exception:
            traceback.print_exc()  # The others may go on for a long time yet.
            raise

    with ThreadPoolExecutor(len(cores)) as pool:
        shares = [pool.submit(on_one_core, number) for number in range(len(cores))]
    for event, count in sorted(sum(counts, Counter()).items()):
        print(f"{count:6} {event}")
    if any(each.exception() for each in shares):
        sys.exit("The campaign failed, as shown above.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])

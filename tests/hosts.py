"""Two hosts made of network namespaces, with Open MPI over TCP between them."""

import json
import shutil
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from mpi4py import MPI

ADDRESSES = ("192.0.2.1", "192.0.2.2")  # reserved for documentation, and seen only in here

# In place of ssh. Each host has a name and shared memory of its own.
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
case $1 in {addresses[0]}) host={names[0]} ;; {addresses[1]}) host={names[1]} ;; *) exit 1 ;; esac
shift
exec ip netns exec $host unshare -u -m sh -c "hostname $host; mount -t tmpfs shm /dev/shm; $*"
"""


@dataclass
class Hosts:
    names: list[str]
    agent: Path

    def launcher(self, ranks_on_each=1):
        """An mpirun on the first host."""
        enter = 'hostname "$0"; mount -t tmpfs shm /dev/shm; exec "$@"'
        first = self.names[0]
        slots = ",".join(f"{address}:{ranks_on_each}" for address in ADDRESSES)
        return [
            *("ip", "netns", "exec", first, "unshare", "-u", "-m", "sh", "-c", enter, first),
            *("mpirun", "-n", str(2 * ranks_on_each), "-H", slots, "--bind-to", "none"),
            *("--mca", "plm_rsh_agent", str(self.agent), "--leave-session-attached"),
            *("--mca", "mpi_yield_when_idle", "1"),  # There may be more ranks than cores.
            *("--mca", "odls_base_sigkill_timeout", "0"),  # A failed job then ends 4 s sooner.
            *("--mca", "btl", "self,vader,tcp", "--mca", "pml", "ob1"),
        ]

    def processes(self, host):
        return [int(pid) for pid in ip("netns", "pids", self.names[host]).split()]

    def bytes_on_the_link(self):
        """Both ways, since it was made."""
        link = json.loads(ip("-n", self.names[0], "-json", "-stats", "link", "show", "eth0"))[0]
        return sum(link["stats64"][way]["bytes"] for way in ("rx", "tx"))


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


@contextmanager
def two_hosts(folder):
    """Skips the test where they cannot be made."""
    if MPI.get_vendor()[0] != "Open MPI" or not shutil.which("ip"):
        pytest.skip("two hosts need Open MPI and iproute2")
    names = [f"parnch{threading.get_native_id()}{letter}" for letter in "ab"]
    with ExitStack() as stack:
        try:
            for name in names:
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            ip("-n", names[0], *f"link add eth0 type veth peer name eth0 netns {names[1]}".split())
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.strip()}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                ip("-n", name, "link", "set", device, "up")
        agent = folder / "agent"
        agent.write_text(AGENT.format(addresses=ADDRESSES, names=names))
        agent.chmod(0o755)
        yield Hosts(names, agent)

"""Choosing the processor to compile for."""

import os
import subprocess
import sys
from functools import cache as remember
from pathlib import Path
from typing import NamedTuple

from llvmlite import binding

from parnch.errors import InputError, ParnchError
from parnch.vector import cache

_PROBE_SECONDS = 300


class Target(NamedTuple):
    """A processor as LLVM names it, and the width of its vector registers."""

    name: str
    features: str
    register_bytes: int
    reason: str = ""  # why it is not simply the processor at hand

    def __str__(self) -> str:
        text = f"code for {self.name} with {self.register_bytes}-byte vectors"
        return f"{text}, {self.reason}" if self.reason else text


@remember
def target() -> Target:
    """The processor at hand, unless PARNCH_CPU_NAME or else NUMBA_CPU_NAME names another."""
    host = _host()
    prefix = "PARNCH" if os.environ.get("PARNCH_CPU_NAME") else "NUMBA"
    name = os.environ.get(f"{prefix}_CPU_NAME", "").strip()
    features = os.environ.get("PARNCH_CPU_FEATURES", os.environ.get("NUMBA_CPU_FEATURES", ""))
    if not name or (name.lower() in ("native", "host") and not features):
        return host
    setting = f"{prefix}_CPU_NAME={name}" + (
        f" with the features {features[:60]}" if features else ""
    )
    if name.lower() in ("native", "host"):
        name, features = host.name, f"{host.features},{features}".lstrip(",")
    mend = f"Unset it to use this processor, which is {host.name}."
    if not (width := _register_bytes(name, features)):
        raise InputError(f"LLVM cannot compile for {setting}. Check the spelling. {mend}")
    if width > host.register_bytes:
        raise InputError(f"{setting} has wider vectors than this processor can run. {mend}")
    slower = f"; this processor has {host.register_bytes}, which is faster"
    return Target(
        name, features, width, f"as {setting} asks" + slower * (width < host.register_bytes)
    )


def _host() -> Target:
    """LLVM's model of some processors is faulty (numba/numba#10388), so there are fallbacks."""
    name = binding.get_host_cpu_name()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of some processors
        features = ""
    for choice in dict.fromkeys([(name, features), ("generic", features), ("generic", "")]):
        if width := _register_bytes(*choice):
            reason = f"since LLVM cannot compile for {name}" if choice != (name, features) else ""
            return Target(*choice, width, reason)
    raise ParnchError("LLVM cannot compile for this machine. Run `pip install -U llvmlite`.")


def _register_bytes(name: str, features: str) -> int | None:
    """None if LLVM does not know the processor, or fails on it. Only a success is cached."""
    key = cache.name_for(f"registers of {name} {features}")
    if known := cache.read(key):
        return int(known)
    probe = [sys.executable, "-P", str(Path(__file__).with_name("probe.py")), name, features]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        result = subprocess.run(
            probe,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PROBE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):  # no process can be started, so take it on trust
        listed = features.split(",")
        return 64 if "+avx512f" in listed else 32 if "+avx" in listed else 16
    if result.returncode or b"not a recognized" in result.stderr:
        return None
    return int(cache.save(key, result.stdout.split()[-1]))

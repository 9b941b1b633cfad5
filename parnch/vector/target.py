"""Choosing the processor to compile for."""

import os
import subprocess
import sys
from functools import cache as remember
from pathlib import Path
from typing import NamedTuple, Self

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


class _Probed(NamedTuple):
    """What LLVM makes of a sample for some processor."""

    register_bytes: int
    multiply_add: bytes  # These are the instructions for it.

    @classmethod
    def of(cls, printed: bytes) -> Self:
        width, instructions = printed.split()[-2:]
        return cls(int(width), instructions)


@remember
def target() -> Target:
    """The processor at hand, unless PARNCH_CPU_NAME, PARNCH_CPU_FEATURES or Numba's say else."""
    host, (name, of_name), (features, of_features) = _host(), _asked("NAME"), _asked("FEATURES")
    is_host = name.lower() in ("", "native", "host")
    if is_host and not features:
        return host
    setting = " with ".join(filter(None, [of_name, of_features]))
    mend = f"Unset it to use this processor, which is {host.name}."
    absent = [each for each in host.features.split(",") if each.startswith("-")]
    if lacking := [each[1:] for each in absent if f"+{each[1:]}" in features.split(",")]:
        raise InputError(f"{setting} needs {lacking[0]}, which this processor lacks. {mend}")
    if is_host:
        name, features = host.name, f"{host.features},{features}".lstrip(",")
    if not (asked := _probe(name, features)):
        raise InputError(f"LLVM cannot compile for {setting}. Check the spelling. {mend}")
    # A name brings features with it. Without those that are absent here, all code is safe to run.
    # But if that changes the arithmetic, it is not the code that was asked for.
    features = ",".join(filter(None, [features, *absent]))
    if _probe(name, features) != asked:
        raise InputError(f"{setting} has instructions that this processor cannot run. {mend}")
    width = asked.register_bytes
    slower = f"; this processor has {host.register_bytes}, which is faster"
    return Target(
        name, features, width, f"as {setting} asks" + slower * (width < host.register_bytes)
    )


def _asked(ending: str) -> tuple[str, str]:
    """The value of our variable or else of Numba's, and its setting as a message shows it."""
    for variable in (f"PARNCH_CPU_{ending}", f"NUMBA_CPU_{ending}"):
        if value := os.environ.get(variable, "").replace(" ", ""):
            return value, f"{variable}={value[:60]}"
    return "", ""


def _host() -> Target:
    """LLVM's model of some processors is faulty (numba/numba#10388), so there are fallbacks."""
    name = binding.get_host_cpu_name()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of some processors
        features = ""
    for choice in dict.fromkeys([(name, features), ("generic", features), ("generic", "")]):
        if found := _probe(*choice):
            reason = f"since LLVM cannot compile for {name}" if choice != (name, features) else ""
            return Target(*choice, found.register_bytes, reason)
    raise ParnchError("LLVM cannot compile for this machine. Run `pip install -U llvmlite`.")


def _probe(name: str, features: str) -> _Probed | None:
    """None if LLVM does not know the processor, or fails on it. Only a success is cached."""
    key = cache.name_for(f"registers of {name} {features}")
    if known := cache.read(key):
        return _Probed.of(known)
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
        return _Probed(64 if "+avx512f" in listed else 32 if "+avx" in listed else 16, b"")
    if result.returncode or b"not a recognized" in result.stderr:
        return None
    return _Probed.of(cache.save(key, result.stdout))

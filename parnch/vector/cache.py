"""Keeping what the compiler made on disk, so that only the first run of a model waits for it."""

import hashlib
import os
import uuid
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import llvmlite
from llvmlite import binding

from parnch.sources import imported_sources

saves = True
"""Whether this process writes to the cache. One for each node is enough."""


def name_for(description: str) -> str:
    """A name for what the present sources and LLVM make of a description."""
    text = f"{_digest_once(imported_sources()).hex()} {_compiler()} {description}"
    return "parnch_" + _digest(text.encode()).hex()


def read(name: str) -> bytes | None:
    """A file ends in its own digest. One that is damaged counts as missing."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / f"{name}.o").read_bytes()
            if _digest(data[:-16]) == data[-16:]:
                return data[:-16]
    return None


def save(name: str, data: bytes) -> bytes:
    """Store some data where it can be written, and return it."""
    for folder in _folders() if saves else ():
        with suppress(OSError):  # with nowhere to write, every start compiles
            folder.mkdir(parents=True, exist_ok=True)
            own = folder / f"{uuid.uuid4().hex}.partial"
            own.write_bytes(data + _digest(data))
            own.replace(folder / f"{name}.o")
            break
    return data


def _folders() -> list[Path]:
    if imported_sources() is None:  # then no digest says what this process compiles
        return []
    if chosen := os.environ.get("PARNCH_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR")):
        return [Path(chosen, "parnch")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(home, "parnch")]


def _compiler() -> str:
    """Machines of different kinds may share a home, and all have a "generic" processor."""
    return f"{llvmlite.__version__} {binding.get_process_triple()}"


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


@lru_cache(maxsize=1)
def _digest_once(sources: bytes | None) -> bytes:
    return _digest(sources or b"")

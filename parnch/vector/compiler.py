"""Compiling with LLVM for the processor at hand, and keeping the result on disk."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

_PACKAGE = Path(__file__).parents[1]
_SOURCES = ("engines", "expressions", "fft", "grid", "stepping", "timing", "vector")
_loaded: dict[str, int] = {}

saves = True
"""Whether this process writes to the cache. One for each node is enough."""


def compiled(key: str, write: Callable[[str], ir.Module]) -> int:
    """The address of the function that `write` makes under a given name. `key` describes it."""
    if key not in _loaded:
        name = "parnch_" + _digest(f"{_environment()} {key}".encode()).hex()
        binary = _read(name) or _save(name, _compile(write(name)))
        engine = _engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(binary))
        engine.finalize_object()
        _loaded[key] = engine.get_function_address(name)
    return _loaded[key]


def register_bytes() -> int:
    """The width of the processor's vector registers."""
    features = _processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@cache
def _processor() -> tuple[str, str]:
    if name := os.environ.get("PARNCH_CPU_NAME", os.environ.get("NUMBA_CPU_NAME")):
        return name, os.environ.get("PARNCH_CPU_FEATURES", os.environ.get("NUMBA_CPU_FEATURES", ""))
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of some processors
        return binding.get_host_cpu_name(), ""


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _compile(source: ir.Module) -> bytes:
    machine = _machine()
    source.triple, source.data_layout = binding.get_process_triple(), str(machine.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    # The code is vector code already, so only the plainest optimisations are of use.
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@cache
def _environment() -> str:
    """All else that machine code depends on."""
    files = [file for part in _SOURCES for file in sorted((_PACKAGE / part).rglob("*.py"))]
    sources = _digest(b"".join(file.read_bytes() for file in files)).hex()
    return f"{sources} {llvmlite.__version__} {_processor()}"


def _folders() -> list[Path]:
    if chosen := os.environ.get("PARNCH_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR")):
        return [Path(chosen, "parnch")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "vector" / "__pycache__", Path(home, "parnch")]


def _read(name: str) -> bytes | None:
    """A file ends in its own digest. One that is damaged counts as missing."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / f"{name}.o").read_bytes()
            if _digest(data[:-16]) == data[-16:]:
                return data[:-16]
    return None


def _save(name: str, binary: bytes) -> bytes:
    for folder in _folders() if saves else ():
        with suppress(OSError):  # with nowhere to write, every start compiles
            folder.mkdir(parents=True, exist_ok=True)
            own = folder / f"{uuid.uuid4().hex}.partial"
            own.write_bytes(binary + _digest(binary))
            own.replace(folder / f"{name}.o")
            break
    return binary


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()

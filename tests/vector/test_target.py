"""Which processor code is compiled for, and when compiled code may be cached."""

import platform
import shutil
import sys

import pytest

from parnch.vector import cache
from support import ROOT, finish, run_job, sets, started, write_case

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 processors")


def run_with(folder, env=None, prelude=None):
    """The status, all that was printed, and the log."""
    words = ["run", write_case(folder), "--out=a", *sets(domain__points="[16]", domain__size=3)]
    status, output, errors = run_job(words, folder, env=env, prelude=prelude)
    log = folder / "a/run.log"
    return status, output + errors, log.read_text() if log.exists() else ""


@pytest.mark.parametrize("env", [{}, {"PARNCH_CPU_NAME": "native"}], ids=str)
def test_the_log_names_the_processor(tmp_path, env):
    status, said, log = run_with(tmp_path, env)
    assert status == 0
    assert "code for" not in said
    assert "-byte vectors\n" in log


@on_x86
@pytest.mark.parametrize(
    ("variable", "name", "width"),
    [("PARNCH_CPU_NAME", "haswell", 32), ("NUMBA_CPU_NAME", "x86-64", 16)],
)
def test_another_processor_has_its_own_registers_and_is_announced(tmp_path, variable, name, width):
    status, said, _ = run_with(tmp_path, {variable: name})
    assert status == 0
    assert f"code for {name} with {width}-byte vectors, as {variable}={name} asks" in said


@pytest.mark.parametrize(
    "env",
    [{"PARNCH_CPU_NAME": "skylak"}, {"PARNCH_CPU_NAME": "generic", "PARNCH_CPU_FEATURES": "+avx3"}],
    ids=str,
)
def test_a_misspelt_processor_gets_one_message(tmp_path, env):
    status, said, _ = run_with(tmp_path, env)
    assert status == 2
    assert said.count("\n") == 1
    assert "LLVM cannot compile for PARNCH_CPU_NAME" in said


def test_a_host_that_llvm_cannot_compile_for_gets_generic_code(tmp_path):
    unknown = "import llvmlite.binding as b; b.get_host_cpu_name = lambda: 'tomorrow'"
    status, said, _ = run_with(tmp_path, prelude=unknown)
    assert status == 0
    assert "code for generic with" in said
    assert "since LLVM cannot compile for tomorrow" in said


def test_no_pointer_has_a_type(tmp_path):
    """As if llvmlite had dropped them, apart from its own use for the stack and for functions."""
    prelude = (
        "import parnch.vector.compiler as c; make = c._compile\n"
        "def checked(code): assert '*' not in str(code).split('define')[1]; return make(code)\n"
        "c._compile = checked"
    )
    assert run_with(tmp_path, {"PARNCH_CACHE_DIR": str(tmp_path / "cache")}, prelude)[0] == 0


@pytest.mark.slow
def test_code_is_not_cached_under_sources_that_changed_after_the_import(tmp_path):
    shutil.copytree(ROOT / "parnch", tmp_path / "parnch", ignore=shutil.ignore_patterns("*.o"))
    script = """
import pathlib, sys, parnch
Simulation = parnch.Simulation
source = pathlib.Path(parnch.__file__).parent / "stepping/etd/multipliers.py"
old, new = "self.g0 * (self.stiffness * u + f)", "self.g0 * (self.stiffness * u + f) * 0.5"
if sys.argv[1:]:
    source.write_text(source.read_text().replace(old, new))
with Simulation(parnch.load_case("interface-1d", {"domain.points": 128})) as simulation:
    simulation.advance(steps=20)
    print(simulation.energy())
"""

    def energy(*arguments):
        env = {"PARNCH_CACHE_DIR": str(tmp_path / "cache")}
        with started([sys.executable, "-c", script, *arguments], tmp_path, env) as process:
            status, output, errors = finish(process)
        assert status == 0, errors
        return float(output)

    assert energy("pull") < energy()


@on_x86
def test_features_count_without_a_name(tmp_path):
    status, said, _ = run_with(tmp_path, {"PARNCH_CPU_FEATURES": "-avx"})
    assert (status, "16-byte vectors, as PARNCH_CPU_FEATURES=-avx asks" in said) == (0, True)


@on_x86
@pytest.mark.parametrize(
    "env", [{"PARNCH_CPU_NAME": "bdver1"}, {"PARNCH_CPU_FEATURES": "+xop"}], ids=str
)
def test_instructions_that_the_host_lacks_are_refused(tmp_path, env):
    """Only AMD's Bulldozer family had these."""
    status, said, _ = run_with(tmp_path, env)
    assert (status, said.count("\n"), "Unset it" in said) == (2, 1, True)


def test_machines_of_different_kinds_do_not_share_code(monkeypatch):
    here = cache.name_for("generic")
    monkeypatch.setattr(cache.binding, "get_process_triple", lambda: "riscv64-unknown-linux-gnu")
    assert cache.name_for("generic") != here

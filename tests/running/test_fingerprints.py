"""Old results are never served for another model, and an unchanged one always resumes."""

import json
import os
import shutil
import zlib

import h5py
import numpy as np
import pytest

import parnch
from parnch.ranks import on_root
from support import ROOT, sets, small_case, write_case

FIELD = np.random.default_rng(0).uniform(-0.4, 0.4, (9, 11, 13))


def run(path, changes, **options):
    return parnch.run(small_case(3, changes), path, quiet=True, **options)


def kernel(kind, function):
    return lambda a: {"kernel.type": kind, "kernel.formula": lambda r: function(r, a)}


MODELS = {
    "symbol": kernel("symbol", lambda k, a: a * k**2),
    "radial": kernel("radial", lambda r, a: 300 * np.exp(-9 * a * r * r)),
    "initial": lambda a: {
        "initial.type": "formula",
        "initial.formula": lambda x, y, z: 0.4 * np.sin(2 * x + a * y),
    },
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("end", [0.2, 0.3], ids=["finished", "going on"])
def test_a_changed_function_is_refused_by_name(comm, shared, name, end):
    run(shared, MODELS[name](1), comm=comm)
    key = "initial" if name == "initial" else "kernel"
    with pytest.raises(parnch.InputError, match=f"{key}.formula now gives other values"):
        run(shared, MODELS[name](1 + 1e-7) | {"time.end": end}, comm=comm)
    assert run(shared, MODELS[name](1) | {"time.end": end}, comm=comm).time == end


def test_a_function_that_draws_random_numbers_still_resumes(tmp_path):
    rng = np.random.default_rng()
    noise = {
        "initial.type": "formula",
        "initial.formula": lambda x, y, z: 0.4 * rng.normal(size=13),
    }
    for end in (0.01, 0.02):
        assert run(tmp_path, noise | {"time.end": end}).finished


@pytest.mark.mpi
def test_a_file_may_move_or_go_but_not_change(comm, shared):
    def go_on(name, end):
        changes = {"initial.type": "file", "initial.path": shared / name, "time.end": end}
        return run(shared / "run", changes, comm=comm).time

    edited = FIELD.copy()
    edited[8, 3, 2] += 1e-15
    on_root(comm, lambda: [np.save(shared / name, FIELD) for name in ("a.npy", "b.npy")])
    go_on("a.npy", 0.1)
    on_root(comm, lambda: np.save(shared / "a.npy", edited))
    with pytest.raises(parnch.InputError, match=r"initial\.path now gives other values"):
        go_on("a.npy", 0.1)
    assert go_on("b.npy", 0.2) == 0.2
    on_root(comm, (shared / "b.npy").unlink)
    assert go_on("b.npy", 0.3) == 0.3
    for other in ("a.npy", "c.npy"):
        with pytest.raises(parnch.InputError, match=r"initial\.path: "):
            go_on(other, 0.4)


def test_format_1_is_checked_against_its_first_row(tmp_path):
    path = shutil.copytree(ROOT / "tests/fixtures/format-1-python", tmp_path / "run")
    assert parnch.run(small_case(1, {"time.end": 0.1} | MODELS["symbol"](1)), path).finished
    with pytest.raises(parnch.InputError, match=r"kernel\.formula now gives other values"):
        parnch.run(small_case(1, {"time.end": 0.1} | MODELS["symbol"](1.01)), path)


@pytest.mark.parametrize("change", [{"time.step": 0.005}, {"time.tolerance": 1e-3}], ids=str)
def test_a_finished_run_is_not_passed_off_for_one_with_other_steps(tmp_path, change):
    run(tmp_path, {})
    with pytest.raises(parnch.InputError, match=f"other settings .{next(iter(change))}"):
        run(tmp_path, change)


@pytest.mark.parametrize(
    "changes", [{}, {"model__epsilon": 0.4}, {"time__step": 0.02}, {"time__end": 0.1}], ids=str
)
def test_advice_names_only_flags_that_the_command_has(cli, tmp_path, changes):
    case = write_case(tmp_path)
    cli("run", case, "--out=a")
    assert "--fresh" in "".join(cli("run", case, "--out=a", *sets(**changes))[1:])
    said = "".join(cli("resume", "a", *sets(**changes))[1:])
    assert "another directory" in said
    assert "--" not in said


@pytest.mark.parametrize("is_refused_now", [False, True])
def test_a_run_of_format_2_resumes_although_its_file_is_read_otherwise_now(
    tmp_path, is_refused_now
):
    np.save(path := tmp_path / "a.npy", FIELD)
    changes = {"initial.type": "file", "initial.path": path}
    run(tmp_path / "run", changes)
    for checkpoint in (tmp_path / "run/checkpoints").iterdir():
        with h5py.File(checkpoint, "a") as file:
            header = json.loads(file.pop("header")[()])
            header["clock"]["history_step"] = header.pop("scheme")["history_step"]
            del header["kappa_is_given"], header["means"], header["basis"]
            file["header"] = np.bytes_(text := json.dumps(header).encode())
            file["header"].attrs["crc32"], file.attrs["format_version"] = zlib.crc32(text), 2
    np.save(path, FIELD[0] if is_refused_now else -FIELD)
    with pytest.raises(parnch.InputError, match=r"initial\.path"):  # it was changed after the run
        run(tmp_path / "run", changes)
    os.utime(path, (1e9, 1e9))
    for end in (0.3, 0.4):
        assert run(tmp_path / "run", changes | {"time.end": end}).time == end

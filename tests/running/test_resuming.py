import h5py
import numpy as np
import pytest

import parnch
from parnch.ranks import first_ranks, on_root
from parnch.running.wall_clock import WallClock
from parnch.storage.checkpoints import list_checkpoints
from support import (
    LAYOUTS,
    fingerprint,
    layout_id,
    reference_solution,
    results,
    small_case,
    solve,
)


def run(path, changes=None, dimension=3, **options):
    return parnch.run(small_case(dimension, changes), path, quiet=True, **options)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize(
    "stepping", [{"time.end": 0.054}, {"time.tolerance": 0.3, "time.end": 0.5}], ids=str
)
def test_stopping_at_every_step_changes_no_bit(comm, shared, layout, stepping):
    changes = layout | stepping | {"output.diagnostics.every": 0.02, "output.snapshots.every": 0.4}
    whole = run(shared / "whole", changes, comm=comm)
    starts = 1
    while not run(shared / "pieces", changes, comm=comm, wall_time=1e-9).finished:
        starts += 1
    assert starts == whole.step > 5
    assert results(shared / "pieces") == results(shared / "whole")


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("dimension", [2, 3])
def test_restart_across_rank_counts_and_layouts(comm, shared, layout, dimension):
    with first_ranks(comm, max(1, comm.size - 1)) as fewer:
        if fewer:
            run(
                shared,
                {"time.end": 0.07, "parallel.decomposition": "pencil"},
                dimension,
                comm=fewer,
            )
    comm.Barrier()
    run(shared, layout, dimension, comm=comm)
    expected = solve(small_case(dimension))
    np.testing.assert_allclose(parnch.open_run(shared).snapshot(), expected, rtol=0, atol=1e-14)


def test_a_change_of_step_uses_the_variable_step_formula(tmp_path):
    run(tmp_path, {"time.end": 0.1})
    run(tmp_path, {"time.step": 0.025, "output.snapshots": {"at": [0.149]}})
    result = parnch.open_run(tmp_path)
    assert result.times.tolist() == [0, 0.1, 0.15, 0.2]
    expected = reference_solution(result.case, result.snapshot(0), [0.01] * 10 + [0.025] * 4)
    np.testing.assert_allclose(result.snapshot(), expected, rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "kappa"), [(0.5, 3), (2, 3), (10, 3), (1, 4)])
def test_second_order_across_a_change(tmp_path, ratio, kappa):
    smooth = {"initial.type": "formula", "initial.formula": "0.5 * sin(4*pi*x/5)"}
    exact, errors = solve(small_case(1, smooth | {"time.step": 2e-6})), []
    for step in (2e-4, 1e-4):
        path = tmp_path / str(step)
        run(path, smooth | {"time.end": 0.1, "time.step": step}, 1)
        run(path, smooth | {"time.step": ratio * step, "time.kappa": kappa}, 1)
        errors.append(np.abs(parnch.open_run(path).snapshot() - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_fixed_to_adaptive_and_back(tmp_path):
    for end, tolerance in [(0.1, None), (0.5037, 1e-7), (0.8037, None)]:
        run(tmp_path, {"time.step": 1e-4, "time.end": end, "time.tolerance": tolerance}, 1)
    result = parnch.open_run(tmp_path)
    assert result.diagnostics["dt"][-1] == 1e-4 < result.diagnostics["dt"][9] / 2
    assert (np.diff(result.diagnostics["time"]) > 0).all()
    exact = solve(small_case(1, {"time.step": 1e-4, "time.end": 0.8037}))
    np.testing.assert_allclose(result.snapshot(), exact, rtol=0, atol=1e-4)


def test_outputs_fall_on_the_nearest_step_once(tmp_path):
    times = {"at": [0.004, 0.026, 0.034, 0.0505, 0.052, 9]}
    run(tmp_path, {"time.end": 0.052, "output.snapshots": times, "output.diagnostics.every": 1e-9})
    result = parnch.open_run(tmp_path)
    assert result.times.tolist() == [0, 0.03, 0.05, 0.052]
    assert result.diagnostics["time"].tolist() == [0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.052]


def test_a_finished_run_and_a_refused_case_touch_nothing(tmp_path):
    run(tmp_path)
    before = fingerprint(tmp_path)
    assert run(tmp_path).finished
    assert run(tmp_path, {"time.end": 0.1}).time == 0.2
    with pytest.raises(parnch.InputError, match=r"model.epsilon: 0.3 -> 0.4; initial.seed: 1 -> 2"):
        run(tmp_path, {"model.epsilon": 0.4, "initial.seed": 2, "time.end": 1})
    with pytest.raises(parnch.InputError, match="would grow"):
        run(tmp_path, {"kernel.type": "symbol", "kernel.formula": "-k^2"}, fresh=True)
    assert fingerprint(tmp_path) == before


def test_a_python_kernel_that_changed_is_refused(tmp_path):
    run(tmp_path, {"kernel.type": "symbol", "kernel.formula": lambda k: k**2})
    with pytest.raises(parnch.InputError, match=r"kernel\.formula now gives other values"):
        run(tmp_path, {"kernel.type": "symbol", "kernel.formula": lambda k: k**1.9, "time.end": 1})
    with pytest.raises(parnch.InputError, match="Run the Python script"):
        parnch.run(parnch.load_case(tmp_path / "case.toml", {"time.end": 1}), tmp_path)


def test_fresh_moves_the_old_run_aside(tmp_path):
    run(tmp_path / "a")
    old = results(tmp_path / "a")
    run(tmp_path / "a", {"initial.seed": 2}, fresh=True)
    assert results(tmp_path / "a.old-1") == old != results(tmp_path / "a")
    assert not list(tmp_path.rglob(".lock"))


def test_a_user_s_own_case_file_is_not_overwritten(tmp_path):
    (tmp_path / "case.toml").write_text("# mine")
    with pytest.raises(parnch.InputError, match="would overwrite it"):
        run(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["# mine"]


def _flip_a_bit(path):
    with h5py.File(path) as file:
        position = file["history"].id.get_offset() + 1000
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "bit": _flip_a_bit,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "empty": lambda path: path.write_bytes(b""),
}


@pytest.mark.mpi
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_named_and_passed_over(comm, shared, damage):
    run(shared, {"checkpoint.every": 0.07}, comm=comm)
    expected, (newest, older) = results(shared), list_checkpoints(shared / "checkpoints")
    assert older.name == "step_000000000014.h5"
    comm.Barrier()
    on_root(comm, lambda: DAMAGE[damage](newest))
    run(shared, {"checkpoint.every": 0.07}, comm=comm)
    assert results(shared) == expected
    assert f"{newest} is damaged" in on_root(comm, (shared / "run.log").read_text)

    on_root(comm, lambda: [DAMAGE[damage](path) for path in (newest, older)])
    before = on_root(comm, lambda: fingerprint(shared))
    with pytest.raises(
        parnch.ParnchError, match=f"no good checkpoint.*{newest.name}.*{older.name}"
    ):
        run(shared, comm=comm)
    assert fingerprint(shared) == before


def test_results_without_checkpoints_are_not_overwritten(tmp_path):
    run(tmp_path)
    for path in list_checkpoints(tmp_path / "checkpoints"):
        path.unlink()
    with pytest.raises(parnch.ParnchError, match="no good checkpoint"):
        run(tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    run(tmp_path)
    with h5py.File(list_checkpoints(tmp_path / "checkpoints")[0], "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(parnch.ParnchError, match=r"format version 99.*Upgrade"):
        run(tmp_path, {"time.end": 1})


def test_the_budget_allows_for_a_checkpoint(comm, tmp_path, monkeypatch):
    clock = iter([0.0, 50.0, 51.0])
    monkeypatch.setattr(
        "parnch.running.wall_clock.time", type("Time", (), {"monotonic": clock.__next__})
    )
    wall_clock = WallClock(comm, started=0, budget=100, stop_files=[tmp_path / "STOP"])
    for steps in (0, 0, 1):
        wall_clock.poll(steps)
    assert wall_clock.reason_to_stop(checkpoint_seconds=1) is None
    assert wall_clock.reason_to_stop(checkpoint_seconds=25) == "wall time"


def test_an_output_that_is_rounded_to_just_before_the_end_is_the_last(tmp_path):
    times = {"time.end": "pi/100", "time.tolerance": 1e-3, "output.snapshots.every": "pi/200"}
    found = parnch.open_run(run(tmp_path, times, 1).path).times
    np.testing.assert_allclose(found, [0, np.pi / 200, np.pi / 100], rtol=1e-14)

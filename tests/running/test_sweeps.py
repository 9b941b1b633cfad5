import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import parnch
from parnch.analysis.ensembles import ensembles
from parnch.analysis.figures import curves
from parnch.running import sweep
from parnch.storage import sweep_record
from parnch.storage.sweep_record import open_runs
from support import (
    ROOT,
    fingerprint,
    finish,
    job,
    run_job,
    sets,
    small_case,
    solve,
    table,
    wait_for,
    write_case,
)

VARIED = ["--vary", "kernel.delta=0.3,.25", "--vary", "initial.seed=1..2"]


def summary(path):
    return table(Path(path, "summary.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("extra", [[], ["--ranks-per-run=2"]], ids=str)
def test_groups_share_the_runs_and_a_failure_stops_no_other(tmp_path, extra):
    words = ["sweep", write_case(tmp_path), *VARIED, "--vary=time.kappa=3,-1", "--out=s", *extra]
    words += ["--vary", "initial.amplitude=0.4,40"]
    status, output, errors = run_job(words, tmp_path, ranks=3 + len(extra))
    assert (status, errors.count("failed: ")) == (2, 12), errors
    assert "4 finished, 12 failed" in output
    rows = summary(tmp_path / "s")
    assert len(rows) == 16
    for row in rows:
        good = (row["time.kappa"], row["initial.amplitude"]) == ("3", "0.4")
        assert (row["status"], bool(row["message"])) == (
            ("finished", False) if good else ("failed", True)
        )
        if good:
            case = small_case(3, {key: row[key] for key in ("kernel.delta", "initial.seed")})
            run = parnch.open_run(tmp_path / "s" / row["run"])
            np.testing.assert_array_equal(run.snapshot(), solve(case))
            assert float(row["energy"]) == run.diagnostics["energy"][-1]


@pytest.mark.slow
def test_the_same_command_resumes_and_the_tools_take_the_directory(cli, tmp_path):
    words = ["sweep", write_case(tmp_path), *VARIED, "--out=s"]
    words += sets(
        domain__points="[24,24]",
        domain__size=5,
        time__end=40,
        time__tolerance=1e-3,
        output__snapshots="{at=[10]}",
        output__diagnostics="{per_decade=10}",
    )
    assert cli(*words, "--wall-time=0.001s")[0] == 75
    assert [row["status"] for row in summary(tmp_path / "s")] == ["stopped"] + ["waiting"] * 3
    assert cli(*words)[0] == 0
    first = tmp_path / "s/kernel.delta=0.3_initial.seed=1"
    before = fingerprint(first)
    assert cli(*words)[0] == 0
    assert fingerprint(first) == before

    status, output, _ = cli("analyze", "s", "--morphology")
    assert status == 0
    assert "mean of 2 seeds, δ = 0.25" in output
    assert len((tmp_path / "s/morphology.csv").read_text().splitlines()) == 1 + 4 * 2
    assert cli("plot", "s")[0] == 0
    groups = ensembles(open_runs([tmp_path / "s"], print))
    axes = curves.history(groups, "energy", None).axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == [
        "δ = 0.3 (2 seeds)",
        "δ = 0.25 (2 seeds)",
    ]
    energies = np.array([run.diagnostics["energy"][-1] for run in groups[0]])
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(energies.mean())
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert np.ptp(y[x == 40]) == pytest.approx(2 * energies.std(ddof=1))


def test_values_may_be_formulas_and_stay_text(cli, tmp_path):
    assert (
        cli(
            "sweep",
            write_case(tmp_path),
            "--vary=model.source=-max(u, 0)/2,-max(u, 0)*2",
            "--out=s",
        )[0]
        == 0
    )
    assert [row["model.source"] for row in summary(tmp_path / "s")] == [
        "'-max(u, 0)/2",
        "'-max(u, 0)*2",
    ]
    assert len(list(tmp_path.glob("s/*/case.toml"))) == 2


@pytest.mark.parametrize(
    ("varied", "text"),
    [
        ("kernel.dleta=1,2", "Did you mean"),
        ("initial.seed=3..1", "upwards"),
        ("initial.seed=1,1", "repeats"),
        ("kernel.delta=1,1.0", "repeats"),
        ("initial.seed", "KEY=A,B"),
        ("kernel.delta=0.1..0.2", "whole numbers"),
    ],
)
def test_mistakes(cli, tmp_path, varied, text):
    status, _, errors = cli("sweep", write_case(tmp_path), "--vary", varied)
    assert (status, errors.count("\n")) == (2, 1)
    assert text in errors
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("points", ["13,11,9", "16,12,12"])
def test_a_run_goes_on_from_another_with_other_physics(cli, tmp_path, points):
    case = write_case(tmp_path)
    cli("run", case, "--out=old")
    words = [
        "run",
        case,
        "--from=old",
        "--out=new",
        *sets(model__epsilon=0.35, domain__points=points),
    ]
    assert "not after the start, at t = 0.2" in cli(*words)[2]
    assert "starting from" in cli(*words, *sets(time__end=0.3))[1]
    assert "already finished" in cli(*words, *sets(time__end=0.3))[1]
    new = parnch.open_run("new")
    assert new.times.tolist() == [0.2, 0.3]
    assert new.diagnostics["time"].tolist() == [0.2, 0.25, 0.3]
    assert new.case.initial.path.parents[1] == tmp_path / "old"
    start = {"initial.type": "file", "initial.path": "old/snapshots/u_000002.h5", "time.start": 0.2}
    expected = solve(parnch.load_case(new.case, start))
    np.testing.assert_allclose(new.snapshot(), expected, rtol=0, atol=1e-14)
    assert (
        "Only the resolution" in cli(*words, "--out=other", *sets(time__end=1, domain__size=3))[2]
    )
    shutil.rmtree("old")
    assert cli("resume", "new", *sets(time__end=0.4))[0] == 0


def test_every_run_of_a_sweep_may_start_from_another(cli, tmp_path):
    cli("run", write_case(tmp_path), "--out=old")
    words = ["sweep", "small.toml", "--from=old", "--vary=model.epsilon=0.3,0.35", "--out=s"]
    assert cli(*words, *sets(time__end=0.3))[0] == 0
    for row in summary(tmp_path / "s"):
        run = parnch.open_run(tmp_path / "s" / row["run"])
        assert run.times.tolist() == [0.2, 0.3]
        np.testing.assert_array_equal(run.snapshot(0.2), parnch.open_run("old").snapshot())
    assert len(summary(tmp_path / "s")) == 2


def test_a_run_counts_only_its_own_wall_time(cli, tmp_path, monkeypatch):
    hours, monotonic, run = [0], time.monotonic, sweep.run_in

    def taking_an_hour(*arguments, **options):
        outcome = run(*arguments, **options)
        hours[0] += 1
        return outcome

    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 3600 * hours[0])
    monkeypatch.setattr(sweep, "run_in", taking_an_hour)
    assert cli("sweep", write_case(tmp_path), *VARIED, "--out=s", "--wall-time=150m")[0] == 75
    *finished, last = summary(tmp_path / "s")
    assert [float(row["wall_time"]) < 3600 for row in finished] == [True] * 3
    assert last["status"] == "waiting"


@pytest.fixture
def line(tmp_path):
    """The start of a command that sweeps a small 1D case."""
    return ["sweep", write_case(tmp_path), "--out=s", *sets(domain__points="[16]", domain__size=2)]


def column(name):
    return [row[name] for row in summary("s")]


def test_a_sweep_grows_and_runs_nothing_twice(cli, line):
    assert cli(*line, "--vary=initial.seed=1..2", "--vary=model.mobility=1")[0] == 0
    first, files = summary("s"), fingerprint(Path("s/initial.seed=1_model.mobility=1"))
    assert cli(*line, "--vary=model.mobility=1.0", "--vary=initial.seed=3,1")[0] == 0
    assert (summary("s")[:2], column("initial.seed")) == (first, ["1", "2", "3"])
    assert fingerprint(Path("s/initial.seed=1_model.mobility=1")) == files
    assert len(open_runs([Path("s")], print)) == len(list(Path("s").glob("*/case.toml"))) == 3


def test_a_stray_setting_is_refused_or_gets_a_column(cli, line):
    assert cli(*line, "--vary=initial.seed=1..2")[0] == 0
    before = fingerprint(Path("s"))
    status, _, errors = cli(*line, "--vary=initial.seed=1..3", *sets(model__epsilon=0.35))
    assert (status, errors.count("\n"), "model.epsilon: 0.3 -> 0.35" in errors) == (2, 1, True)
    assert fingerprint(Path("s")) == before
    assert cli(*line, "--vary=initial.seed=3", *sets(model__epsilon=0.35))[0] == 0
    assert (column("status"), column("model.epsilon")) == (["finished"] * 3, ["", "", "0.35"])


@pytest.mark.parametrize(
    "damage", [None, "", '{"version": 2, "ru', "[1]", '{"..": "waiting"}', "\0\0"]
)
def test_a_sweep_is_found_again_from_its_runs(cli, line, damage):
    assert cli(*line, "--vary=initial.seed=1..2")[0] == 0
    before, record = summary("s"), Path("s/sweep.json")
    record.unlink() if damage is None else record.write_text(damage)
    Path("s/summary.csv").unlink()
    status, output, errors = cli("info", "s")
    assert (status, "2 finished" in output, "damaged" in errors) == (0, True, damage is not None)
    assert cli("resume", "s")[0] == 0
    assert summary("s") == before


def test_resume_needs_only_the_directory(cli, line, monkeypatch):
    assert cli(*line, "--vary=initial.seed=1..3", "--wall-time=0.001s")[0] == 75
    assert "1 stopped, 2 waiting" in cli("info", "s")[1]
    line[1].unlink()
    Path("elsewhere").mkdir()
    Path("s").rename("elsewhere/s")
    monkeypatch.chdir("elsewhere")
    assert cli("resume", "s", *sets(time__end=0.3))[0] == cli("resume", "s")[0] == 0
    assert column("time") == ["0.3"] * 3
    shutil.rmtree("s/initial.seed=2")
    assert "2 finished, 1 waiting" in cli("info", "s")[1]


def test_a_sweep_of_version_1_opens_and_goes_on(cli):
    shutil.copytree(ROOT / "tests/fixtures/sweep-1", "s")
    before = summary("s")
    assert cli("resume", "s")[0] == 0
    assert [row["energy"] for row in before] == column("energy")
    assert [row["model.source"] for row in before] == column("model.source")
    assert cli("resume", "s", *sets(time__end=0.03))[0] == 0
    assert column("time") == ["0.03"] * 2


def test_a_single_run_cannot_take_a_sweep_s_directory(cli, line):
    cli(*line, "--vary=initial.seed=1")
    before = fingerprint(Path("s"))
    for extra in ([], ["--fresh"]):
        status, _, errors = cli("run", *line[1:], *extra)
        assert (status, "holds a sweep" in errors) == (2, True)
    assert fingerprint(Path("s")) == before


def test_a_warning_names_its_run(cli, line):
    errors = cli(*line, "--vary=kernel.delta=0.3,0.05")[2]
    assert "warning: kernel.delta=0.05: the grid does not resolve the kernel" in errors


def test_a_case_is_loaded_only_when_its_turn_comes(cli, line, monkeypatch):
    loaded, load = [], sweep_record.load_case
    monkeypatch.setattr(sweep_record, "load_case", lambda *a: loaded.append(a) or load(*a))
    assert cli(*line, "--vary=initial.seed=1..10000", "--wall-time=0.001s")[0] == 75
    assert (len(loaded), len(summary("s"))) == (2, 10000)


@pytest.mark.slow
def test_a_second_job_is_refused_and_a_stop_file_ends_the_first(cli, line, tmp_path):
    endless = [*line, *sets(time__end=1e6, output="{}")]
    with job([*endless, "--vary=initial.seed=1..2"], tmp_path) as process:
        wait_for(Path("s/initial.seed=1/diagnostics.csv").exists, process)
        status, _, errors = cli(*endless, "--vary=initial.seed=3")
        assert (status, "is in use" in errors) == (1, True)
        assert "running, as process" in cli("info", "s")[1]
        Path("s/STOP").touch()
        assert finish(process)[0] == 75
    assert (column("status"), Path("s/STOP").exists()) == (["stopped", "waiting"], False)

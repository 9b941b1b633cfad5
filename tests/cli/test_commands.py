import shlex
import sys

import pytest

import parnch
from parnch.case.loading import built_in_names
from parnch.cli.main import _parse, main
from support import SMALL, run_job, sets, write_case

COMMANDS = [
    "run",
    "resume",
    "sweep",
    "cases",
    "info",
    "converge",
    "analyze",
    "plot",
    "bench",
    "scaling",
    "doctor",
]


def test_the_bare_command_prefers_parnch_toml(cli, tmp_path):
    assert "quickstart: 64 x 64 x 64" in cli("--dry-run")[1]
    assert "2 passes, 1 transform each way, 1 work array\n" in cli("--dry-run")[1]
    (tmp_path / "parnch.toml").write_text(SMALL)
    status, output, _ = cli()
    assert status == 0
    assert "results are in runs/parnch" in output
    run = tmp_path / "runs/parnch"
    assert {path.name for path in run.iterdir()} == {
        "case.toml",
        "run.log",
        "diagnostics.csv",
        "snapshots",
        "snapshots.xdmf",
        "checkpoints",
    }
    header = "step,time,dt,energy,mean,u_min,u_max,length_scale,wall_time\n0,0.0,"
    assert (run / "diagnostics.csv").read_text().startswith(header)
    assert parnch.load_case(run / "case.toml") == parnch.load_case("parnch.toml")


def test_resume_and_info(cli, tmp_path):
    case = write_case(tmp_path)
    cli("run", case, "--out=a")
    case.unlink()
    assert "changed time.end: 0.2 -> 0.3" in cli("resume", "a", *sets(time__end=0.3))[1]
    wall_time = parnch.open_run("a").diagnostics["wall_time"]
    assert sorted(wall_time) == wall_time.tolist()
    status, output, _ = cli("info", "a")
    assert status == 0
    assert "finished" in output
    assert "step_000000000030.h5: good, t = 0.3" in output
    for path in tmp_path.glob("a/checkpoints/*.h5"):
        path.write_bytes(path.read_bytes()[:999])
    status, output, _ = cli("info", "a")
    assert (status, output.count("it is truncated")) == (1, 2)


def test_dry_run_allocates_and_writes_nothing(cli, tmp_path):
    status, output, _ = cli(
        "run", "coarsening-3d", "--dry-run", "--ranks=4096", *sets(domain__points=2048)
    )
    assert status == 0
    assert all(text in output for text in ("pencils", "100000 of 0.01", "6 snapshots of 68.7 GB"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", built_in_names())
def test_a_printed_case_is_that_case(cli, tmp_path, name):
    assert name in cli("cases")[1]
    assert parnch.load_case(write_case(tmp_path, cli("cases", name)[1])) == parnch.load_case(name)


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("rnu", "Did you mean `parnch run`?"),
        ("case.toml", "Did you mean `parnch"),
        ("run quickstrat", "Did you mean quickstart?"),
        ("run .", "parnch resume"),
        ("run --set time.end", "KEY=VALUE"),
        ("run --set domain.points=[8,8", "valid TOML list"),
        ("run --wall-time soon", "not a length of time"),
        ("run --ranks 4", "mpirun -n 4"),
        ("run --set domain.points=5000", "GiB of memory"),
        ("resume nowhere", "not a run directory"),
        ("analyze nowhere", "not a run directory"),
        ("converge convergence-2d --reference-step 1", "below the finest step"),
        ("converge convergence-2d --levels 0", "not a positive number"),
        ("scaling", "no scaling results"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, tmp_path, words, text):
    status, _, errors = cli(*words.split())
    assert (status, errors.count("\n")) == (2, 1)
    assert text in errors
    assert not list(tmp_path.rglob("*.*"))


def test_a_grid_too_large_for_memory_is_refused_with_the_estimate(cli, monkeypatch):
    monkeypatch.setattr("parnch.solver.memory.available_memory", lambda: 2e9)
    status, _, errors = cli("run", *sets(domain__points=1000))
    assert status == 2
    assert "needs about 24.2 GB of memory" in errors


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example_that_parses(capsys, command):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    examples = capsys.readouterr().out.split("example:\n")[1].split("\n\n")[0].splitlines()
    for example in examples:
        words = shlex.split(example.split(">")[0], comments=True)
        assert _parse(words[words.index("parnch") + 1 :]).execute


@pytest.mark.slow
def test_doctor(tmp_path):
    status, output, _ = run_job(["doctor"], tmp_path)
    assert status == 0
    assert [line.split()[0] for line in output.splitlines()] == ["ok"] * 7
    assert not list(tmp_path.iterdir())


def test_doctor_and_run_say_how_to_mend_a_missing_mpi(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    for command in ("doctor", "run"):
        status, output, errors = run_job([command], tmp_path, env={"PYTHONPATH": str(tmp_path)})
        assert status == 1
        assert "apt install openmpi-bin" in output + errors
        assert "Traceback" not in output + errors


def test_plot_says_how_to_get_its_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    monkeypatch.delitem(sys.modules, "parnch.analysis.figures", raising=False)
    status, _, errors = cli("plot", "anything")
    assert status == 1
    assert "pip install" in errors

"""All that a run of one field can do, for several."""

import csv
import sys

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import parnch
from coupled_cases import KINDS, coupled_case, solve_all
from hosts import two_hosts
from parnch.analysis.figures.phases import Palette
from parnch.ranks import on_root
from support import (
    LAYOUTS,
    all_fields,
    finish,
    layout_id,
    run_job,
    saved,
    sets,
    small_case,
    started,
)

FIGURES = ("mean", "min", "max", "length_scale")


def last_fields(path):
    run = parnch.open_run(path)
    return np.array([run.snapshot(field=name) for name in run.case.names])


@pytest.mark.mpi
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes_to_the_same_bits_on_other_ranks(comm, shared, kind):
    """It stops on all ranks with one layout, and goes on with one rank from its saved case."""
    layout = LAYOUTS[(list(KINDS).index(kind) + 3 * comm.size) % len(LAYOUTS)]
    short = {
        "time.end": 0.04,
        "output.snapshots": {"every": 0.02},
        "parallel.engine": layout["parallel.engine"],
    }
    parnch.run(
        coupled_case(kind, 3, short | layout | {"time.end": 0.02}),
        shared / "parts",
        comm=comm,
        quiet=True,
    )

    def on_one_rank():
        rest = parnch.load_case(shared / "parts/case.toml", {"time.end": 0.04})
        parnch.run(rest, shared / "parts", comm=MPI.COMM_SELF, quiet=True)
        parnch.run(coupled_case(kind, 3, short), shared / "whole", comm=MPI.COMM_SELF, quiet=True)
        return last_fields(shared / "parts"), last_fields(shared / "whole")

    np.testing.assert_array_equal(*on_root(comm, on_one_rank))


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[3::2], ids=layout_id)
def test_the_engines_and_the_precisions_agree(comm, layout):
    double = solve_all(coupled_case("fixed", 3))
    np.testing.assert_allclose(
        solve_all(coupled_case("fixed", 3, layout), comm), double, atol=1e-13
    )
    single = coupled_case("fixed", 3, layout | {"solver.precision": "float32"})
    np.testing.assert_allclose(solve_all(single, comm), double, atol=2e-6)


@pytest.mark.slow
def test_three_phases_coarsen_on_two_hosts_and_go_on_with_one_rank(tmp_path):
    changes = {"domain.points": 20, "domain.size": 4.8, "parameters.chi": 4, "initial.seed": 2}
    changes |= {"time.tolerance": 1e-3, "output.snapshots": "{at=[3]}"}
    words = ["run", "ternary-3d", *sets(**changes)]
    with two_hosts(tmp_path) as hosts:
        command = [*hosts.launcher(), sys.executable, "-m", "parnch", *words, "--set=time.end=3"]
        with started([*command, "--out=across"], tmp_path) as process:
            assert finish(process)[0] == 0
    assert run_job(["resume", "across", "--set=time.end=6"], tmp_path)[0] == 0
    assert run_job([*words, "--set=time.end=6", "--out=alone"], tmp_path)[0] == 0
    u = last_fields(tmp_path / "across")
    np.testing.assert_array_equal(u, last_fields(tmp_path / "alone"))
    assert min(u[0].max(), u[1].max(), 1 - u.sum(axis=0).min()) > 0.85


def test_a_run_goes_on_with_a_scheme_that_has_other_components(tmp_path):
    common = {"time.tolerance": 1e-6, "fields.a.mobility": 2, "initial.amplitude": 0.05}
    for end, scheme in [(0.1, "bdf"), (0.2, "etd2"), (0.3, "bdf")]:
        case = coupled_case("implicit", 1, common | {"time.end": end, "time.scheme": scheme})
        parnch.run(case, tmp_path, quiet=True)
    np.testing.assert_allclose(last_fields(tmp_path), solve_all(case), atol=2e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"couplings.b.a.gradient": 0.03}, "couplings.a.b.gradient: 0.04 -> 0.03"),
        ({"fields.b.kernel.delta": 0.31}, "fields.B.kernel.delta"),
        (
            {"fields": dict(reversed(KINDS["fixed"]["fields"].items()))},
            r'\["a", "B"\] -> \["B", "a"\]',
        ),
        ({"fields.a.source": lambda b: 2 * b}, "fields.a.source now gives other values"),
    ],
)
def test_other_physics_does_not_resume(tmp_path, changes, words):
    first = coupled_case("fixed", 1, {"fields.a.source": lambda b: b})
    parnch.run(first, tmp_path, quiet=True)
    with pytest.raises(parnch.InputError, match=words):
        parnch.run(parnch.load_case(first, changes | {"time.end": 1}), tmp_path, quiet=True)


def test_the_files_have_each_field_under_its_name(tmp_path):
    names = {"fields": {"Fe": {}, "φ_2": {"initial": {"mean": -0.1}}}}
    parnch.run(small_case(3, names), tmp_path, quiet=True)
    run, u = parnch.open_run(tmp_path), solve_all(small_case(3, names))
    with (tmp_path / "diagnostics.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    columns = [f"{name}_{figure}" for name in ("Fe", "φ_2") for figure in FIGURES]
    assert list(rows[0]) == ["step", "time", "dt", "energy", *columns, "wall_time"]
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "snapshots.xdmf"))
    reader.UpdateTimeStep(0.2)
    data = run.to_xarray()
    for name, values in zip(("Fe", "φ_2"), u, strict=True):
        found = [float(rows[-1][f"{name}_{figure}"]) for figure in FIGURES[:3]]
        assert found == pytest.approx([values.mean(), values.min(), values.max()], abs=1e-14)
        with h5py.File(tmp_path / "snapshots/u_000002.h5") as file:
            np.testing.assert_array_equal(file[name], values)
        shown = vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray(name))
        np.testing.assert_array_equal(shown, values.ravel())
        np.testing.assert_array_equal(data[name].sel(time=0.2), values)
        np.testing.assert_array_equal(run.snapshot(index=2, field=name.upper()), values[2])
    assert not np.array_equal(
        run.structure_factor(field="Fe")[1], run.structure_factor(field="φ_2")[1]
    )


def test_the_figures_of_a_field_are_its_own_and_not_a_component_s():
    waves = {
        "fields.a.initial": {"formula": "0.1 + 0.3*cos(2*pi*x/2.6)"},
        "fields.b.initial": {"formula": "0.2*sin(4*pi*y/2.1)"},
    }
    case = coupled_case("fixed", 2, {"initial.type": "formula"} | waves)
    with parnch.Simulation(case) as simulation:
        found, one = simulation.diagnostics(), simulation.diagnostics(field="b")
    assert [found[f"{name}_length_scale"] for name in "aB"] == pytest.approx([2.6, 1.05])
    assert [found["a_mean"], one["mean"], one["length_scale"]] == pytest.approx([0.1, 0, 1.05])


def test_each_field_has_its_own_start_and_its_own_noise():
    """A start goes with the name, wherever that stands in the case."""
    same = {"time.end": 0.01, "initial.mean": 0}
    a, b = solve_all(small_case(3, same | {"fields": {"a": {}, "b": {}}}))
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.15
    np.testing.assert_array_equal(
        solve_all(small_case(3, same | {"fields": {"b": {}, "c": {}}}))[0], b
    )
    noisy = same | {"initial.amplitude": 0, "noise.temperature": 1e-4, "fields": {"a": {}, "b": {}}}
    a, b = solve_all(small_case(3, noisy))
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.15


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["fixed", "implicit"])
def test_one_field_can_be_replaced(comm, kind):
    with parnch.Simulation(coupled_case(kind), comm) as simulation:
        simulation.advance(0.05)
        a, b = comm.bcast(all_fields(simulation))
        simulation.set_field(a[::-1] if comm.rank == 0 else None, field="b")
        np.testing.assert_allclose(comm.bcast(all_fields(simulation)), [a, a[::-1]], atol=1e-13)
        box, block = simulation.local_field(field="B")
        np.testing.assert_allclose(block, a[::-1][box], atol=1e-13)
        if kind == "implicit":
            with pytest.raises(parnch.InputError, match="a \\+ B add up to as much as"):
                simulation.set_field(b + 0.6, field="a")
            np.testing.assert_allclose(comm.bcast(all_fields(simulation))[0], a, atol=1e-13)
        simulation.advance()
        assert (simulation.plot() is None) == (comm.rank > 0)


@pytest.mark.parametrize("way", ["from", "snapshot", "npz", "one file each"])
def test_a_run_starts_from_the_fields_of_another(cli, tmp_path, way):
    file = saved(coupled_case("fixed"), tmp_path / "case")
    assert cli("run", file, "--out=old")[0] == 0
    a, b = u = last_fields(tmp_path / "old")
    np.savez("both.npz", B=b, a=a, other=a * b)
    np.save("b.npy", b)
    checkpoint = "old/checkpoints/step_000000000020.h5"
    words = {
        "from": ["--from=old"],
        "snapshot": ["--set=initial={type='file', path='old/snapshots/u_000002.h5'}"],
        "npz": ["--set=initial={type='file', path='both.npz'}"],
        "one file each": [
            f"--set=fields.a.initial={{type='checkpoint', path='{checkpoint}'}}",
            "--set=fields.b.initial={type='file', path='b.npy'}",
        ],
    }[way]
    other = sets(time__end=0.3, couplings__a__b__mobility=-0.3)
    for _ in range(2):  # The second time, it finds that the files are still the same.
        status, _, errors = cli("run", file, "--out=new", *words, *other)
        assert (status, errors) == (0, "")
    run = parnch.open_run("new")
    np.testing.assert_allclose(
        [run.snapshot(run.times[0], field=name) for name in "ab"], u, atol=1e-14
    )


def test_one_field_of_a_checkpoint_starts_a_plain_case_on_another_grid(tmp_path):
    parnch.run(coupled_case("fixed", 1), tmp_path, quiet=True)
    start = {"type": "checkpoint", "path": tmp_path / "checkpoints/step_000000000020.h5"}
    with pytest.raises(
        parnch.InputError, match=r'no field "u"\. Set initial\.dataset to one of: a, B'
    ):
        parnch.Simulation(small_case([62], {"initial": start}))
    with parnch.Simulation(small_case([62], {"initial": start | {"dataset": "b"}})) as simulation:
        np.testing.assert_allclose(simulation.gather()[::2], last_fields(tmp_path)[1], atol=1e-14)


def test_a_sweep_is_summed_up_fitted_and_drawn(cli, tmp_path):
    changes = {"domain.points": 32, "domain.size": 8, "time.end": 60, "time.tolerance": 1e-2}
    file = saved(
        coupled_case("fixed", 2, changes | {"output": {"snapshots": {"at": [20]}}}),
        tmp_path / "case",
    )
    varied = ["--vary=couplings.b.a.gradient=0,0.03", "--vary=fields.a.initial.seed=1..2"]
    assert cli("sweep", file, *varied, "--out=all")[0] == 0
    with (tmp_path / "all/summary.csv").open() as summary:
        assert [float(row["B_mean"]) for row in csv.DictReader(summary)] == pytest.approx(
            [-0.2] * 4
        )
    status, output, _ = cli("analyze", "all", "--window", 20, 60)
    assert status == 0
    assert output.count("mean of 2 seeds") == 4
    assert "mean of 2 seeds, B, a.b.gradient = 0.03" in output
    assert cli("analyze", "all", "--morphology", "--field=b")[0] == cli("plot", "all")[0] == 0
    assert {"B_morphology.csv"} == {each.name for each in tmp_path.glob("all/*morphology.csv")}


def test_a_study_of_convergence_takes_all_the_fields_or_one(cli, tmp_path):
    def errors(*words):
        assert cli("converge", file, "--levels=2", "--out=study", *words)[0] == 0
        (table,) = tmp_path.glob(f"study/{'space' if '--space' in words else 'time'}.csv")
        return np.genfromtxt(table, delimiter=",", names=True)["l2_error"]

    waves = {
        "fields.a.initial": {"formula": "0.5*cos(2*pi*x/5)"},
        "fields.b.initial": {"formula": "0.5*sin(2*pi*x/5)"},
    }
    file = saved(
        coupled_case("fixed", [32], {"initial.type": "formula", "time.step": 1e-3} | waves),
        tmp_path / "case",
    )
    both = errors()
    assert both[0] / both[1] == pytest.approx(4, rel=0.1)
    np.testing.assert_allclose(np.hypot(errors("--field=a"), errors("--field=b")), both)
    in_space = errors("--space", "--set=fields.a.initial={amplitude=0}")
    assert in_space[1] < in_space[0] / 30
    assert "Choose one, as with --field a" in cli("converge", file, "--exact=x")[2]
    assert errors("--exact=0", "--field=b")[0] > 0.5


def test_a_dry_run_counts_every_field(cli):
    output = cli("run", "pfhub-2b", "--dry-run")[1]
    assert "fields c, eta1, eta2, eta3, eta4 on 256 x 256 points" in output
    assert "2 passes, 5 transforms each way, 5 work arrays" in output
    assert "snapshots of 2.63 MB" in output


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pictures_have_a_panel_for_each_field_and_a_colour_for_each_phase(cli, tmp_path, dimension):
    slab = "0.05 + 0.42*(tanh(12*(x - {})) - tanh(12*(x - {})))"
    changes = {
        "initial.type": "formula",
        "time.end": 2e-6,
        "time.step": 1e-6,
        "domain.size": 3,
        "domain.origin": 0,
    }
    changes |= {
        "fields.a.initial.formula": slab.format(0.3, 1),
        "fields.b.initial.formula": slab.format(1, 2),
    }
    points = [60, 20, 20][:dimension]
    parnch.run(
        coupled_case(
            "implicit", points, changes | {"initial.mean": None, "initial.amplitude": None}
        ),
        "run",
        quiet=True,
    )
    run = parnch.open_run("run")
    assert cli("plot", "run", "--movie")[0] == cli("plot", "run", "--field=b")[0] == 0
    if dimension == 1:
        assert len(run.plot().axes[0].lines) == 2
        return
    assert sum(bool(axes.images) for axes in run.plot("fields").axes) == 2 * len(run.times)
    assert sum(bool(axes.images) for axes in run.plot("fields", field="a").axes) == len(run.times)
    assert Palette(run.each_field(), run.times).labels() == [
        "a = 0.89, B = 0.05",
        "a = 0.05, B = 0.89",
        "a = 0.05, B = 0.05",
    ]
    pixels = np.array(Image.open("run/plots/phases.png")).reshape(-1, 3).astype(int)
    for colour in ([0, 114, 178], [230, 159, 0], [0, 158, 115]):
        assert (np.abs(pixels - colour).max(axis=1) < 4).mean() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("count", [9, 32])
def test_many_components_with_a_random_matrix(count):
    chi = np.triu(np.random.default_rng(1).normal(2, 2, (count + 1, count + 1)), 1)
    changes = {
        "fields": {f"phi{i}": {} for i in range(count)},
        "model.epsilon": 0.6,
        "time.tolerance": 1e-3,
    }
    changes |= {"initial.mean": 1 / (count + 1), "initial.amplitude": 0.1 / count, "time.end": 0.01}
    case = small_case(1, changes | {"potential": {"type": "mixture", "chi": chi + chi.T}})
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        u, mu = all_fields(simulation), simulation.chemical_potential(field="phi3")
    p = np.vstack([u, 1 - u.sum(axis=0)])
    local = np.log(p) + (chi + chi.T) @ p
    assert mu.mean() == pytest.approx((local[3] - local[-1]).mean(), abs=1e-3)
    np.testing.assert_allclose(u.mean(axis=1), 1 / (count + 1), rtol=1e-13)


def test_python_functions_take_fields_by_name_or_all_in_order():
    text = {"fields.a.source": "b - u", "couplings.a.b.mobility": "0.3*cos(b)"}
    functions = {
        "fields.a.source": lambda u, B: B - u,
        "couplings.a.b.mobility": lambda b: 0.3 * np.cos(b),
    }
    functions["potential.formula"] = lambda *u: (
        sum((v**2 - 1) ** 2 / 4 for v in u) + u[0] ** 2 * u[1] / 5
    )
    np.testing.assert_allclose(
        *(solve_all(coupled_case("fixed", 1, each)) for each in (text, functions)), atol=1e-13
    )

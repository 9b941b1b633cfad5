"""The [tables] and [maps] of a case."""

import re
import shutil
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import scipy.interpolate
from mpi4py import MPI
from PIL import Image
from written_models import DenseModel, error_of, written

import dense
import parnch
from parnch.expressions import apply, derivative, evaluate, symbol
from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.splines import Spline
from parnch.expressions.tree import in_order
from parnch.solver.solver import Solver
from support import (
    LAYOUTS,
    SMALL,
    layout_id,
    line_case,
    results,
    sets,
    small_case,
    solve,
    write_case,
)

RANDOM = np.random.default_rng(0)
SPACINGS = {
    "even": np.linspace(-1.5, 1.5, 31),
    "uneven": np.cumsum(RANDOM.uniform(0.01, 1, 40)) / 7 - 1.5,
    "crowded": np.sinh(np.linspace(-12, 12, 200)) / 5e4,
    "two": np.array([-1.5, 1.5]),
    "three": np.array([-1.5, 0.2, 1.5]),
    "four": np.array([-1.5, 0.2, 0.4, 1.5]),
}
FROM_TABLE = {"type": "formula", "formula": "G(u)"}


def save_table(path, x, y):
    np.savetxt(path, np.column_stack([x, y]), delimiter=",", header="c,G", comments="")
    return {"path": path, "x": "c", "y": "G"}


def well(u):
    return (u * u - 1) ** 2 / 4


@pytest.mark.parametrize("spacing", SPACINGS)
def test_a_table_is_scipys_spline_and_goes_on_as_a_parabola(spacing):
    x, u = SPACINGS[spacing], symbol("u")
    tree, theirs = (
        apply(Spline.through(x, np.sin(3 * x)), u),
        scipy.interpolate.CubicSpline(x, np.sin(3 * x)),
    )
    places = np.linspace(x[0] - 1, x[-1] + 1, 501)
    ends = places.clip(x[0], x[-1])
    value, slope, curvature = (theirs(ends, n) for n in range(3))
    beyond = places - ends
    for expected in (
        value + beyond * (slope + beyond * curvature / 2),
        slope + beyond * curvature,
        curvature,
    ):
        np.testing.assert_allclose(evaluate(tree, {"u": places}), expected, rtol=0, atol=1e-7)
        tree = derivative(tree, "u")


def test_its_bounds_hold_a_peak_between_the_ends_of_an_interval():
    tree = apply(Spline.through(x := np.linspace(0, 9, 91), np.sin(x)), symbol("t"))
    low, high = enclose(
        in_order([tree]), {"t": Interval(np.array([1.0, 2, 4]), np.array([2.0, 2, 9]))}
    )[tree]
    np.testing.assert_allclose(
        [low, high], [[np.sin(1), np.sin(2), -1], [1, np.sin(2), 1]], atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*beyond its ends")
@pytest.mark.parametrize("spacing", SPACINGS)
def test_compiled_code_has_the_same_values_for_any_argument(tmp_path, spacing):
    x = SPACINGS[spacing]
    tables = {
        "G": save_table(tmp_path / "g.csv", x, np.sin(3 * x)),
        "H": save_table(tmp_path / "h.csv", x / 2, x),
    }
    outputs = {
        "both": "G(9*u) + H(u)",
        "wild": "G(log(u)) + G(1/(u > 0)) + G(-1e300*u)",
        "of_place": "G(x)*u",
    }
    case = small_case([64, 9], {"tables": tables, "output.fields": outputs})
    with Solver(case, MPI.COMM_SELF) as solver, solver.derived_fields() as fields:
        both, wild, of_place = (next(each)[1] for each in fields)
    u, spline = solve(case, 0), case.tables["g"].spline
    np.testing.assert_allclose(both, spline(9 * u) + 2 * u, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(of_place, spline(case.grid.coordinates(0)) * u, rtol=0, atol=1e-12)
    assert np.isnan(wild[u < 0]).all()


@pytest.mark.parametrize(
    "changes",
    [{}, {"time.scheme": "bdf"}, {"solver.precision": "float32"}, {"parallel.engine": "pfft"}],
    ids=str,
)
@pytest.mark.parametrize(
    "given", ["file", "CubicSpline", "make_interp_spline", "InterpolatedUnivariateSpline", "alone"]
)
def test_a_tabulated_well_gives_the_run_of_its_formula(tmp_path, given, changes):
    x = np.linspace(-1.5, 1.5, 301)
    if given == "alone":
        keys = {
            "potential": {"type": "formula", "formula": scipy.interpolate.CubicSpline(x, well(x))}
        }
    else:
        make = getattr(
            scipy.interpolate, given, lambda *columns: save_table(tmp_path / "g.csv", *columns)
        )
        keys = {"tables.G": make(x, well(x)), "potential": FROM_TABLE}
    case = small_case(2, changes | keys)
    np.testing.assert_allclose(
        solve(case), solve(small_case(2, changes | {"time.kappa": case.time.kappa})), atol=2e-5
    )
    assert case.potential.wells == (-1, 1)


def test_a_python_function_may_call_a_spline_and_is_watched_too():
    x = np.linspace(-0.3, 0.3, 9)
    spline, depth = scipy.interpolate.CubicSpline(x, x**2), 2

    def source(u, t):
        return t * spline(u, 1) - depth * spline(u)

    with pytest.warns(parnch.ParnchWarning, match="model.source uses a spline beyond its ends"):
        found = solve(small_case(2, {"model.source": source}))
    np.testing.assert_allclose(
        found, solve(small_case(2, {"model.source": "2*t*u - 2*u^2"})), atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:the grid does not resolve")
@pytest.mark.parametrize(("precision", "error"), [("float64", 2e-4), ("float32", 5e-3)])
def test_the_cooled_alloy_follows_a_stiff_solver_in_si_units(precision, error):
    """Its table is of a cubic, which the spline then is.

    A domain is frozen in mid-collapse, so the end shows any time that was lost. Single precision
    cannot meet this tolerance, and is held to 1 % of the range.
    """
    keys = {"domain": {"points": [63], "size": 25e-9}, "solver.precision": precision}
    keys |= {"initial": {"type": "formula", "formula": "0.4 + 0.05*cos(2*pi*x/25e-9)"}}
    keys |= {"parameters.Temp": "900 - 20*t", "time.end": 20, "time.tolerance": 1e-6}
    case = parnch.load_case("cooled-alloy", keys)
    model = DenseModel(
        case, {"h": lambda c: c * (1 - c) * (17000 + 1500 * (1 - 2 * c)), "r0": 8.314, "vm": 1e-5}
    )

    def rate(t, u):
        model.names |= {"temp": 900 - 20 * t, "d": 1e-4 * np.exp(-200e3 / (8.314 * (900 - 20 * t)))}
        return model.rate(t, u)

    exact = dense.trajectory(rate, solve(case, 0).astype(float), [0, 20], tolerance=1e-8)[-1]
    assert np.ptp(exact) > 0.5
    np.testing.assert_allclose(solve(case), exact, rtol=0, atol=error)


def test_a_pulse_in_a_table_of_the_time_is_found(tmp_path):
    t = np.linspace(0, 1000, 10001)
    keys = {
        "tables.P": save_table(tmp_path / "p.csv", t, np.exp(-((t - 700) ** 2))),
        "model.source": "P(t)/100",
        "time.end": 1000,
    }
    assert solve(line_case("0.9", 16, 8, 1, keys)).mean() - 0.9 == pytest.approx(
        np.sqrt(np.pi) / 100, rel=2e-3
    )


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"potential": FROM_TABLE, "time.end": 9}, "at t = .*potential.formula"),
        ({"model.mobility": "1 + G(5*t)"}, "at t = 0.2, model.mobility"),
        ({"output.averages.q": "G(laplacian(u))"}, "at t = 0, output.averages.q"),
        ({"kernels.W.formula": "G(r)"}, "kernels.w.formula"),
        ({"initial": {"type": "formula", "formula": "G(x)"}}, "initial.formula"),
        (
            {
                "kernels.W.formula": "where(r < 0.6, G(r), 0)",
                "model.source": "(abs(9*u) < 0.6)*G(9*u)",
            },
            None,
        ),
    ],
)
def test_a_run_that_goes_beyond_the_ends_warns(tmp_path, recwarn, changes, key):
    x = np.linspace(-0.6, 0.6, 21)
    solve(small_case(2, {"tables.G": save_table(tmp_path / "g.csv", x, well(x))} | changes))
    found = [
        str(each.message)
        for each in recwarn
        if "tables.g beyond its ends, -0.6 and 0.6" in str(each.message)
    ]
    assert len(found) == bool(key)
    assert not key or re.match(key, found[0])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("c,G\n0,1\n1,3\n2,5\n", {}),
        ("0 1\n1 3\n2 5", {}),
        (
            "Table 1\nname;T (K);c [-];G (J/mol)\na;9;2,0;5\nb;9;1,0;3\nc;9;0,0;1\n",
            {"x": "C", "y": "G"},
        ),
        ("# G\tz\tc\n1\t\t0\n3\t7\t1\n5\t\t2\n", {"x": "c", "y": 0}),
        (",c,G\n0,0,1\n1,1,3\n2,2,5\n", {"x": "c", "y": "G"}),
    ],
)
def test_tables_as_they_are_really_saved(tmp_path, text, keys):
    (tmp_path / "g.csv").write_text(text)
    case = small_case(
        2, {"tables.G": {"path": tmp_path / "g.csv"} | keys, "model.epsilon": "G(0.25)"}
    )
    assert case.model.epsilon == 1.5


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("c,G\n0,1\n2,3\n1,5\n3,1\n", {}, "not sorted: line 4 has x = 1, after 2"),
        ("c,G\n0,1\n1,3\n1,5\n2,1\n", {}, "not sorted: line 4"),
        ("c,G\n0,1\n1,\n2,5\n", {}, "gap in line 3"),
        ("c,G\n0,\n1,1\n2,5\n", {"x": "c", "y": "G"}, "gap in line 2"),
        ("c,G\n(1),3\n0,1\n2,5\n", {}, "gap in line 2"),
        ("c,G\n1-,3-\n0,1\n2,5\n", {"x": "c", "y": "G"}, "gap in line 2"),
        ("c,G\n0,1\n1,nan\n2,5\n", {}, "gap in line 3"),
        ("c,G\n0,1\n1,#DIV/0!\n2,5\n", {}, "gap in line 3"),
        ("c,G\n0,1\n1,2,5\n2,5\n", {}, "line 3: it has 3 cells"),
        ("c,Gibbs\n0,1\n1,3\n", {"y": "gibs"}, r'tables.g.y = "gibs" is no column'),
        ("c,G,H\n0,1,2\n1,3,4\n", {"x": "c"}, "tables.g.y is missing.*Choose from c, G, H"),
        ("c,G\n0,1\n1,3\n", {"x": "G", "y": 1}, "the same column"),
        ("c,G\n0,1\n", {}, "only one row"),
        ("", {}, "no rows"),
        ("c,G\n0,1\n1,3\n", {"path": "gone.csv"}, "gone.csv.* cannot be read"),
        ("c,G\n0,1\n1,3\n", {"pth": "a"}, "Did you mean path"),
        pytest.param("".join(f"{i},0\n" for i in range(50_001)), {}, "may have 50000", id="long"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, keys, message):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(parnch.InputError, match=message):
        small_case(2, {"tables.G": {"path": tmp_path / "g.csv"} | keys})


@pytest.mark.filterwarnings("ignore:the grid does not resolve")
@pytest.mark.parametrize(
    "changes",
    [{"time.scheme": "etd2"}, {"time.scheme": "bdf"}, {"time.tolerance": None, "time.step": 2e-4}],
    ids=str,
)
def test_a_map_is_a_function_of_the_position_in_any_formula(tmp_path, changes):
    np.save(tmp_path / "rock.npy", rock := np.random.default_rng(1).uniform(0, 255, (5, 7)))
    model = {
        "mobility": "exp(-rock/200)",
        "source": "div(u*grad(rock))/1e3 + convolve(w, rock)/1e3",
    }
    keys = {
        "maps.rock.path": tmp_path / "rock.npy",
        "initial.formula": "rock/500 + x/9",
        "time.end": 0.2,
    }
    case = written(
        [7, 5], model, "(1 + rock/99)*(u^2 - rock/255)^2/4", keys | changes, ["periodic", "no-flux"]
    )
    np.testing.assert_allclose(
        solve(case, 0), rock / 500 + case.grid.coordinates(0) / 9, atol=1e-14
    )
    assert error_of(case, MPI.COMM_SELF, others={"rock": rock.reshape(-1, 1)}) < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("kind", ["h5", "npz"])
def test_a_run_resumes_to_the_bit_on_other_ranks_after_its_files_have_gone(
    comm, shared, kind, layout
):
    path, x = shared / "data" / f"rock.{kind}", np.linspace(-2, 2, 41)
    if comm.rank == 0:
        path.parent.mkdir()
        save_table(path.with_name("g.csv"), x, well(x))
        rock = np.random.default_rng(1).uniform(0, 1, (19, 21, 26))
        with h5py.File(path, "w") if kind == "h5" else nullcontext() as file:
            file.update(pores=rock) if file else np.savez(path, pores=rock)
    comm.Barrier()
    keys = {
        "maps.rock.path": path,
        "tables.G.path": path.with_name("g.csv"),
        "model.mobility": "rock",
    }
    keys |= {
        "potential": {"type": "formula", "formula": "G(u) + rock*u"},
        "output.fields.map": "rock",
    }
    case = small_case(3, keys | layout)
    parnch.run(parnch.load_case(case, {"time.end": 0.1}), shared / "parts", comm=comm, quiet=True)
    if comm.rank == 0:
        parnch.run(case, shared / "whole", comm=MPI.COMM_SELF, quiet=True)
        shutil.rmtree(path.parent)
        moved = (shared / "parts").rename(shared / "moved")
        parnch.run(
            parnch.load_case(moved / "case.toml", {"time.end": 0.2}),
            moved,
            comm=MPI.COMM_SELF,
            quiet=True,
        )
        assert results(moved)[1:] == results(shared / "whole")[1:]
        as_start = small_case(3, {"initial": {"type": "file", "path": moved / "maps/rock.h5"}})
        np.testing.assert_allclose(
            parnch.open_run(moved).snapshot(field="map"), solve(as_start, 0), atol=1e-14
        )


def test_files_may_move_but_not_change(cli, tmp_path):
    x, picture = np.linspace(-2, 2, 41), RANDOM.integers(0, 255, (21, 26), dtype=np.uint8)
    (old := tmp_path / "old").mkdir()
    save_table(old / "g.csv", x, well(x))
    Image.fromarray(picture).save(old / "rock.png")
    text = (
        SMALL.replace(", 9]", "]")
        .replace(", 1.9]", "]")
        .replace("[model]", '[model]\nmobility = "1 + rock/255"')
    )
    write_case(
        old,
        text
        + '[maps.rock]\npath = "rock.png"\n[tables.G]\npath = "g.csv"\n'
        + '[potential]\ntype = "formula"\nformula = "G(u)"',
    )
    assert cli("run", old / "small.toml")[0] == 0
    new = old.rename(tmp_path / "new")
    assert "resuming" in "".join(cli("run", new / "small.toml", *sets(time__end=0.3))[1:])
    words = sets(time__end=0.4, tables__G__path=new / "g.csv", maps__rock__path=new / "rock.png")
    assert cli("resume", "runs/small", *words)[0] == 0
    save_table(new / "g.csv", x, 2 * well(x))
    Image.fromarray(picture[::-1]).save(new / "rock.png")
    status, _, errors = cli("run", new / "small.toml", *sets(time__end=0.5))
    assert status == 2
    assert "tables.g now gives other values; maps.rock now gives other values" in errors
    assert cli("resume", "runs/small", *sets(time__end=0.5))[0] == 0


@pytest.mark.parametrize(
    ("array", "key", "message"),
    [
        (None, "model.mobility", "maps.rock.path|rock.npy"),
        (np.ones((3, 4, 5)), "model.source", r"maps.rock.path = .* has the shape"),
        (np.full((14, 15), np.nan), "model.activity", "maps.rock.path = .* not finite"),
        (np.full((14, 15), np.inf), "output.averages.q", "maps.rock.path = .* is inf at x"),
    ],
)
def test_bad_maps_are_refused(tmp_path, array, key, message):
    if array is not None:
        np.save(tmp_path / "rock.npy", array)
    with pytest.raises(parnch.InputError, match=message):
        solve(small_case(2, {"maps.rock.path": tmp_path / "rock.npy", key: "rock"}))

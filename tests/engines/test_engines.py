import weakref

import numpy as np
import pytest
import scipy.fft
from mpi4py import MPI

import parnch
from parnch.engines.fused import exchange, transpose, workspace
from parnch.engines.pfft import buffered
from parnch.grid import box as boxes
from parnch.grid import points as tiles
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.solver import Solver
from parnch.vector import compiler
from support import LAYOUTS, layout_id, reference_solution, small_case, solve

pytestmark = pytest.mark.mpi

# Odd and even on each axis. The long ones have padded strides and large prime factors.
POINTS = [[13, 11, 9], [12, 14, 10], [10, 139, 7], [134, 7, 17], [15, 14], [14, 133], [260, 37]]
WALLS = [
    "periodic",
    "no-flux",
    ["no-flux", "periodic", "periodic"],
    ["periodic", "no-flux", "no-flux"],
]
REFERENCES = {}


@pytest.fixture(autouse=True)
def many_parts(monkeypatch):
    """Make small grids go through several groups, chunks and messages, as large ones do."""
    monkeypatch.setattr(tiles, "GROUP_VALUES", 300)
    monkeypatch.setattr(boxes, "CHUNK_VALUES", 600)
    monkeypatch.setattr(transpose, "MESSAGE_BYTES", 300)


def on_one_rank(points, changes):
    """A reference that the variants for several layouts share."""
    if (key := repr((points, changes))) not in REFERENCES:
        REFERENCES[key] = solve(small_case(points, changes))
    return REFERENCES[key]


def coefficients(u, grid):
    """As docs/output.md describes them, by NumPy and SciPy."""
    if not grid.has_walls:
        return np.fft.rfftn(u, norm="forward")
    for axis, wall in enumerate(grid.walls[::-1]):
        u = scipy.fft.dct(u, axis=axis) / 2 if wall else (np.fft.fft(u, axis=axis) * (1 + 1j)).real
    k = np.arange(grid.spectral_shape[-1])
    return (u[..., k] + 1j * u[..., -k] * (k != -k % grid.points[0])) / grid.count


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", POINTS, ids=str)
def test_transforms_are_numpy_s(comm, points, layout):
    for walls, dtype in [*zip(WALLS, [np.float64] * 4, strict=True), ("periodic", np.float32)]:
        boundary = walls if isinstance(walls, str) else walls[: len(points)]
        case, eps = small_case(points, layout | {"domain.boundary": boundary}), np.finfo(dtype).eps
        u = np.random.default_rng(0).normal(size=case.grid.shape)
        distributed = DistributedGrid(case.grid, case.parallel, comm, dtype)
        modes = distributed.engine.transform(u.__getitem__)
        expected = coefficients(u, case.grid)[distributed.layout.mode_box]
        np.testing.assert_allclose(
            distributed.layout.block(modes), expected, rtol=0, atol=4.5 * eps
        )

        covered = np.zeros(u.shape)
        for box, values in distributed.engine.backward(modes):
            np.testing.assert_allclose(values, u[box], rtol=0, atol=45 * eps)
            covered[box] += 1
        assert (comm.allreduce(covered) == 1).all()
        distributed.close()


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", [[13, 11, 9], [15, 14]], ids=str)
@pytest.mark.parametrize(
    "stepping",
    [{}, {"time.scheme": "etdrk2"}, {"time.tolerance": 1e-2}, {"solver.precision": "float32"}],
    ids=str,
)
def test_ranks_and_layouts_change_no_bit(comm, points, layout, stepping):
    alone = {
        engine: on_one_rank(points, stepping | {"parallel.engine": engine})
        for engine in ("fused", "pfft")
    }
    actual = solve(small_case(points, stepping | layout), comm=comm)
    np.testing.assert_array_equal(actual, alone[layout["parallel.engine"]])
    atol = 1e-5 if "solver.precision" in stepping else 1e-14
    np.testing.assert_allclose(alone["fused"], alone["pfft"], rtol=0, atol=atol)


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", [[13, 11, 9], [16, 24, 6], [14, 35]], ids=str)
def test_what_is_not_of_a_real_field_is_dropped_as_numpy_drops_it(comm, points, layout):
    case = small_case(points, layout)
    shape = case.grid.spectral_shape
    modes = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    expected = np.fft.irfftn(modes, case.grid.shape, range(len(shape)), norm="forward")
    distributed = DistributedGrid(case.grid, case.parallel, comm)
    field = distributed.layout.new_field()
    distributed.layout.set_block(field, modes[distributed.layout.mode_box])
    for box, values in distributed.engine.backward(field):
        np.testing.assert_allclose(values, expected[box], rtol=0, atol=1e-12)
    distributed.close()


@pytest.mark.filterwarnings("ignore:the grid does not resolve")
@pytest.mark.parametrize("points", [[2], [2, 2], [2, 5, 2], [3, 2, 2]], ids=str)
def test_the_smallest_axes(points):
    case = small_case(points)
    expected = reference_solution(case, solve(case, 0), [0.01] * 20)
    np.testing.assert_allclose(solve(case), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", [[12, 14, 10], [34, 17], [15, 8]], ids=str)
@pytest.mark.parametrize("boundary", WALLS[:2])
def test_no_slot_remembers_a_field_that_was_not_finite(comm, points, boundary, layout):
    """A step that is taken back may have left such values anywhere in the work arrays."""
    model = {"model.source": "u^2", "model.mobility": "1 - u^2/2", "domain.boundary": boundary}
    case = small_case(points, layout | model)
    with Solver(case, comm) as clean, Solver(case, comm) as spoilt:
        spoilt.stepper.state[clean.stepper.state != 0] = np.nan
        spoilt.stepper.prime()
        spoilt.replace_field(clean.modes_of())
        for solver in (clean, spoilt):
            solver.advance(0.03)
        np.testing.assert_array_equal(spoilt.stepper.state, clean.stepper.state)


@pytest.mark.parametrize(
    "layout", [each for each in LAYOUTS if "fused" in each.values()], ids=layout_id
)
@pytest.mark.parametrize("walls", WALLS, ids=str)
@pytest.mark.parametrize("points", POINTS[:4], ids=str)
def test_a_group_goes_through_both_engines_alike(comm, points, walls, layout):
    """Only the fused engine shares a transform along z between two components of a gradient."""
    model = {"model.source": "u^2", "model.mobility": "1 - u^2/2", "domain.boundary": walls}
    model |= {"domain.size": [n / 5 for n in points], "time.end": 0.03}
    actual = solve(small_case(points, layout | model), comm=comm)
    if comm.rank == 0:
        np.testing.assert_array_equal(actual, on_one_rank(points, model))
        reference = on_one_rank(points, model | {"parallel.engine": "pfft"})
        np.testing.assert_allclose(actual, reference, rtol=0, atol=1e-14)


@pytest.mark.parametrize("engine", ["fused", "pfft"])
def test_a_closed_engine_goes_at_once(comm, engine):
    """Set-up makes engines for a moment, and a sweep one for each run."""
    case = small_case(3, {"parallel.engine": engine})
    distributed = DistributedGrid(case.grid, case.parallel, comm)
    list(distributed.engine.backward(distributed.engine.transform(lambda box: np.ones(1))))
    reference = weakref.ref(distributed.engine)
    distributed.close()
    del distributed
    assert reference() is None


def test_pfft_refuses_two_points_along_x():
    with pytest.raises(parnch.InputError, match=r"2 points along x\. Use at least 3"):
        solve(small_case([2, 5, 4], {"parallel.engine": "pfft"}))


def test_short_shared_memory_falls_back_to_messages(comm, monkeypatch):
    expected = solve(small_case(), comm=comm)
    monkeypatch.setattr(workspace, "_free_bytes", lambda: 100)
    if comm.rank == 0 and comm.size > 1:
        with pytest.warns(parnch.ParnchWarning, match="shared memory"):
            actual = solve(small_case(), comm=comm)
    else:
        actual = solve(small_case(), comm=comm)
    np.testing.assert_array_equal(actual, expected)


def test_any_communicator(comm):
    """Odd and even ranks run different cases, on communicators that have a topology."""
    half = comm.Split(comm.rank % 2)
    ring = half.Create_cart([half.size])
    case = small_case(3, {"initial.seed": comm.rank % 2})
    np.testing.assert_array_equal(solve(case, comm=ring), solve(case, comm=MPI.COMM_SELF))
    ring.Free()
    half.Free()


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize(
    "changes",
    [
        {"time.tolerance": 1e-3, "potential.type": "flory-huggins", "time.scheme": "etd2"},
        {"noise.temperature": 1e-4, "solver.precision": "float32"},
        {"domain.boundary": "no-flux", "model.mobility": "1 - u^2/2"},
    ],
    ids=["adaptive", "noise", "walls"],
)
def test_the_width_of_vectors_changes_no_bit_even_if_ranks_differ(
    comm, monkeypatch, changes, layout
):
    case, results = small_case([38, 14, 10], layout | changes), []
    for width in (32, 64, 64 if comm.rank % 2 == 0 else 32):
        monkeypatch.setattr(compiler, "vector_bytes", lambda width=width: width)
        results.append(solve(case, comm=comm))
    np.testing.assert_array_equal(results[1], results[0])
    np.testing.assert_array_equal(results[2], results[0])


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("shape", "parts"), [((7, 10, 9), (3, 4)), ((2, 5, 3), (4, 1))], ids=str)
def test_the_messages_of_a_part_hold_its_rows_and_no_others(shape, parts, axis):
    segment = transpose.Segment(0, shape, parts, offset=11)
    blocks = np.add.outer(segment.rows(), np.arange(shape[2]))
    assert len(np.unique(blocks)) == blocks.size
    for span, runs in zip(segment.spans(axis), segment.messages(axis), strict=True):
        sent = np.isin(blocks, [block for run in runs for block in run]).swapaxes(0, axis)
        assert sent[span].all()
        assert sent.sum() == sent[span].size


@pytest.mark.parametrize("kind", ["slab", "pencil"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("points", [[38, 14, 10], [150, 21]], ids=str)
def test_pfft_through_its_buffer_is_right_on_any_ranks(comm, monkeypatch, points, precision, kind):
    changes = {"parallel.engine": "pfft", "parallel.decomposition": kind}
    case = small_case(points, changes | {"solver.precision": precision})
    usual = solve(case)
    monkeypatch.setattr(buffered, "LEAST_POINTS", 0)
    monkeypatch.setattr(buffered, "BUFFER_BYTES", 4000)
    alone = solve(case)
    np.testing.assert_allclose(alone, usual, rtol=0, atol=20 * np.finfo(precision).eps)
    np.testing.assert_array_equal(solve(case, comm=comm), alone)


@pytest.mark.parametrize("kind", ["slab", "pencil"])
@pytest.mark.parametrize("group", [1, 2])
@pytest.mark.parametrize("points", [[13, 11, 9], [15, 14]], ids=str)
def test_the_requests_do_not_grow_with_the_fields(comm, monkeypatch, points, group, kind):
    monkeypatch.setattr(exchange, "MOST_REQUESTS", 1)
    made, make = [], exchange._requests
    monkeypatch.setattr(exchange, "_requests", lambda *a: made.append(a[1]) or make(*a))
    formula = "(a^2 - 1)^2/4 + b^4 + c^4 + a*b*c"
    changes = {
        "fields": {name: {} for name in "abc"},
        "time.end": 0.03,
        "model.mobility": "1 + u^2",
    }
    changes["potential"] = {"type": "formula", "formula": formula}
    found = []
    for ranks in (comm, MPI.COMM_SELF):
        layout = {"parallel.decomposition": kind, "parallel.group_size": group}
        with parnch.Simulation(small_case(points, changes | layout), ranks) as simulation:
            simulation.advance()
            found.append(ranks.bcast([simulation.gather(field=name) for name in "abc"]))
    np.testing.assert_array_equal(*found)
    assert set(made) <= {0}

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.engines.fused import batches, workspace
from parnch.grid import box as grid_module
from parnch.solver.space import Space
from support import LAYOUTS, layout_id, reference_solution, small_case, solve

pytestmark = pytest.mark.mpi

# Odd and even on each axis. The long ones have padded strides and large prime factors.
POINTS = [[13, 11, 9], [12, 14, 10], [10, 139, 7], [134, 7, 17], [15, 14], [14, 133]]


@pytest.fixture(autouse=True)
def many_batches(monkeypatch):
    """Make small grids go through several batches and chunks, as large ones do."""
    monkeypatch.setattr(batches, "BATCH_VALUES", 64)
    monkeypatch.setattr(grid_module, "CHUNK_VALUES", 200)


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", POINTS, ids=str)
def test_transforms_are_numpy_s(comm, points, layout):
    case = small_case(points, layout)
    u = np.random.default_rng(0).normal(size=case.grid.shape)
    space = Space(case.grid, case.parallel, comm)
    lines = space.engine.transform(lambda box: u[box])
    expected = np.fft.rfftn(u, norm="forward")[space.layout.mode_box]
    np.testing.assert_allclose(space.layout.as_block(lines), expected, rtol=0, atol=1e-15)

    covered = np.zeros(u.shape)
    for box, values in space.engine.backward(lines):
        np.testing.assert_allclose(values, u[box], rtol=0, atol=1e-14)
        covered[box] += 1
    assert (comm.allreduce(covered) == 1).all()
    space.close()


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", [[13, 11, 9], [15, 14]], ids=str)
@pytest.mark.parametrize(
    "stepping", [{}, {"time.scheme": "etdrk2"}, {"time.tolerance": 1e-3}], ids=str
)
def test_every_layout_equals_pfft_on_one_rank(comm, points, layout, stepping):
    expected = solve(small_case(points, stepping | {"parallel.engine": "pfft"}))
    actual = solve(small_case(points, stepping | layout), comm=comm)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize("points", [[13, 11, 9], [16, 24, 6], [14, 35]], ids=str)
def test_react_sees_each_point_once(comm, points, layout):
    """The modes are not those of a real field, so an engine must drop what NumPy drops."""
    case = small_case(points, layout)
    shape = case.grid.spectral_shape
    modes = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    space = Space(case.grid, case.parallel, comm)
    lines, seen = space.layout.new_lines(), []
    space.layout.as_block(lines)[...] = modes[space.layout.mode_box]
    space.engine.load(lines, lambda values: seen.extend(values))
    space.close()
    expected = np.fft.irfftn(modes, case.grid.shape, range(len(shape)), norm="forward")
    np.testing.assert_allclose(sorted(comm.allreduce(seen)), np.sort(expected, None), atol=1e-12)


@pytest.mark.filterwarnings("ignore:the grid does not resolve")
@pytest.mark.parametrize("points", [[2, 2], [2, 5, 2], [3, 2, 2]], ids=str)
def test_the_smallest_axes(points):
    case = small_case(points)
    expected = reference_solution(case, solve(case, 0), [0.01] * 20)
    np.testing.assert_allclose(solve(case), expected, rtol=0, atol=1e-13)


def test_pfft_refuses_two_points_along_x():
    with pytest.raises(parnch.InputError, match=r"2 points along x\. Use at least 3"):
        solve(small_case([2, 5, 4], {"parallel.engine": "pfft"}))


def test_short_shared_memory_falls_back_to_all_to_all(comm, monkeypatch):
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
    np.testing.assert_allclose(solve(case, comm=ring), solve(case, comm=MPI.COMM_SELF), atol=1e-14)
    ring.Free()
    half.Free()

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py_fft.pencil import _blockdist

import parnch
from parnch.engines.fused.transpose import Segment
from parnch.grid.box import Grid
from parnch.grid.decomposition import decompose
from parnch.solver.case_plan import plan_case
from parnch.solver.memory import bytes_per_rank


def grid_of(*points):
    return Grid(points, (1.0,) * len(points), (0.0,) * len(points))


def admits(points, along_z, along_y):
    """mpi4py-fft's own limits."""
    nx, ny, nz = (*points, 1, 1)[:3]
    return along_z <= min(nz, ny) and along_y <= min(ny, nx // 2 + 1)


@given(
    st.lists(st.integers(2, 24), min_size=1, max_size=3),
    st.integers(1, 150),
    st.sampled_from(["auto", "slab", "pencil"]),
)
def test_every_possible_count_works_and_the_rest_name_ones_that_do(points, ranks, kind):
    grid = grid_of(*points)
    divisors = [ranks] if kind == "slab" and len(points) == 3 else range(1, ranks + 1)
    if any(ranks % z == 0 and admits(points, z, ranks // z) for z in divisors):
        chosen = decompose(grid, ranks, kind)
        assert chosen.ranks == ranks
        assert admits(points, chosen.along_z, chosen.along_y)
        assert chosen.block() * ranks >= math.prod(grid.spectral_shape)
    else:
        with pytest.raises(parnch.InputError) as caught:
            decompose(grid, ranks, kind)
        offered = re.search(r"(?:Use|runs on) ([\d or]+) rank", str(caught.value))[1]
        assert all(decompose(grid, int(count), kind) for count in offered.split(" or "))


def test_auto_takes_slabs_until_they_balance_badly():
    assert decompose(grid_of(256, 256, 256), 64).kind == "slab"
    assert decompose(grid_of(256, 256, 256), 240).kind == "pencil"
    assert decompose(grid_of(64, 64, 64), 2, "pencil").kind == "pencil"


@pytest.mark.parametrize("nodes", [2, 5, 32])
@pytest.mark.parametrize("on_a_node", [6, 48, 56, 64])
@pytest.mark.parametrize("side", [256, 1000, 2048])
def test_one_transpose_of_a_pencil_stays_on_a_node(side, on_a_node, nodes):
    chosen = decompose(grid_of(*[side] * 3), nodes * on_a_node, "pencil", neighbours=on_a_node)
    assert chosen.kind == "pencil"
    assert on_a_node % chosen.along_y == 0


def test_2048_cubed_on_4096_ranks_fits_32_bit_counts():
    case = parnch.load_case("coarsening-3d", {"domain.points": 2048})
    chosen = decompose(case.grid, 4096)
    along_z, along_y = chosen.along_z, chosen.along_y
    planes, columns = _blockdist(2048, along_z, 0)[0], _blockdist(1025, along_y, 0)[0]
    blocks = -(-columns // 8)
    outer, inner = (
        sum(Segment(p, (planes, _blockdist(2048, peers, p)[0], blocks)).size for p in range(peers))
        for peers in (along_z, along_y)
    )
    assert 128 * max(outer, inner) < 2**31  # even in bytes
    assert 8 * max(outer, inner) < 1.1 * chosen.block(8) < 1.25 * 2048**3 / 2 / 4096
    assert bytes_per_rank(case, plan_case(case), chosen, one_node=False) < 110e6


def test_blocks_beyond_32_bit_counts_are_refused():
    with pytest.raises(parnch.InputError, match=r"2\^31.*at least 5 ranks"):
        decompose(grid_of(2048, 2048, 2048), 2)

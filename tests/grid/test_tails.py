import numpy as np
import pytest
from mpi4py import MPI
from scipy import fft

from parnch.grid.tails import Tails
from parnch.solver.solver import Solver
from support import LAYOUTS, layout_id, small_case


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[:1] + LAYOUTS[-1:], ids=layout_id)
@pytest.mark.parametrize(
    ("points", "walls"),
    [([31], [0]), ([16, 15], [0, 0]), ([15, 16], [1, 0]), ([13, 12, 8], [0, 0, 1])],
)
def test_tails_are_those_of_scipys_transforms(comm, layout, points, walls):
    u = np.random.default_rng(1).uniform(-1, 1, points[::-1])
    changes = {
        "initial": {"type": "array", "array": u},
        "domain.boundary": ["no-flux" if wall else "periodic" for wall in walls],
    }
    case = small_case(points, changes | (layout if len(points) == 3 else {}))
    modes, shares = u, []
    for axis, (n, wall) in enumerate(zip(u.shape, walls[::-1], strict=True)):
        modes = (fft.dct if wall else fft.fft)(modes, axis=axis, norm="ortho")
        shares.append(np.arange(n) / n if wall else abs(2 * fft.fftfreq(n)))
    shares = np.meshgrid(*shares, indexing="ij")[::-1]
    power = abs(modes) ** 2 * sum(
        (s / h) ** 2 for s, h in zip(shares, case.grid.spacing, strict=True)
    )

    def root(chosen):
        return np.sqrt(power[chosen].sum() / power.sum())

    with Solver(case, comm if points[1:] else MPI.COMM_SELF) as solver:
        tail = Tails(solver.modes)(solver.modes_of())
    assert tail.whole == pytest.approx(root(np.max(shares, axis=0) > 0.75))
    assert np.allclose(tail.by_axis, [(root(each > 0.5), root(each > 0.75)) for each in shares])

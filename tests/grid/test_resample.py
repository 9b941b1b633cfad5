import numpy as np
import pytest
from mpi4py import MPI

from parnch.grid.box import Grid
from parnch.grid.decomposition import decompose
from parnch.grid.layout import Layout
from parnch.grid.resample import resample


class Limited(MPI.Intracomm):
    """Every message counts as one above 2 GiB, which mpi4py's own pickling cannot send."""

    def alltoall(self, parts):
        raise MPI.Exception(MPI.ERR_ARG)


@pytest.mark.mpi
def test_modes_move_in_messages_of_any_size(comm):
    grids = (Grid((n, 13, 11), (1, 1, 1), (0, 0, 0)) for n in (13, 15))
    old, new = (Layout(decompose(grid, comm.size), comm) for grid in grids)
    source, target = old.new_field(), new.new_field()
    old.set_block(source, np.ones_like(old.block(source)))
    resample(Limited(comm), (old, source), (new, target))
    assert comm.allreduce(new.block(target).sum()) == 7 * 13 * 11
    old.close()
    new.close()

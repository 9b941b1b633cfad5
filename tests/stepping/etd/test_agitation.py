"""Noise with a mobility that varies must have the equilibrium of a constant one."""

import numpy as np
import pytest
import scipy.fft
from mpi4py import MPI

import parnch
from support import LAYOUTS, all_fields, layout_id, results, small_case, solve, wavenumbers_squared

STEEP = "(1 + tanh(3*u))/2"


def quadratic(points, temperature, changes):
    """With F = u²/2, the equilibrium is Gaussian at any temperature. A cell's volume is 1."""
    keys = {
        "domain.size": points,
        "model.epsilon": 0.5,
        "kernel.type": "local",
        "model.mobility": STEEP,
    }
    keys |= {"potential": {"type": "formula", "formula": "u^2/2"}, "initial": {"amplitude": 0}}
    return small_case(points, keys | {"noise.temperature": temperature} | changes)


def samples(case, count, every):
    """[sample, field, z, y, x], after as long a time to settle as ten samples take."""
    with parnch.Simulation(case) as simulation:
        times = every * case.time.step * np.arange(10, 10 + count)
        return np.array([all_fields(simulation) for _ in simulation.through(times)])


def coefficients(u, grid):
    for axis, wall in enumerate(grid.walls):
        u = (scipy.fft.dct if wall else scipy.fft.fft)(u, axis=-1 - axis, norm="ortho")
    return u * np.sqrt(grid.cell_volume)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "changes", "every"),
    [
        ([7], {"time.step": 0.05}, 40),
        ([8], {"time.step": 1}, 6),
        ([6, 4], {"time.step": 0.1, "solver.precision": "float32"}, 16),
        ([4, 3, 4], {"time.step": 1, "parallel.engine": "pfft"}, 4),
        ([4, 4, 3], {"time.step": 0.2, "domain.boundary": ["periodic", "no-flux", "periodic"]}, 12),
        ([4, 5], {"time.step": 0.1, "domain.boundary": "no-flux"}, 30),
        ([6], {"time.step": 0.05, "model.dynamics": "non-conserved"}, 50),
        ([5, 4], {"time.step": 0.05, "model.dynamics": "fixed-mean"}, 50),
        ([6], {"time.step": 0.1, "model.mobility": "(1.2 + sin(t))*(1.1 + cos(2*pi*x/6))"}, 12),
        ([6], {"time.step": 0.1, "model.mobility": "1.2 + sin(t)"}, 12),
    ],
    ids=str,
)
def test_every_mode_has_its_share_of_energy(points, changes, every):
    """The mobility varies by half of itself. 3000 samples give a mode's power within about 3 %."""
    case = quadratic(points, 0.05, changes)
    u, grid = samples(case, 3000, every)[:, 0], case.grid
    k2 = wavenumbers_squared(grid.mirrored)[tuple(map(slice, grid.shape))]
    ratios = ((np.abs(coefficients(u, grid)) ** 2).mean(axis=0) * (1 + k2 / 4) / 0.05).ravel()
    if case.model.dynamics != "non-conserved":
        assert ratios[0] < 1e-9
        ratios = ratios[1:]
    assert np.abs(ratios - 1).max() < 0.13
    assert ratios.mean() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(u**3)) < 0.06 * u.std() ** 3


@pytest.mark.parametrize(
    "changes",
    [
        {"domain.boundary": ["no-flux", "periodic"]},
        {"domain.boundary": ["no-flux", "periodic"], "model.dynamics": "non-conserved"},
        {"model.dynamics": "non-conserved"},
    ],
    ids=str,
)
def test_no_point_drifts_to_where_its_mobility_is_low(changes):
    """Without the drift, the mean at a wall, or of all points, is off by a tenth of the spread."""
    u = samples(quadratic([4, 512], 0.05, changes | {"time.step": 0.04}), 150, 50)[:, 0]
    assert np.abs(u.mean(axis=(0, 1))).max() < 0.02 * u.std()


@pytest.mark.slow
@pytest.mark.parametrize("mobility", ["mixture", "2*exp(-t/1e3)*mixture", "u"])
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_a_mixture_has_the_fluctuations_that_its_free_energy_gives(boundary, mobility):
    """They are T times the inverse of F'' + ε²k². A third field has a constant mobility."""
    energy = "a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b) + a*b + c^2 + a*c"
    fields = {
        "a": {"initial": {"mean": 0.1}},
        "b": {"initial": {"mean": 0.5}},
        "c": {"mobility": 0.3},
    }
    changes = {"fields": fields, "model.mobility": mobility, "potential.formula": energy}
    case = quadratic([6, 4], 1e-4, changes | {"domain.boundary": boundary, "time.step": 0.1})
    found = coefficients(samples(case, 1500, 6), case.grid).reshape(1500, 3, -1)[..., 1:]
    k2 = wavenumbers_squared(case.grid.mirrored)[:4, :6].ravel()[1:]
    hessian = np.array([[10 + 2.5, 1 + 2.5, 1], [1 + 2.5, 2 + 2.5, 0], [1, 0, 2]])
    roots = np.linalg.cholesky(hessian + k2[:, None, None] / 4 * np.eye(3))
    white = np.einsum("kij,sik->sjk", roots, found) / 1e-2
    np.testing.assert_allclose(
        np.einsum("sik,sjk->ij", white, white.conj()).real / white[:, 0].size, np.eye(3), atol=0.04
    )


@pytest.mark.parametrize("end", [6.001, 6.05])
def test_a_shortened_last_step_keeps_the_equilibrium(end):
    case = quadratic([200, 201], 0.01, {"time.step": 0.1, "time.end": end})
    k2 = wavenumbers_squared(case.grid)
    ratios = np.abs(coefficients(solve(case), case.grid)) ** 2 * (1 + k2 / 4) / 0.01
    assert ratios[k2 > 1].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_it_resumes_to_the_bit_on_other_ranks(comm, shared, boundary, layout):
    fields = {"a": {}, "b": {"mobility": 1}, "c": {"dynamics": "non-conserved"}}
    case = quadratic(
        [12, 7, 6],
        0.01,
        layout
        | {"domain.boundary": boundary, "fields": fields, "potential.formula": "a^2 + b^2 + c^2"},
    )
    parnch.run(parnch.load_case(case, {"time.end": 0.1}), shared / "parts", comm=comm, quiet=True)
    if comm.rank == 0:
        for name in ("parts", "whole"):
            parnch.run(case, shared / name, comm=MPI.COMM_SELF, quiet=True)
        assert results(shared / "parts")[1:] == results(shared / "whole")[1:]

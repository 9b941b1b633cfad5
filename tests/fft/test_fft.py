"""The fused engine's own FFT, against the defining sum in extended precision."""

import numba
import numpy as np
import pytest
from mpi4py import MPI

from parnch.compiled import compile_pending
from parnch.engines.engine import unwatched
from parnch.engines.fused.columns import between_sheets
from parnch.fft import passes as fft
from parnch.vector import aligned_zeros, native_lanes

SHORT = range(1, 151)
LONG = [210, 243, 256, 257, 360, 512, 1000, 1001, 1021, 1024, 2048, 2053, 4096, 30030]
EPSILON = np.finfo(float).eps


@pytest.fixture(autouse=True)
def loops():
    compile_pending(MPI.COMM_SELF)


def transformed(x, sign):
    """The FFT down four columns, between scattered rows. Nothing else may change."""
    n = len(x)
    work = aligned_zeros(4 * 3 * n)
    work[:] = np.nan
    quads = work.reshape(-1, 4)
    source, target, unused = np.random.default_rng(n).permutation(3 * n).reshape(3, 1, n)
    quads[source[0]] = x
    between_sheets(work, 4, 4 * source, 4 * target, sign, unwatched)(0, 1)
    assert np.isnan(quads[unused]).all()
    assert (quads[source[0]] == x).all()
    return quads[target[0]]


def noise(n):
    return np.random.default_rng(n).normal(size=(n, 8)).view(complex)


def relative_error(n, sign):
    """The RMS over up to 150 of the modes."""
    x, k = noise(n), np.random.default_rng(0).permutation(n)[:150]
    angles = 8 * np.arctan(np.longdouble(1)) * np.arange(n) / n
    exact = np.exp(sign * 1j * angles)[np.outer(k, np.arange(n)) % n] @ x
    return float(np.linalg.norm(transformed(x, sign)[k] - exact) / np.linalg.norm(exact))


@pytest.mark.parametrize("sign", [-1, 1])
def test_every_length_is_right_to_round_off(sign):
    errors = {n: relative_error(n, sign) / EPSILON for n in [*SHORT, *LONG]}
    assert {n: error for n, error in errors.items() if not error < 3} == {}


def test_lanes_do_not_mix():
    for n in (48, 37):
        x = noise(n)
        alone = x.copy()
        alone[:, [0, 1, 3]] = np.inf
        assert (transformed(alone, -1)[:, 2] == transformed(x, -1)[:, 2]).all()


@pytest.mark.parametrize("lanes", sorted({1, 2, 4} - {native_lanes()}))
def test_other_register_widths_give_the_same_bits(monkeypatch, lanes):
    expected = {n: transformed(noise(n), -1) for n in SHORT}
    native = fft._compiled_passes
    monkeypatch.setattr(fft, "native_lanes", lambda: lanes)
    other = numba.njit(native.signatures[0])(native.py_func)
    monkeypatch.setattr(fft, "_compiled_passes", other)
    for n in SHORT:
        np.testing.assert_array_equal(transformed(noise(n), -1), expected[n])

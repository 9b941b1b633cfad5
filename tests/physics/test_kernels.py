import re

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

import parnch
from parnch.expressions.quantities import KernelSymbol
from parnch.physics.kernels import KERNELS
from parnch.solver.solver import Solver
from support import LAYOUTS, dense_operator, gaussian, layout_id, small_case, solve


def kernel(kind, **keys):
    return {"kernel.type": kind} | {f"kernel.{key}": value for key, value in keys.items()}


def hankel(function, reach):
    """λ(k) of a radial kernel in the plane, by quadrature."""
    return lambda k: quad(lambda r: 2 * np.pi * r * function(r) * (1 - j0(k * r)), 0, reach)[0]


# Each with λ(k) in 2D, and how closely the grid below can give it.
SYMBOLS = [
    (kernel("gaussian"), lambda k: -4 / 0.09 * np.expm1(-0.09 * k**2 / 4), 1e-5),
    (
        kernel("gaussian", quadrature="exact"),
        lambda k: -4 / 0.09 * np.expm1(-0.09 * k**2 / 4),
        1e-5,
    ),
    (kernel("local"), lambda k: k**2, 1e-5),
    (kernel("symbol", formula="(kx + 2*ky)^2 + k"), lambda k: 16 + k, 1e-5),
    (
        # A Gaussian of widths 0.3 and 0.5, turned so that (2, 1) is (2, −1) along its own axes.
        kernel("formula", formula="50*exp(-((3*x + 4*y)/1.5)^2 - ((3*y - 4*x)/2.5)^2)"),
        lambda k: -50 * np.pi * 0.15 * np.expm1(-(0.6**2 + 0.5**2) / 4),
        1e-5,
    ),
    (kernel("symbol", formula="k^1.5"), lambda k: k**1.5, 1e-5),
    (kernel("symbol", formula=lambda k: k**2 + 9 / k**2), lambda k: k**2 + 9 / k**2, 1e-5),
    (
        kernel("radial", formula="90 * max(0, 1 - r^2)^4"),
        hankel(lambda r: 90 * (1 - r * r) ** 4, 1),
        1e-4,
    ),
    (
        kernel("radial", formula=lambda x: 30 * np.exp(-9 * x * x) / x),
        hankel(lambda r: 30 * np.exp(-9 * r * r) / r, 3),
        1e-3,
    ),
]


def test_every_kernel_has_a_dispersion_test():
    assert {changes["kernel.type"] for changes, _, _ in SYMBOLS} == {each.type for each in KERNELS}


@pytest.mark.mpi
@pytest.mark.parametrize(("changes", "symbol", "tolerance"), SYMBOLS)
def test_growth_rate_follows_the_dispersion_relation(comm, changes, symbol, tolerance):
    wave = {"initial.type": "formula", "initial.formula": "0.2 + 1e-6 * cos(2*x + y)"}
    setup = {"domain.size": "2*pi", "model.mobility": 2, "time.step": 5e-5, "time.end": 0.01}

    u = solve(small_case([125, 112], wave | setup | changes), comm=comm)
    rate = np.log(np.sqrt(2) * u.std() / 1e-6) / 0.01
    assert rate == pytest.approx(-2 * 5 * (0.09 * symbol(5**0.5) + 3 * 0.2**2 - 1), rel=tolerance)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
@pytest.mark.parametrize(
    ("changes", "function"),
    [
        (kernel("gaussian"), gaussian(0.3, 3)),
        (kernel("radial", formula="200 * (r < 0.71)"), lambda r: 200.0 * (r < 0.71)),
        (kernel("radial", formula="1/r^3.5"), lambda r: r**-3.5),
    ],
)
def test_operator_and_energy_equal_the_convolution_sum(comm, changes, function, layout):
    case = small_case([12, 7, 9], changes | layout)
    u = solve(case, 0)
    applied = (dense_operator(case.grid, function) @ u.ravel()).reshape(u.shape)
    with Solver(case, comm) as solver:
        energy = case.grid.cell_volume * ((u**2 - 1) ** 2 / 4 + 0.045 * u * applied).sum()
        assert solver.measure().energy == pytest.approx(energy, rel=1e-13)
        table, k = solver.stepper.equation.tables[KernelSymbol()], np.arange(9)
        symbol = solver.modes.values(table, slice(None))
        symbol = symbol[:, np.minimum(k, 9 - k)] if solver.modes.width < 9 else symbol
        for box, values in solver.engine.backward(np.ascontiguousarray(symbol * solver.modes_of())):
            np.testing.assert_allclose(values / 0.09, applied[box], rtol=0, atol=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_radial_with_the_gaussian_formula_is_the_gaussian(comm, dimension):
    formula = f"4 * pi^(-{dimension}/2) * 0.3^(-{dimension}-2) * exp(-r^2/0.3^2)"
    cases = small_case(dimension), small_case(dimension, kernel("radial", formula=formula))
    np.testing.assert_allclose(solve(cases[0]), solve(cases[1]), rtol=0, atol=1e-14)
    with Solver(cases[1], comm) as solver:
        assert re.search(r"J\*1 = 44\.444\d, gamma0 = 3$", solver.description)


@pytest.mark.parametrize(
    "nonlocal_kernel",
    [
        lambda delta: kernel("gaussian", delta=delta),
        lambda delta: kernel("radial", formula=f"7 * max(0, 1 - r/{delta})", normalize=True),
    ],
)
def test_tends_to_the_local_equation_as_delta_squared(nonlocal_kernel):
    def field(changes):
        short = {"time.end": 0.05, "model.epsilon": 0.15}
        return solve(parnch.load_case("interface-1d", short | changes))

    local = field(kernel("local"))
    errors = [np.abs(field(nonlocal_kernel(delta)) - local).max() for delta in (0.04, 0.02)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_ohta_kawasaki_grows_fastest_at_the_predicted_wavelength():
    # The rate k² − ε²k⁴ − ε²σ peaks at k = 1/(√2 ε), which is 7.07.
    changes = {"domain.points": [512], "domain.size": "20*pi", "initial.amplitude": 1e-9}
    case = parnch.load_case("ohta-kawasaki", changes | {"time.tolerance": None, "time.step": 2e-5})
    rates = (
        np.log(np.abs(np.fft.rfft(solve(case, 0.1))[1:120] / np.fft.rfft(solve(case, 0))[1:120]))
        / 0.1
    )
    assert (np.argmax(rates) + 1) / 10 == pytest.approx(1 / (2**0.5 * 0.1), abs=0.05)
    assert rates.max() == pytest.approx(25 - 4, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (kernel("symbol", formula="sqrt(30 - k)"), "is nan at k = "),
        (kernel("symbol", formula="k^2 + kx"), "odd part"),
        (kernel("formula", formula="exp(-r^2 + x)"), "odd part"),
        (kernel("symbol", formula="-k^2"), "linear part would grow"),
        (kernel("symbol", formula=lambda k: 1j * k), "real numbers"),
        (kernel("symbol", formula=lambda k: [1, 2, 3]), "element by element"),
        (kernel("radial", formula="log(1.5 - r)"), "at r = "),
        (kernel("radial", formula="r < 0.01"), "second moment 0"),
    ],
)
def test_unusable_kernels_are_refused_on_every_rank(comm, changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        parnch.Simulation(small_case([16, 16], changes | {"domain.size": 2.2}), comm)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"kernel.delta": 0.7}, "gamma0 = -0.265 is not positive"),
        ({"kernel.delta": 0.1}, "resolve the kernel: its width is 0.1 and the spacing is 0.161"),
    ],
)
def test_warnings_give_the_numbers(changes, warning):
    with pytest.warns(parnch.ParnchWarning, match=warning):
        parnch.Simulation(small_case(1, changes)).close()

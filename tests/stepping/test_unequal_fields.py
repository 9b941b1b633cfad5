"""Fields of very unequal speed or size each keep their own time, by a stiff solver's judgement."""

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from dense import stiffly
from support import all_fields, line_of

each_scheme = pytest.mark.parametrize("scheme", ["etd2", "bdf"])


@pytest.mark.slow
@each_scheme
def test_a_domain_vanishes_on_time_beside_a_field_that_dissipates_far_more(scheme):
    case = line_of(
        64,
        32,
        {
            "c": ("0.5 + 0.05*cos(2*pi*x/32)", {"mobility": 0.001}),
            "p": ("tanh((5 - abs(x))/1.414)", {"dynamics": "non-conserved"}),
        },
        "c*log(c) + (1-c)*log(1-c) + 2.5*c*(1-c) + (1 + 0.001*c)*(p^2-1)^2/4",
        end=1e5,
        scheme=scheme,
    )
    _, laplacian = dense.derivatives(case.grid)

    def rate(c, p):
        mu = np.log(c / (1 - c)) + 2.5 * (1 - 2 * c) + 0.001 * (p * p - 1) ** 2 / 4 - laplacian @ c
        return 0.001 * laplacian @ mu, laplacian @ p - (1 + 0.001 * c) * (p**3 - p)

    def is_gone(t, u):
        return u[64:].max()

    is_gone.terminal = True
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        ((when,),) = stiffly(rate, all_fields(simulation), 1e5, events=is_gone).t_events
        simulation.advance(0.98 * when)
        assert simulation.gather(field="p").max() > 0
        simulation.advance(1.02 * when)
        assert simulation.gather(field="p").max() < 0


@pytest.mark.parametrize("trace", [1e-4, 1e-9])
def test_a_trace_solute_is_right_for_its_size(trace):
    case = line_of(
        48,
        4.8,
        {
            name: (start, {"epsilon": 0.4, "mobility": "mixture"})
            for name, start in (
                ("a", "0.4 + 0.1*cos(4*pi*x/4.8) + 0.03*cos(2*pi*x/4.8)"),
                ("b", str(trace)),
            )
        },
        {"type": "mixture", "chi": [[0, 0, 3], [0, 0, 2], [3, 2, 0]]},
        end=6,
    )
    (first,), laplacian = dense.derivatives(case.grid)

    def rate(a, b):
        s = 1 - a - b
        shared = -np.log(s) - 3 * a - 2 * b
        slope_a = first @ (np.log(a) + 3 * s + shared - 0.16 * laplacian @ a)
        slope_b = first @ (np.log(b) + 2 * s + shared - 0.16 * laplacian @ b)
        both = a * slope_a + b * slope_b
        return first @ (a * (slope_a - both)), first @ (b * (slope_b - both))

    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        expected = stiffly(rate, all_fields(simulation), 6).y[48:, -1]
        simulation.advance()
        assert abs(simulation.gather(field="b") - expected).max() < 0.02 * np.ptp(expected)


@each_scheme
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_nutrient_is_not_stepped_across_the_pole_of_its_uptake(scheme, unit):
    uptake = {"epsilon": 0, "source": f"-{10 * unit}*s/(s + {5.8e-4 * unit})"}
    case = line_of(8, 1, {"s": (str(unit), uptake)}, "s^2/2", end=0.12, scheme=scheme)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance(0.05)
        s = simulation.gather().mean() / unit
        assert s + 5.8e-4 * np.log(s) == pytest.approx(0.5, rel=1e-4)  # This is the exact law.
        simulation.advance()
        assert abs(simulation.gather()).max() < case.time.tolerance * unit


@pytest.mark.slow
@each_scheme
@pytest.mark.filterwarnings("ignore:.*hardly move the fields")
def test_a_fast_field_creeps_on_time_beside_a_slow_one_that_drives_it(scheme):
    """The mean of p at the end is that from SciPy's stiff solver on dense matrices."""
    keys = {"dynamics": "non-conserved"}
    fields = {"a": ("tanh((4 - abs(x))/1.414)", keys | {"mobility": 1e-5})}
    fields["p"] = "tanh((6 - abs(x))/1.414)", keys
    formula = "(a^2-1)^2/4 - 0.2*(a - a^3/3) + (p^2-1)^2/4 - 1e-6*(2 + a)*(p - p^3/3)"
    with parnch.Simulation(line_of(64, 32, fields, formula, end=8e5, scheme=scheme)) as simulation:
        start = simulation.diagnostics()["p_mean"]
        simulation.advance()
        assert simulation.diagnostics()["p_mean"] - start == pytest.approx(
            -0.0857 - start, rel=0.02
        )

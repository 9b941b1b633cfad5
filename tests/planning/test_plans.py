"""The planner alone. A few lines of NumPy carry out its plans, against the same mathematics."""

import subprocess
import sys

import numpy as np
import pytest

from parnch.expressions import evaluate, quantities
from parnch.expressions.operators import (
    convolve,
    div,
    dot,
    explicit,
    grad,
    laplacian,
    mean,
    partial,
)
from parnch.expressions.quantities import (
    COORDINATES,
    K2,
    KernelSymbol,
    MobilityEntry,
    Numbered,
    Nyquist,
    Wavenumber,
    numbered,
)
from parnch.expressions.system import Quadratic, System
from parnch.expressions.tree import ONE, ZERO, as_tree, substitute, symbol
from parnch.planning.basis import Split, normal_basis
from parnch.planning.exponential import exponential_equation
from parnch.planning.plan import IN_PLANE, InFlight, Mean, Result, Space
from parnch.planning.scheduling import plan_values

U, M = quantities.U, symbol(MobilityEntry(0, 0))
COMPONENT, MU, STATE, KAPPA, LINEAR_MOBILITY = (
    numbered(getattr(quantities, name), 0)
    for name in ("U", "MU", "STATE", "KAPPA", "LINEAR_MOBILITY")
)
WEIGHT, STIFFNESS, TERM = (
    Numbered(each, 0) for each in (Result.WEIGHT, Result.STIFFNESS, Result.TERM)
)
SHAPE, PERIODIC, USUAL = (6, 5, 8), (False,) * 3, Split(kappa=3.0, mobility=1.5)
X = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in SHAPE), indexing="ij")
K = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in SHAPE), indexing="ij")
SLOPES = [k * (2 * abs(k) != n) for k, n in zip(K, SHAPE, strict=True)]
SQUARES = sum(k * k for k in K)
FIELD = np.random.default_rng(0).uniform(-0.5, 0.7, SHAPE)
KNOWN = {K2.value: SQUARES, KernelSymbol(): np.tanh(SQUARES), "t": 0.0}
for axis in range(3):
    KNOWN |= {COORDINATES[axis].value: X[axis], Wavenumber(axis): SLOPES[axis]}
    KNOWN[Nyquist(axis)] = K[axis] ** 2 - SLOPES[axis] ** 2

DYNAMICS = {
    "conserved": div(M * grad(MU)),
    "non-conserved": -M * MU,
    "fixed-mean": -M * (MU - mean(MU, weight=M)),
}


def planned(rate, mobility=USUAL.mobility, force=U**3 - U, walls=PERIODIC, others=ZERO, **options):
    one, linear = np.eye(1), np.array([[USUAL.mobility]])
    system = System(
        fields=(U,),
        quadratics=(Quadratic(symbol(KernelSymbol()), one),),
        stiff_forces=(others,),
        diffusions=(ZERO,),
        paces=(ONE,),
        forces=(force,),
        rates=(rate,),
        mobility=[[as_tree(mobility)]],
        linear_mobility=linear,
        energy_densities=(U**4,),
        curvatures=(3 * U * U - 1,),
        metric=one,
        restoring={},
        simplices=(),
        may_be_traces=frozenset(),
    )
    basis = normal_basis(linear, (one,), one, np.eye(1, dtype=bool))
    return exponential_equation(system, basis, [USUAL], walls, **options)


def carried_out(plan, split=USUAL):
    """All results of a plan. A formula over the modes is linear, so each part goes by itself."""
    real = KNOWN | {KAPPA.value: split.kappa, LINEAR_MOBILITY.value: split.mobility}
    real |= {Numbered(quantities.LEVEL.value, n): 0.7 + n for n in range(9)}  # Any will do.
    real |= {name: evaluate(tree, real) for name, tree in plan.constants.items()}
    modes = {STATE.value: np.fft.fftn(FIELD, norm="forward")}
    for each in plan.passes:
        if each.space is Space.POINTS:
            results = {name: evaluate(tree, real) for name, tree in each.results.items()}
            real |= results
            for slot, parity in enumerate(each.sends):
                values = np.broadcast_to(results[InFlight(slot)], SHAPE)
                modes[InFlight(slot)] = np.fft.fftn(values, norm="forward") / 1j ** (
                    parity is not None
                )
            continue
        parts = [real | {name: part(z) for name, z in modes.items()} for part in (np.real, np.imag)]
        results = {
            name: evaluate(tree, parts[0]) + 1j * evaluate(tree, parts[1])
            for name, tree in each.results.items()
        }
        modes |= results
        real |= {name: z.flat[0].real for name, z in results.items() if isinstance(name, Mean)}
        for slot, parity in enumerate(each.sends):
            values = np.fft.ifftn(
                results[InFlight(slot)] * 1j ** (parity is not None), norm="forward"
            )
            real[InFlight(slot)] = values.real
    return real, modes


def rate_of(form, split=USUAL):
    _, modes = carried_out(form.plan, split)
    weight, stiffness = modes[WEIGHT].real, modes[STIFFNESS].real
    rate = -weight * (stiffness * modes[STATE.value] + modes[TERM])
    return np.fft.ifftn(rate, norm="forward").real


def times(symbol, f):
    return np.fft.ifftn(symbol * np.fft.fftn(f)).real


def d(f, axis):
    return times(1j * SLOPES[axis], f)


def flow_of(dynamics, m, mu):
    if dynamics == "conserved":
        rest = sum(d((m - USUAL.mobility) * d(mu, axis), axis) for axis in range(3))
        return USUAL.mobility * times(-SQUARES, mu) + rest
    return -m * (mu - (np.sum(m * mu) / np.sum(m) if dynamics == "fixed-mean" else 0))


MU_VALUES = times(np.tanh(SQUARES), FIELD) + FIELD**3 - FIELD
TERMS = {
    "nothing": (as_tree(0), 0),
    "decay": (-U / 2, -FIELD / 2),
    "reaction": (1 - U * U * np.cos(COORDINATES[1]), 1 - FIELD**2 * np.cos(X[1])),
    "diffusion": (2 * laplacian(U**2), 2 * times(-SQUARES, FIELD**2)),
    "advection": (partial(U * U, 2), d(FIELD**2, 2)),
    "growth along the normal": (dot(grad(U), grad(U)), sum(d(FIELD, i) ** 2 for i in range(3))),
    "chemotaxis": (
        div(U * grad(convolve(U)) + grad(U**3)),
        sum(d(FIELD * d(times(np.tanh(SQUARES), FIELD), i) + d(FIELD**3, i), i) for i in range(3)),
    ),
    "reaction driven by μ": (-U * MU, -FIELD * MU_VALUES),
    "feedback": (U * mean(U * U) - mean(U), FIELD * np.mean(FIELD**2) - np.mean(FIELD)),
    "nested": (
        U * laplacian(U * laplacian(U)) / 99,
        FIELD * times(-SQUARES, FIELD * times(-SQUARES, FIELD)) / 99,
    ),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_a_plan_gives_the_rate_that_the_mathematics_says(dynamics, varies, term):
    mobility, m = (1 - U * U, 1 - FIELD**2) if varies else (1.5, np.full(SHAPE, 1.5))
    form = planned(DYNAMICS[dynamics] + TERMS[term][0], mobility)
    expected = flow_of(dynamics, m, MU_VALUES) + TERMS[term][1]
    np.testing.assert_allclose(rate_of(form), expected, rtol=0, atol=1e-12)
    assert form.plan.group_size <= 3
    assert form.parts[0].mean_relaxes == (dynamics == "non-conserved")


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_the_split_does_not_change_the_equation(dynamics):
    form = planned(DYNAMICS[dynamics] + U * U, 1 - U * U, follows_field=True)
    expected = flow_of(dynamics, 1 - FIELD**2, MU_VALUES) + FIELD**2
    for split in (USUAL, Split(0.0, 0.01), Split(40.0, 7.0)):
        np.testing.assert_allclose(rate_of(form, split), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("dynamics", ["conserved", "fixed-mean"])
def test_a_conserved_mean_has_no_weight_at_all(dynamics):
    assert carried_out(planned(DYNAMICS[dynamics], 1 - U * U).plan)[1][WEIGHT].flat[0] == 0


def test_a_source_may_hold_the_mobility_and_the_chemical_potential():
    form, m = planned(DYNAMICS["conserved"] + M * U * MU - M, 1 - U * U), 1 - FIELD**2
    expected = flow_of("conserved", m, MU_VALUES) + m * FIELD * MU_VALUES - m
    np.testing.assert_allclose(rate_of(form), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rate", [laplacian(U), -M * MU * MU, div(M * M * grad(MU))])
def test_a_rate_without_a_proper_flow_is_refused(rate):
    with pytest.raises(ValueError, match="linear in MU and proportional to M"):
        planned(rate)


def test_linear_operators_of_u_are_implicit_unless_they_are_marked():
    others = -0.5 * laplacian(U) + explicit(-laplacian(U))
    form = planned(DYNAMICS["conserved"], force=7 * U, others=others)
    np.testing.assert_allclose(
        evaluate(form.parts[0].stiffness, KNOWN), np.tanh(SQUARES) + SQUARES / 2 + 3
    )
    values = times(np.tanh(SQUARES) + 1.5 * SQUARES + 7, FIELD)
    np.testing.assert_allclose(rate_of(form), times(-1.5 * SQUARES, values), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("source", "mobility", "walls", "summary"),
    [
        (0, 1.5, PERIODIC, "2 passes, 1 transform each way, 1 work array"),
        (-U / 9, 1.5, PERIODIC, "2 passes, 1 transform each way, 1 work array"),
        (U * U, 1.5, PERIODIC, "2 passes, 1 transform to the points and 2 back, 2 work arrays"),
        (0, 1 - U * U, PERIODIC, "4 passes, 4 transforms each way, 5 work arrays"),
        (0, 1 - U * U, (True, False), "4 passes, 3 transforms each way, 4 work arrays"),
        (
            U * U,
            1 - U * U,
            PERIODIC,
            "4 passes, 4 transforms to the points and 5 back, 5 work arrays",
        ),
    ],
)
def test_what_a_model_costs(source, mobility, walls, summary):
    assert str(planned(DYNAMICS["conserved"] + source, mobility, walls=walls).plan) == summary


def test_a_flux_is_formed_while_its_factors_are_in_flight_together():
    first, points, last = planned(
        DYNAMICS["conserved"] + div(U * grad(U)), walls=(True, True)
    ).plan.passes
    assert set(first.sends) == set(last.takes) == {None, 0, 1}
    assert all(isinstance(name, InFlight) for name in points.reads)


def test_the_x_and_y_components_of_a_gradient_share_their_transform_along_z():
    plan = planned(DYNAMICS["conserved"], 1 - U * U, walls=(True, False, True), in_plane=True).plan
    assert str(plan) == "4 passes, 4 transforms each way, 4 work arrays"
    assert set(plan.passes[2].sends) == set(plan.passes[3].sends) == {IN_PLANE, 2}
    assert (plan.slots(for_pencils=False), plan.slots(for_pencils=True)) == (2, 3)


def test_more_transforms_than_a_group_holds_wait_for_the_next():
    tree = sum(U * laplacian(U**n) for n in range(2, 9))
    plan, values = plan_values(substitute(tree, {U: COMPONENT}), PERIODIC, largest_group=3), 0
    for n in range(2, 9):
        values += FIELD * times(-SQUARES, FIELD**n)
    np.testing.assert_allclose(carried_out(plan)[0][Result.VALUES], values, rtol=0, atol=1e-13)
    assert [len(each.sends) for each in plan.passes] == [1, 3, 3, 3, 3, 1, 1, 0]


def test_arrays_are_reused():
    tree = U
    for _ in range(6):  # Each level keeps one value for the next.
        tree = np.sin(tree) * laplacian(tree) / 30
    plan, values = plan_values(substitute(tree, {U: COMPONENT}), PERIODIC, largest_group=1), FIELD
    for _ in range(6):
        values = np.sin(values) * times(-SQUARES, values) / 30
    np.testing.assert_allclose(carried_out(plan)[0][Result.VALUES], values, rtol=0, atol=1e-14)
    assert (plan.group_size, len(plan.kept)) == (1, 1)


def test_a_costly_function_of_the_position_is_worked_out_once():
    x, y, _ = COORDINATES
    plan = planned(DYNAMICS["conserved"] + U * U * np.exp(x * y) + x * U).plan
    assert list(plan.constants.values()) == [np.exp(x * y)]


@pytest.mark.parametrize(
    "term", [partial(U, 0), partial(U, 0) * partial(U, 1), np.exp(partial(U, 0))]
)
def test_a_term_that_a_wall_does_not_allow_is_refused(term):
    assert planned(DYNAMICS["conserved"] + term, walls=(False, False, True)).plan.passes
    with pytest.raises(ValueError, match="wrong symmetry at a wall"):
        planned(DYNAMICS["conserved"] + term, walls=(True, False, False))


def test_a_source_of_thousands_of_terms():
    source = sum((U - i / 3000) ** 2 for i in range(3000))
    expected = times(-1.5 * SQUARES, MU_VALUES) + sum((FIELD - i / 3000) ** 2 for i in range(3000))
    np.testing.assert_allclose(
        rate_of(planned(DYNAMICS["conserved"] + source)), expected, rtol=1e-11
    )


def test_planning_a_case_needs_no_mpi():
    program = """
import sys, parnch
from parnch.solver.case_plan import plan_case
print(plan_case(parnch.load_case("surface-diffusion")).plan, "mpi4py" in sys.modules)"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60)
    assert output == "4 passes, 3 transforms each way, 4 work arrays False\n"

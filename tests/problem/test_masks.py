"""Fields within a mask: against NumPy face by face and pair by pair, and in closed pores."""

import numpy as np
import pytest
from mpi4py import MPI

import finite_volumes as fv
import parnch
from finite_volumes import FLUXES, explicitly
from masks import Shape, rock
from support import (
    all_fields,
    check_resumes_on_one_rank,
    gaussian,
    in_turn,
    line_case,
    small_case,
    solve,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*narrower than an interface")

LOCAL = {"kernel": {"type": "local"}}
HOLES = "(sin(5*x + 1)*sin(4*y) + 0.4*cos(7*x*y) + 0.45{})*(abs(abs(x) - 0.7) > 0.2)"
MASKS = {1: "sin(4*x) + 0.8", 2: HOLES.format(""), 3: HOLES.format(" - 0.6*sin(6*z)")}
WAVES = "0.45 + 0.3*sin(2*pi*x/2.6)", " + 0.1*cos(2*pi*y/2.1 + 1)", " + sin(3*z)/20"
BOXES = [
    ([23], "no-flux"),
    ([11, 8], "periodic"),
    ([6, 7, 5], "no-flux"),
    ([7, 6, 4], ["periodic", "no-flux", "periodic"]),
]


def start(text):
    return {"type": "formula", "formula": text}


def masked(points=2, changes=None):
    dimension = points if isinstance(points, int) else len(points)
    keys = {"domain.mask": MASKS[dimension], "initial": start("".join(WAVES[:dimension]))}
    keys |= {"time.end": 0.03, "time.tolerance": 1e-6}
    return small_case(points, keys | (changes or {}))


def follows(case, rate_in, share=3e-4):
    """`rate_in(shape)` gives the rate. The error is a share of each field's motion."""
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        first = all_fields(simulation)
        simulation.advance()
        last = all_fields(simulation)
    shape = Shape(case.grid, np.isfinite(first[0]))
    rate, fields = rate_in(shape), first[:, shape.inside]
    exact = explicitly(lambda t, u: rate(t, *u), fields, case.time.end, 1e-10)
    for found, wanted, before in zip(last, shape.whole(exact), first, strict=True):
        np.testing.assert_allclose(found, wanted, 0, share * np.nanmax(np.abs(wanted - before)))
    return shape, first, last


def cut(weights):
    return lambda u: u * weights.sum(axis=1) - weights @ u


@pytest.mark.parametrize(("points", "boundary"), BOXES)
@pytest.mark.parametrize("model", FLUXES)
def test_one_field_follows_numpy_and_each_pore_keeps_its_mass(model, points, boundary):
    mobility, (potential, slope), flux = FLUXES[model]
    case = masked(
        points, LOCAL | potential | {"model.mobility": mobility, "domain.boundary": boundary}
    )

    def rate_in(shape):
        return lambda t, u: shape.divergence(
            lambda *around: flux(*around, t),
            u,
            slope(u) - 0.09 * shape.laplacian(u),
            shape.places[0],
        )

    shape, first, last = follows(case, rate_in)
    before, after = (shape.pore_means(each[0][shape.inside]) for each in (first, last))
    assert len(before) > 1
    np.testing.assert_allclose(after, before, 0, 1e-15)


@pytest.mark.parametrize("walls", ["mirror", "cut"])
@pytest.mark.parametrize(("points", "boundary"), BOXES)
@pytest.mark.filterwarnings("ignore:gamma0", "ignore:.*does not resolve the kernel")
def test_a_cut_kernel_is_the_plain_double_sum(points, boundary, walls):
    keys = {"kernel.walls": walls, "kernel.delta": 0.4, "domain.boundary": boundary}
    case = masked(points, keys | {"model.epsilon": 0.5})

    def weights(shape):
        return 0.25 * shape.weights(gaussian(0.4, len(points)), mirrors=walls == "mirror")

    shape, first, _ = follows(
        case, lambda shape: lambda t, u: shape.laplacian(u**3 - u + cut(weights(shape))(u))
    )
    u = first[0][shape.inside]
    pairs = (weights(shape) * np.subtract.outer(u, u) ** 2).sum()
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        energy = case.grid.cell_volume * (((u**2 - 1) ** 2).sum() + pairs) / 4
        assert simulation.energy() == pytest.approx(energy, 1e-12)
        mu = shape.whole(u**3 - u + cut(weights(shape))(u))
        np.testing.assert_allclose(simulation.chemical_potential(), mu, 0, 1e-11)


def in_pores(shape, f, weight=1):
    return (shape.pore_means(weight * f) / shape.pore_means(weight + 0 * f))[shape.pores()]


def bell(shape):
    return shape.weights(lambda r: np.exp(-9 * r**2))


OTHER_TERMS = {
    "non-conserved": (
        {"model.dynamics": "non-conserved", "model.mobility": "2 + u"},
        lambda shape, u, mu, t: -(2 + u) * mu,
    ),
    "fixed-mean": (
        {"model.dynamics": "fixed-mean"},
        lambda shape, u, mu, t: in_pores(shape, mu) - mu,
    ),
    "fixed-mean, weighted": (
        {"model.dynamics": "fixed-mean", "model.mobility": "2 + u"},
        lambda shape, u, mu, t: (2 + u) * (in_pores(shape, mu, 2 + u) - mu),
    ),
    "source": (
        {"model.source": "sqrt(u) - 9*t*x"},
        lambda shape, u, mu, t: shape.laplacian(mu) + np.sqrt(u) - 9 * t * shape.places[0],
    ),
    "fast source": (
        {"model.source": "3000*(0.5 + x/4 - u)"},
        lambda shape, u, mu, t: shape.laplacian(mu) + 3000 * (0.5 + shape.places[0] / 4 - u),
    ),
    "operators in a source": (
        {"model.source": "mean(u^2) - u + laplacian(u^2)/5 - u*mu"},
        lambda shape, u, mu, t: shape.laplacian(mu + u**2 / 5) + np.mean(u**2) - u - u * mu,
    ),
    "activity": (
        {"model.activity": "x*u - laplacian(u)/9"},
        lambda shape, u, mu, t: shape.laplacian(mu + shape.places[0] * u - shape.laplacian(u) / 9),
    ),
    "attraction": (
        {
            "kernels.W.formula": "exp(-9*r^2)",
            "potential": {"type": "formula", "formula": "(u^2 - 1)^2/4 - 2*u*convolve(W, u)"},
        },
        lambda shape, u, mu, t: shape.laplacian(mu - 4 * bell(shape) @ u),
    ),
}


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize("term", OTHER_TERMS)
def test_other_dynamics_sources_and_operators_follow_numpy(term, boundary):
    keys, rate = OTHER_TERMS[term]
    case = masked([11, 8], LOCAL | keys | {"domain.boundary": boundary})
    follows(
        case, lambda shape: lambda t, u: rate(shape, u, u**3 - u - 0.09 * shape.laplacian(u), t)
    )


STARTS = {"a": "0.3 + 0.15*sin(2*pi*x/2.6)", "b": "0.3 + 0.2*cos(2*pi*y/2.1 + x)"}
TERNARY = "a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b) + 3*a*b"


def ternary_mu(shape, a, b):
    return (
        np.log(p / (1 - a - b)) + 3 * q - 0.09 * shape.laplacian(p) for p, q in ((a, b), (b, a))
    )


def coupled(shape, t, a, b):
    mu = a**3 - a + b / 2 - shape.laplacian(0.09 * a + 0.04 * b)
    nu = 2 * b + a / 2 - shape.laplacian(0.04 * a + 0.09 * b)
    return shape.laplacian(mu + 0.4 * nu), shape.laplacian(0.4 * mu + nu)


def reacting(shape, t, a, b):
    mu, nu = a + b / 2 - 0.09 * shape.laplacian(a), b**3 + a / 2 - 0.09 * shape.laplacian(b)
    return shape.laplacian(mu) - 900 * (a * a - b), -nu + 900 * (a * a - b)


def mixing(shape, t, a, b):
    mu, nu = ternary_mu(shape, a, b)

    def flux(own, other, a, b, mu, nu):
        means = [fv.logarithmic_mean(each) for each in (a, b, 1 - a - b)]
        pushes, shares = [mu[1] - mu[2], nu[1] - nu[2]], np.divide(means, sum(means))
        return means[own] * ((1 - shares[own]) * pushes[own] - shares[other] * pushes[other])

    return [
        shape.divergence(lambda *around, i=i: flux(i, 1 - i, *around), a, b, mu, nu) for i in (0, 1)
    ]


SYSTEMS = {
    "cross terms": (
        "(a^2 - 1)^2/4 + b^2 + a*b/2",
        {"couplings.a.b": {"gradient": 0.04, "mobility": 0.4}},
        coupled,
    ),
    "reaction": (
        "a^2/2 + b^4/4 + a*b/2",
        {
            "fields.a.source": "-900*(a*a - b)",
            "fields.b.source": "900*(a*a - b)",
            "fields.b.dynamics": "non-conserved",
        },
        reacting,
    ),
    "solvent": (
        TERNARY,
        {},
        lambda shape, t, a, b: list(map(shape.laplacian, ternary_mu(shape, a, b))),
    ),
    "mixture": (TERNARY, {"model.mobility": "mixture"}, mixing),
}


def two_fields(system, points=(11, 8), changes=None):
    formula, keys, _ = SYSTEMS[system]
    fields = {"fields": {name: {"initial": start(each)} for name, each in STARTS.items()}}
    keys = fields | LOCAL | keys | {"potential": {"type": "formula", "formula": formula}}
    return masked(list(points), keys | {"initial": None} | (changes or {}))


@pytest.mark.parametrize("system", SYSTEMS)
def test_several_fields_follow_numpy(system):
    follows(two_fields(system), lambda shape: lambda t, a, b: SYSTEMS[system][-1](shape, t, a, b))


@pytest.mark.parametrize("kernel", [LOCAL, {"kernel.walls": "cut"}], ids=["local", "cut"])
@pytest.mark.parametrize("mobility", ["1", "1 - u^2"])
def test_a_box_shaped_mask_is_a_box_with_walls(mobility, kernel):
    common = {"model.mobility": mobility, "time.tolerance": 1e-6, "time.end": 1} | kernel
    common |= {"initial": start("0.1 + 0.3*sin(3*x)*cos(2*y + x)"), "time.scheme": "bdf"}
    box = {"points": [15, 10], "size": [3, 2], "origin": 0, "boundary": "no-flux"}
    wider = {"points": [31, 24], "size": [6.2, 4.8], "origin": [-0.3, -0.5]}
    wider["mask"] = "0 < x < 3 and 0 < y < 2"
    walls = solve(small_case(2, common | {"domain": box, "solver.fluxes": "finite-volume"}))
    inside = solve(small_case(2, common | {"domain": wider}))[3:13, 2:17]
    assert np.ptp(walls) > 1
    np.testing.assert_allclose(inside, walls, 0, 2e-4)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"potential": {"type": "flory-huggins", "theta": 0.4, "theta_c": 1}},
        {"potential.type": "obstacle"},
        {"model.mobility": "1 - u^2"},
    ],
    ids=["quartic", "logarithm", "obstacle", "degenerate"],
)
def test_nothing_crosses_a_wall_of_one_cell(model, precision):
    """One half is supersaturated, and would give to the other if it could."""
    keys = {"domain": {"points": [49, 24], "size": [9.8, 4.8], "boundary": "no-flux"}}
    keys |= {"domain.mask": "abs(x) > 0.1", "time.end": 300, "time.tolerance": 1e-4}
    keys |= {"initial": start("where(x > 0, 0.1 + 0.1*sin(3*x + 2*y), -0.75)")}
    case = small_case(2, keys | LOCAL | model | {"solver.precision": precision})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        first = simulation.gather()
        energies = [simulation.energy() for _ in simulation.through(np.geomspace(0.01, 300, 20))]
        last = simulation.gather()
    round_off = 4 * float(np.finfo(precision).eps)
    assert np.isnan(last[:, 24]).all() and np.ptp(last[:, 25:]) > 1.8
    assert np.diff(energies).max() < max(1e-8, 10 * round_off) * abs(energies[0])
    for half in (np.s_[:, :24], np.s_[:, 25:]):
        assert last[half].mean() == pytest.approx(first[half].mean(), abs=round_off)


@pytest.mark.parametrize("amplitude", [1e-9, 1e-5])
def test_a_faint_wave_on_a_large_mean_grows_at_its_rate(amplitude):
    keys = {"domain.mask": "0 < x < 8", "domain.origin": -1.0625, "time.end": 20}
    case = line_case(f"0.4 + {amplitude}*cos(pi*x/8)", 80, 10, 0.5, keys)
    k2 = (2 / 0.125 * np.sin(np.pi / 8 * 0.125 / 2)) ** 2
    growth = np.exp(20 * k2 * (1 - 3 * 0.4**2 - 0.25 * k2))
    wave = np.cos(np.pi * case.grid.coordinates(0) / 8)
    first, last = (np.nansum(wave * (u - 0.4)) for u in (solve(case, 0), solve(case)))
    assert last / first == pytest.approx(growth, 2e-3)


@pytest.mark.parametrize(
    ("length", "size", "energy", "time"), [(1e-8, 1e4, 1e9, 1e-6), (1e5, 1e-6, 1e-12, 1e7)]
)
def test_the_units_make_no_difference(length, size, energy, time):
    def in_units(x, u, e, t):
        keys = {
            "domain": {
                "points": [24, 20],
                "size": [6 * x, 5 * x],
                "mask": f"hypot(x, y) < {2.4 * x}",
            }
        }
        keys |= {"potential": {"type": "formula", "formula": f"{e}*((u/{u})^2 - 1)^2/4"}}
        keys |= {"model": {"epsilon": 0.3 * x * e**0.5 / u, "mobility": (x * u) ** 2 / (e * t)}}
        keys |= {"initial": start(f"{u}*0.3*sin(2*x/{x} + y/{x})"), "walls.all.angle": 60}
        keys |= {"time": {"end": 3 * t, "step": 1e-3 * t, "tolerance": 1e-5}, "output": None}
        return solve(small_case(2, keys | LOCAL)) / u

    np.testing.assert_allclose(in_units(length, size, energy, time), in_units(1, 1, 1, 1), 0, 1e-3)


def in_rock(folder, comm, changes):
    """It has pores of one cell, pores that cross every rank, and planes of solid alone."""
    if comm.rank == 0:
        image = rock((12, 11, 13), 0.8, 0.4)
        image[:4] = 255
        np.save(folder / "rock.npy", image)
    comm.Barrier()
    keys = {"maps.rock.path": str(folder / "rock.npy"), "domain.mask": "rock < 128"}
    keys |= {"time.tolerance": 1e-3, "time.end": 0.1}
    return small_case([13, 11, 12], keys | changes)


HARD = {
    "angle": LOCAL | {"walls.grains.angle": 50, "model.epsilon": 0.2},
    "fixed steps": LOCAL | {"time.tolerance": None, "solver.precision": "float32"},
    "mixture": {
        "fields": {"a": {}, "b": {}},
        "initial": {"mean": 0.3, "amplitude": 0.1},
        "potential": {"type": "mixture", "chi": 3},
        "model.mobility": "mixture",
        "domain.boundary": ["periodic", "no-flux", "periodic"],
        "walls.in": {"where": "rock > 150", "field": "a", "flux": "0.1*(1 - a - b)"},
        "walls.out": {"where": "y > 1", "field": "b", "value": 0.1},
    },
}


@pytest.mark.mpi
@pytest.mark.parametrize(("layout", "model"), in_turn(HARD))
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_it_resumes_to_the_bit_on_any_ranks(model, layout, comm, shared):
    check_resumes_on_one_rank(in_rock(shared, comm, HARD[model] | layout), comm, shared)


@pytest.mark.mpi
@pytest.mark.parametrize("model", HARD)
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_the_engines_agree(model, comm, shared):
    found = []
    for engine in ("fused", "pfft"):
        with parnch.Simulation(
            in_rock(shared, comm, HARD[model] | {"parallel.engine": engine})
        ) as run:
            run.advance()
            found.append(comm.bcast(all_fields(run)))
    np.testing.assert_allclose(*found, 0, 1e-3)

"""Models with operators: the text of their formulas, worked out by Python with dense matrices.

It shares no code with parnch. The variational derivative comes from differences of the energy, by
a step along the imaginary axis. The grids have odd sizes, and so no Nyquist mode.
"""

import numpy as np

import dense
import parnch
from support import all_fields

KERNELS = {
    "w": "exp(-(x^2 + y^2 + z^2)/0.5)",
    "v": "(1 - 3*(x^2 + y^2 + z^2))*exp(-2*(x^2 + y^2 + z^2))",
}
FUNCTIONS = {
    name: getattr(np, name) for name in ["sin", "cos", "exp", "log", "tanh", "sqrt", "where", "pi"]
}
WELL = "(u^2 - 1)^2/4"


def written(points, model=(), potential=WELL, changes=(), boundary="periodic"):
    """A case with smooth starts, local gradients, and the `KERNELS` that its formulas may name."""
    axes = "xyz"[: len(points)]
    waves = [f"0.3*cos(2*pi*{x}/5 + {i + 1}) + 0.1*cos(4*pi*{x}/5)" for i, x in enumerate(axes)]
    squares = " + ".join(f"{x}^2" for x in axes)
    tables = {
        "domain": {"points": points, "size": 5, "boundary": boundary},
        "model": {"epsilon": 0.5} | dict(model),
        "kernel": {"type": "local"},
        "kernels": {
            name: {"formula": text.replace("x^2 + y^2 + z^2", squares)}
            for name, text in KERNELS.items()
        },
        "potential": {"type": "formula", "formula": potential},
        "initial": {"type": "formula", "formula": f"0.1 + ({' + '.join(waves)})/{len(axes)}"},
        "time": {"end": 0.5, "step": 1e-3, "tolerance": 1e-6},
    }
    return parnch.load_case(tables, dict(changes))


class DenseModel:
    """Each value is an array [point, trial], and a vector has the axis before those."""

    def __init__(self, case, others=()):
        self.case, grid = case, case.grid
        firsts, second = dense.derivatives(grid)
        places = [each[:, None] for each in dense.coordinates(grid)]

        def diff(f, x):
            return firsts[[x is each for each in places].index(True)] @ f

        self.names = FUNCTIONS | dict(zip("xyz", places, strict=False)) | dict(others)
        self.names |= {
            "grad": lambda f: np.array([d @ f for d in firsts]),
            "div": lambda v: -sum(d.T @ q for d, q in zip(firsts, v, strict=True)),
            "dot": lambda v, w: (v * w).sum(axis=0),
            "laplacian": lambda f: second @ f,
            "diff": diff,
            "mean": lambda f: f.mean(axis=0) + 0 * f,
            "convolve": lambda kernel, f: kernel @ f,
        }
        for name, kernel in case.kernels.items():
            self.names[name] = dense.convolution(
                grid,
                lambda *x, text=kernel.formula: self.value(
                    text, dict(zip("xyz", x, strict=False), r=np.sqrt(sum(q * q for q in x)))
                ),
            )

    def value(self, formula, variables):
        text = str(getattr(formula, "text", formula or 0)).lower().replace("^", "**")
        return eval(text, self.names | variables)

    def energy(self, fields, t):
        """For each trial."""
        density = self.value(self.case.potential.formula, self.variables(fields, t))
        for u, field in zip(fields, self.case.each_field, strict=True):
            density = density - field.model.epsilon**2 * u * self.names["laplacian"](u) / 2
        return self.case.grid.cell_volume * density.sum(axis=0)

    def variables(self, fields, t, own=None):
        named = dict(zip(self.case.names, fields, strict=True), t=t)
        return named if own is None else {"u": fields[own]} | named

    def chemical_potentials(self, fields, t):
        found, count = [], fields.shape[1]
        for i, field in enumerate(self.case.each_field):
            trials = np.repeat(fields, count, axis=2).astype(complex)
            trials[i] += 1e-30j * np.eye(count)
            slope = self.energy(trials, t).imag[:, None] / (1e-30 * self.case.grid.cell_volume)
            found.append(slope + self.value(field.model.activity, self.variables(fields, t, i)))
        return found

    def transport(self, model, mu, given):
        """The rate at which μ moves a field."""
        m = self.value(model.mobility, given) + 0 * mu
        if model.dynamics == "conserved":
            return self.names["div"](m * self.names["grad"](mu))
        is_fixed = model.dynamics == "fixed-mean"
        return -m * (mu - ((m * mu).sum() / (m.sum() or 1) if is_fixed else 0))

    def rate(self, t, flat):
        fields, rates = flat.reshape(len(self.case.names), -1, 1), []
        mu = self.chemical_potentials(fields, t)
        for i, field in enumerate(self.case.each_field):
            given = self.variables(fields, t, i)
            source = str(getattr(field.model.source, "text", 0))
            for name, each in zip(self.case.names, mu, strict=True):
                source, given[f"of_{name}"] = source.replace(f"mu({name})", f"of_{name}"), each
            moved = self.transport(field.model, mu[i], given)
            rates.append(moved + self.value(source, given | {"mu": mu[i]}))
        return np.ravel(rates)


def error_of(case, comm, breaks=(), others=(), model=DenseModel):
    """At the end, as a share of how far the fields have moved."""
    with parnch.Simulation(case, comm) as simulation:
        start, end = (
            comm.bcast(all_fields(simulation)) for _ in simulation.through([0, case.time.end])
        )
    rate, times = model(case, others).rate, [0, case.time.end]
    exact = comm.bcast(
        dense.trajectory(rate, start, times, breaks, 1e-8)[-1] if not comm.rank else None
    )
    return np.abs(end.ravel() - exact).max() / np.abs(exact - start.ravel()).max()

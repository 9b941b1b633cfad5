"""Cases with a flow, and their model for the dense solver."""

import numpy as np
from written_models import DenseModel

import parnch


def liquid(size, start, flow, changes=(), boundary="no-flux", spacing=2 / 3):
    """The local equation with ε = 1, whose start is a formula."""
    domain = {"points": [round(each / spacing) for each in size], "size": size}
    tables = {
        "domain": domain | {"boundary": boundary},
        "model": {"epsilon": 1, "mobility": 0.1},
        "kernel": {"type": "local"},
        "initial": {"type": "formula", "formula": start},
        "time": {"end": 100, "step": 0.01, "tolerance": 1e-4},
    }
    return parnch.load_case(tables | ({"flow": flow} if flow else {}), dict(changes))


class DenseFlow(DenseModel):
    """It solves Stokes' equation with NumPy's FFT, in the box together with its mirror images."""

    def carried(self):
        """Whether each field is."""
        return [self.case.each_field[i].model.mobility != 0 for i in range(len(self.case.names))]

    def vector(self, formulas, fields, t):
        """As [axis, point, 1]."""
        given = self.variables(fields, t)
        formulas = formulas or [0] * self.case.grid.dimension
        return np.array([self.value(each, given) + 0 * fields[0] for each in formulas])

    def force(self, fields, t):
        triples = zip(self.chemical_potentials(fields, t), fields, self.carried(), strict=True)
        capillary = sum(mu * self.names["grad"](u) for mu, u, is_carried in triples if is_carried)
        return capillary + self.vector(self.case.flow.force, fields, t)

    def driven_velocity(self, force):
        grid, flow = self.case.grid, self.case.flow
        modes = []
        for axis, f in enumerate(force.reshape(-1, *grid.shape)):
            f = f.T
            for wall in np.flatnonzero(grid.walls):
                f = np.concatenate([f, (-1 if wall == axis else 1) * np.flip(f, wall)], wall)
            modes.append(np.fft.fftn(f))
        counts = modes[0].shape
        cycles = np.array(np.meshgrid(*map(np.fft.fftfreq, counts), indexing="ij"))
        k = (2 * np.pi * cycles.T / grid.spacing).T
        k2 = (k * k).sum(axis=0)
        resistance = flow.viscosity * k2 + flow.friction
        is_kept = (np.abs(cycles) < 0.5).all(axis=0) & (resistance > 0)
        modes = modes - k * (k * modes).sum(axis=0) / np.where(k2 > 0, k2, 1)
        modes = is_kept * modes / np.where(is_kept, resistance, 1)
        box = tuple(map(slice, grid.points))
        return np.array([np.fft.ifftn(each).real[box].T.reshape(-1, 1) for each in modes])

    def velocity(self, fields, t):
        imposed = self.vector(self.case.flow.velocity, fields, t)
        return self.driven_velocity(self.force(fields, t)) + imposed

    def rate(self, t, flat):
        if not self.case.flow:
            return super().rate(t, flat)
        fields = flat.reshape(len(self.case.names), -1, 1)
        v = self.velocity(fields, t)
        advections = np.array([(v * self.names["grad"](u)).sum(axis=0) for u in fields])
        advections -= advections.mean(axis=1, keepdims=True)
        return super().rate(t, flat) - (advections.T * self.carried()).T.ravel()

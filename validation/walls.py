"""The picture of the two meanings of a kernel at a wall.

python validation/walls.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np

import parnch
from parnch.analysis.figures.canvas import panels, save

DELTA = 0.13
SETUP = {
    "domain": {"points": [192, 48], "size": [2, 0.5], "origin": [-1, 0], "boundary": "no-flux"},
    "model.epsilon": 0.1,
    "kernel.delta": DELTA,
    "initial": {"type": "formula", "formula": "tanh(x/0.1)"},
    "time": {"end": 2, "step": 1e-4, "tolerance": 1e-4},
}


def main(path: Path) -> None:
    figure, (weights, profiles) = panels(2, (3.9, 3.0))
    y, point = np.linspace(0, 0.5, 200), 0.04
    direct, image = (np.exp(-(((y - each) / DELTA) ** 2)) for each in (point, -point))
    weights.plot(y, direct + image, label="mirror")
    weights.plot(y, direct, label="cut")
    weights.plot(point, 0, "k^", clip_on=False, label="the point")
    weights.set(
        xlabel="distance from the wall", ylabel="weight of a neighbour", xlim=(0, 0.5), ylim=(0, 2)
    )
    for walls, colour in (("mirror", "C0"), ("cut", "C1")):
        case = parnch.load_case("coarsening-2d", SETUP | {"kernel.walls": walls})
        with parnch.Simulation(case) as simulation:
            simulation.advance()
            x, u = simulation.coordinates[0], simulation.local_field()[1]
        profiles.plot(x, u[0], color=colour, label=f"{walls}, at the wall")
    profiles.plot(x, u[24], "k:", label="cut, far from it")
    profiles.set(xlabel="$x$, along the wall", ylabel="$u$ across an interface", xlim=(-0.4, 0.4))
    for axes in (weights, profiles):
        axes.legend(frameon=False, fontsize=8)
    save(figure, path, dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "docs/figures/walls.png"))

"""The README's picture of the range of models, from the runs of models.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import parnch

TITLES = {
    "nucleation": "Thermal noise",
    "ternary": "Mixtures",
    "elastic-precipitates": "Elasticity",
    "round-cell": "Shapes and wetting",
    "hele-shaw": "Flow",
    "phase-field-crystal": "Your own equation",
}
PHASE_COLOURS = np.array([[0.0, 0.45, 0.7], [0.9, 0.62, 0.0], [0.0, 0.62, 0.45]])


def overview(out: Path) -> Figure:
    figure = Figure((10.2, 2.2), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(TITLES)), TITLES.items(), strict=True):
        run = parnch.open_run(out / name)
        first, *others = (
            run.snapshot(run.times[-2 if name == "ternary" else -1], field=each)
            for each in run.case.names
        )
        if name == "ternary":
            fractions = np.dstack([first, *others, 1 - first - sum(others)])
            axes.imshow((fractions @ PHASE_COLOURS).clip(0, 1), origin="lower")
        else:
            axes.imshow(first, origin="lower", cmap="RdBu_r")
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.75")  # A solid is grey.
    return figure

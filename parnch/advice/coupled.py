"""The checks that differ for coupled fields, where each curvature is a matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parnch.advice.adviser import Adviser
from parnch.advice.growth import slow_growth, starts_faint
from parnch.advice.resolution import kernel_warnings
from parnch.case.refusals import no_solvent
from parnch.errors import InputError
from parnch.expressions.matrices import least_eigenvalue
from parnch.expressions.quantities import KernelSymbol
from parnch.expressions.tree import Numbers
from parnch.physics.bulk import EDGE
from parnch.physics.kernels import Operator
from parnch.stepping.control import Control
from parnch.stepping.lag import LagMonitor
from parnch.stepping.semilinear import Ranges
from parnch.stepping.solution import Solution, overall, ranges_of

_MOST_LACK = 0.01  # A solvent that lacks more than this share of the whole is refused, not mended.
_MODES = 200  # Of each chunk of modes, so many stand for all.
_LOCAL = 1e12  # This stands for J∗1 of a kernel that has none, in units of 1/spacing².


class CoupledAdviser(Adviser):
    """For a case that `is_coupled`."""

    def describe(self, operators: list[Operator]) -> str:
        case = self._case
        kinds = list(dict.fromkeys(kernel.type for kernel in case.coupled.gradients))
        text = f"{' and '.join(kinds)} kernel{'s' * (len(operators) > 1)}"
        return (
            f"{len(case.names)} fields ({', '.join(case.names)}), {text}"
            if case.fields[1:]
            else text
        )

    def check_resolution(self, operators: list[Operator]) -> None:
        """A wave with the symbol K cannot grow if F'' + K is positive in every typical state."""
        model, spacing = self._case.coupled, max(self._case.grid.spacing)
        for kernel, operator in zip(model.gradients, operators, strict=True):
            for message in kernel_warnings(kernel, operator, spacing):
                self._warn(message)
        if any(each.stiffness is None for each in operators):
            return
        masses = [
            (each.stiffness or 0) * _LOCAL / spacing**2 if each.mass is None else each.mass
            for each in operators
        ]
        if self._is_unstable(masses):
            self._warn(
                "F'' plus the kernels' J*1 is not positive, so the equations are not diffusive and "
                "interfaces sharpen to jumps on the grid. Raise epsilon for the fields that "
                "separate, or narrow their kernels."
            )
            return
        # An interface has the half-width √2/k, where k is that of the shortest growing wave.
        width = spacing
        while (
            self._is_unstable([2 * (each.stiffness or 0) / width**2 for each in operators])
            and width > spacing / 1e3
        ):
            width /= 1.1
        if width < spacing:
            self._warn(
                f"the grid does not resolve the interfaces: their half-width is about {width:.2g} "
                f"and the spacing is {spacing:.3g}. Raise domain.points or epsilon."
            )

    def check_overshoot(self, stepper: Solution) -> None:
        """Fractions that leave their solvent no room are refused. Collective."""
        names, shared = (
            self._case.names,
            [each for each in self._case.coupled.simplices if each.is_shared],
        )
        ranges = stepper.overshoot or overall(
            ranges_of(stepper.summary.tolist()), stepper.layout.comm
        )
        for simplex, (lowest, highest) in zip(shared, ranges[len(names) :], strict=True):
            if lowest < -_MOST_LACK * simplex.total or lowest < 0 >= highest + lowest:
                fault = f"add up to as much as {simplex.total - lowest:.6g}"
                raise InputError(
                    no_solvent([names[i] for i in simplex.fields], fault, simplex.total)
                )
        super().check_overshoot(stepper)

    def check_start(
        self, control: Control, lag: LagMonitor | None, ranges: Ranges, means: Sequence[float]
    ) -> None:
        case, stepper = self._case, control.stepper
        self._check_faintness(control, ranges, case.coupled.rounding_levels.tolist())
        if not (lag and starts_faint(case, ranges, case.coupled.wells.tolist())):
            return
        if slow := slow_growth(case, *self._fastest_mode(stepper, means)):
            self._warn(slow)
            lag.stop()

    @cached_property
    def _exact_within(self) -> Ranges:
        """A field that is absent stays within round-off of its bound, which is no fault."""
        model = self._case.coupled
        slack = EDGE * np.array(
            [*model.sizes, *(high for _, high in model.bounds[len(model.sizes) :])]
        )
        return [
            (low - each, high + each)
            for (low, high), each in zip(model.bounds, slack.tolist(), strict=True)
        ]

    def _is_unstable(self, symbols: Sequence[float]) -> bool:
        model = self._case.coupled
        total = np.sum(
            [value * each for value, each in zip(symbols, model.gradients.values(), strict=True)],
            axis=0,
        )
        scales = np.diagonal(model.metric) + np.abs(np.diagonal(total))
        return bool(
            least_eigenvalue(
                self._curvatures(model.states, with_activity=False) + total, scales
            ).min()
            < -1e-9
        )

    def _curvatures(self, states: Numbers, *, with_activity: bool) -> Numbers:
        """[state, row, column], with the logarithms."""
        model, landscape = self._case.coupled, self._case.coupled.landscape
        smooth = np.nan_to_num(
            landscape.matrices(model.jacobian if with_activity else landscape.hessian, states)
        )
        entropic = landscape.entropic_curvatures(states, model.fractions)
        return np.asarray(smooth + np.tile(entropic, (len(smooth) // len(entropic), 1, 1)))

    def _fastest_mode(self, stepper: Solution, means: Sequence[float]) -> tuple[float, float]:
        """Its rate of growth about uniform fields, and the L that it has in the scheme."""
        model, modes, form = self._case.coupled, stepper.modes, stepper.equation.form
        state = model.landscape.inside(np.array(means)[:, None], 1e-9)
        curvature = self._curvatures(state, with_activity=True)[0]
        mobility = np.nan_to_num(model.landscape.matrices(model.mobility.guarded, state)[0])
        stabiliser = (
            form.basis.inverse.T
            @ np.diag([each.kappa for each in stepper.splits])
            @ form.basis.inverse
        )
        best = 0.0, 0.0
        for tiles in modes.chunks():
            k2 = modes.k2(tiles)
            some = np.argsort(k2, axis=None)[np.geomspace(1, k2.size, _MODES).astype(int) - 1]
            kernels = np.sum(
                [
                    np.multiply.outer(
                        np.broadcast_to(
                            modes.values(stepper.equation.tables[KernelSymbol(number=n)], tiles),
                            k2.shape,
                        ).flat[some],
                        matrix,
                    )
                    for n, matrix in enumerate(model.gradients.values())
                ],
                axis=0,
            )
            flows = np.array([part.flow_at(k2.flat[some]) for part in form.parts]).T[:, :, None]
            rates, shapes = np.linalg.eig(-flows * mobility @ (kernels + curvature))
            i, j = np.unravel_index(rates.real.argmax(), rates.shape)
            linear = (
                np.linalg.pinv(shapes[i])
                @ (flows[i] * model.mobility.linear @ (kernels[i] + stabiliser))
                @ shapes[i]
            )
            best = max(best, (float(rates[i, j].real), max(float(linear[j, j].real), 0.0)))
        return stepper.layout.comm.allreduce(best, max)

"""The fast engine in 2D and 3D: FFTs and pointwise work fused in tiles that stay in cache.

A transform has one stage for each axis. The y stage stands between two transposes:

    x stage  <- inner transpose ->  y stage  <- outer transpose ->  z stage

In 2D there is no z stage. In 3D slabs the inner transpose is within one plane of one rank, so the
plane goes from y to x and back while it is in cache, and a step passes over memory only twice.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cache, partial

import numpy as np

from parnch.engines.engine import ONE, Engine, Field, Visit
from parnch.engines.fused.columns import LastStage, middle_stage
from parnch.engines.fused.exchange import Exchange
from parnch.engines.fused.rows import RowStage
from parnch.engines.fused.transpose import Transpose
from parnch.engines.fused.workspace import Transposes, Workspace
from parnch.engines.timer import UNTIMED, Phase, Timer
from parnch.grid.box import Box, extent
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.planning.plan import Parity

Sweep = Callable[[int, int], None]
"""Does some units of a pass's work, given the number of the first and their count."""
Pass = Callable[[], None]
"""Does all of a pass, and hands its results over to the next. Collective."""


class Route(Enum):
    """From the stage that ends a pass to the stage that begins the next."""

    Z_TO_Y = auto()
    Y_TO_X = auto()
    X_TO_Y = auto()
    Y_TO_Z = auto()


class FusedEngine(Engine):
    """`group_size` limits how many ranks share one work array."""

    def __init__(
        self, layout: Layout, slots: int = 1, timer: Timer = UNTIMED, group_size: int | None = None
    ) -> None:
        super().__init__(layout, slots, timer)
        planes, rows, _ = layout.real_extent_3d
        three_d, pencil = layout.grid.dimension == 3, layout.decomposition.kind == "pencil"
        block, tiles = 2 * layout.lanes, layout.tiles_in_plane

        def transposes(group: int) -> Transposes:
            shapes = (planes, layout.mode_planes, tiles), (planes, rows, tiles)
            return (
                Transpose(layout.z_comm, group, shapes[0]) if three_d else None,
                Transpose(layout.y_comm, group, shapes[1]) if pencil or not three_d else None,
            )

        self._workspace = workspace = Workspace(layout.comm, slots, group_size, transposes)
        self.why_not_shared = workspace.why_not_shared
        self._synchronise = timer.timed(Phase.WAITING, workspace.synchronise)
        (outer, inner), work = workspace.transposes, workspace.array.view(layout.dtype)

        # These are the y stage's rows on the side of z, and on the side of x. They may be the same.
        sides = [block * np.hstack([s.rows() for s in t.line]) for t in (outer, inner) if t]
        y_modes, y_values = sides[0], sides[-1]
        x_rows = block * np.array([s.rows() for s in inner.cross]) if inner else y_values
        pieces = np.array(layout.y_comm.allgather(layout.columns))
        self._x_stage = RowStage(layout, self.points, work, x_rows.reshape(len(pieces), -1), pieces)
        last_rows = block * np.vstack([s.rows() for s in outer.cross]).T if outer else y_values
        self._last_stage = LastStage(layout, work, last_rows)

        @cache
        def y_stage(slot: int, sign: int, odd: bool) -> Sweep:
            ends = (y_values, y_modes) if sign < 0 else (y_modes, y_values)
            return timer.timed(Phase.FFT, middle_stage(layout, work[slot], *ends, sign, odd))

        self._y_stage, self._has_whole_planes, self._has_y_pass = y_stage, inner is None, pencil
        exchange = partial(Exchange, work, timer=timer)
        self._exchanges: dict[Route, Exchange] = {}
        if outer:
            self._exchanges[Route.Z_TO_Y] = exchange(outer, to_cross=False, axis=1)
            self._exchanges[Route.Y_TO_Z] = exchange(outer, to_cross=True, axis=0)
        if inner:
            self._exchanges[Route.Y_TO_X] = exchange(inner, to_cross=True, axis=0 if three_d else 2)
            self._exchanges[Route.X_TO_Y] = exchange(
                inner, to_cross=False, axis=0 if three_d else 1
            )
        self._sweeps: dict[Visit, Sweep] = {}
        self._passes: dict[Visit, list[Pass]] = {}  # Each visit is prepared once.
        self._others_may_read = False  # It holds after a pass that did not end by synchronising.
        self._copy_out = self._copier(outwards=True, parts=1)
        self._copy_in = self._copier(outwards=False, parts=1)

    def visit_modes(self, visit: Visit) -> None:
        if visit not in self._passes:
            self._passes[visit] = [self._last_pass(visit)]
        self._passes[visit][0]()

    def visit_points(self, visit: Visit) -> None:
        if visit not in self._passes:
            x_pass = self._x_pass(self._x_sweep(visit), visit.sends)
            self._passes[visit] = [
                *self._y_pass(visit.takes, +1),
                x_pass,
                *self._y_pass(visit.sends, -1),
            ]
        for run in self._passes[visit]:
            run()

    def forward(self, field: Field) -> None:
        self._wait_for_readers()
        chunk, sweep = self.points.new_chunk(), self._x_sweep(self._copy_in)
        for groups, tiles, box in self.points.chunks():
            self.points.to_tiles(np.broadcast_to(field(box), extent(box)), tiles, chunk)
            self._copy_in.work.set(array=chunk, start=int(tiles.start))
            sweep(groups.start, len(groups))
        self._copy_in.work.set(array=0)
        self._synchronise()
        for run in (self._x_pass(lambda first, count: None, ONE), *self._y_pass(ONE, -1)):
            run()

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        for run in self._y_pass(ONE, +1):
            run()
        self._others_may_read = True
        chunk, sweep = self.points.new_chunk(), self._x_sweep(self._copy_out)
        for groups, tiles, box in self.points.chunks():
            self._copy_out.work.set(array=chunk, start=int(tiles.start))
            sweep(groups.start, len(groups))
            yield box, self.points.from_tiles(chunk, tiles, box)
        self._copy_out.work.set(array=0)

    def close(self) -> None:
        for exchange in self._exchanges.values():
            exchange.close()
        self._workspace.close()
        self._sweeps.clear()
        self._passes.clear()

    def _last_pass(self, visit: Visit) -> Pass:
        """The pass along the last axis, which holds the work on the modes."""
        layout, last = self.layout, self.layout.grid.dimension - 1
        takes, sends = ([each == last for each in group] for group in (visit.takes, visit.sends))
        stage = self._last_stage.around(
            self.timer.pointwise(visit.work), takes, sends, visit.streams
        )
        route, reach = (Route.Z_TO_Y, 1 / layout.tiles_in_plane) if last == 2 else (Route.Y_TO_X, 1)
        sweep = self.timer.timed(Phase.FFT, stage)
        return self._pass(sweep, layout.tile_count, reach, route, len(visit.sends))

    def _x_pass(self, sweep: Sweep, sends: tuple[Parity, ...]) -> Pass:
        """The pass that holds the x stage, and the work on the points."""
        route = Route.Y_TO_Z if self._has_whole_planes else Route.X_TO_Y
        return self._pass(sweep, self.points.groups, self.points.layers, route, len(sends))

    def _y_pass(self, group: tuple[Parity, ...], sign: int) -> list[Pass]:
        """Only with pencils is the y stage a pass of its own."""
        if not (self._has_y_pass and group):
            return []
        route, planes = Route.Y_TO_X if sign > 0 else Route.Y_TO_Z, self.layout.real_extent_3d[0]
        return [self._pass(self._y_sweep(group, sign), planes, 1, route, len(group))]

    def _y_sweep(self, group: tuple[Parity, ...], sign: int) -> Sweep:
        """The y stage of each quantity of a group. Its units are planes."""
        stages = [self._y_stage(slot, sign, parity == 1) for slot, parity in enumerate(group)]
        tiles = self.layout.tiles_in_plane

        def sweep(first: int, count: int) -> None:
            for stage in stages:
                stage(first * tiles, count * tiles)

        return sweep

    def _x_sweep(self, visit: Visit) -> Sweep:
        """The x stage, and in 3D slabs the y stage around it. Its units are groups of `points`."""
        if visit in self._sweeps:
            return self._sweeps[visit]
        # The factor i of the Fourier basis commutes with everything, so the rows apply it.
        odd_axes = (0,) if self.layout.grid.has_walls else (0, 1, 2)
        takes, sends = (
            [each in odd_axes for each in group] for group in (visit.takes, visit.sends)
        )
        stage = self._x_stage.around(self.timer.pointwise(visit.work), takes, sends)
        x_stage, tiles = self.timer.timed(Phase.FFT, stage), self.points.first_tiles.tolist()
        before, after = (
            self._y_sweep(group, sign) if self._has_whole_planes else None
            for group, sign in ((visit.takes, +1), (visit.sends, -1))
        )
        layers, planes = self.points.layers, self.layout.real_extent_3d[0]

        def sweep(first: int, count: int) -> None:
            for group in range(first, first + count):
                span = group * layers, min(layers, planes - group * layers)
                if before:
                    before(*span)
                x_stage(tiles[group], tiles[group + 1] - tiles[group])
                if after:
                    after(*span)

        return self._sweeps.setdefault(visit, sweep)

    def _pass(self, sweep: Sweep, units: int, reach: float, route: Route, quantities: int) -> Pass:
        """A sweep through all its units, after which so many quantities take a route."""
        work = self._exchanges[route].overlapped(sweep, units, reach, quantities)

        def read() -> None:
            work()
            self._others_may_read = True

        def write() -> None:
            self._wait_for_readers()
            work()
            self._synchronise()

        return write if quantities else read

    def _wait_for_readers(self) -> None:
        if self._others_may_read:
            self._synchronise()
        self._others_may_read = False

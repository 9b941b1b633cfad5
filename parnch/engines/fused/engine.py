"""The fast engine in 2D and 3D: FFTs and pointwise work fused in tiles that stay in cache.

A transform has one stage for each axis. The y stage stands between two transposes:

    x stage  <- inner transpose ->  y stage  <- outer transpose ->  z stage

In 2D there is no z stage. In 3D slabs the inner transpose is within one plane of one rank, so the
plane goes from y to x and back while it is in cache, and a step passes over memory only twice.

A group of quantities goes through each stage together, and each has a slot of the work array.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from parnch.engines.engine import ONE, Engine, Field, Visit
from parnch.engines.fused.columns import LastStage
from parnch.engines.fused.exchange import Exchange
from parnch.engines.fused.planes import PlaneStages, Sweep
from parnch.engines.fused.transpose import Cut, Transpose
from parnch.engines.fused.workspace import Transposes, Workspace
from parnch.engines.timer import UNTIMED, Phase, Timer
from parnch.grid.box import Box, extent
from parnch.grid.layout import Layout
from parnch.parameters import Indices, Reals
from parnch.planning.plan import Parity, at_points

Call = Callable[[], None]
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
            size = block * layout.dtype.itemsize
            outer = (planes, layout.mode_planes, tiles), Cut.PLANES_AND_ROWS, size
            inner = (planes, rows, tiles), Cut.PLANES if three_d else Cut.COLUMNS_AND_ROWS, size
            return (
                Transpose(layout.z_comm, group, *outer) if three_d else None,
                Transpose(layout.y_comm, group, *inner) if pencil or not three_d else None,
            )

        self._workspace = workspace = Workspace(layout, slots, group_size, transposes)
        self.why_not_shared = workspace.why_not_shared
        self._synchronise = timer.timed(Phase.WAITING, workspace.synchronise)
        (outer, inner), work = workspace.transposes, workspace.array.view(layout.dtype)

        # These are the y stage's rows on the side of z, and on the side of x. They may be the same.
        sides = [block * np.hstack([s.rows() for s in t.line]) for t in (outer, inner) if t]
        y_modes, y_values = sides[0], sides[-1]
        x_rows = block * np.vstack([s.rows() for s in inner.cross]) if inner else y_values
        pieces = _pieces(layout, None if three_d else inner)
        self._planes = PlaneStages(
            layout,
            self.points,
            timer,
            work,
            (y_modes, y_values),
            x_rows.reshape(len(pieces), -1),
            pieces,
        )
        last_rows = block * np.vstack([s.rows() for s in outer.cross]).T if outer else y_values
        self._tiles_in_row = inner.line[0].shape[2] if inner else tiles
        self._last_stage = LastStage(layout, work, last_rows, self._tiles_in_row)

        self._has_whole_planes, self._has_y_pass = inner is None, pencil
        exchange = partial(Exchange, work.reshape(slots, -1, block), timer=timer)
        self._exchanges: dict[Route, Exchange] = {}
        if outer:
            self._exchanges[Route.Z_TO_Y] = exchange(outer, to_cross=False, axis=1)
            self._exchanges[Route.Y_TO_Z] = exchange(outer, to_cross=True, axis=0)
        if inner:
            self._exchanges[Route.Y_TO_X] = exchange(inner, to_cross=True, axis=0)
            self._exchanges[Route.X_TO_Y] = exchange(
                inner, to_cross=False, axis=0 if three_d else 1
            )
        self._others_may_read = False  # It holds after a pass that did not end by synchronising.
        self._copy_out = self._copier(outwards=True, parts=1)
        self._copy_in = self._copier(outwards=False, parts=1)

    def forward(self, field: Field) -> None:
        self._wait_for_readers()
        chunk, sweep = self.points.new_chunk(), self._sweep_in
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
        chunk, sweep = self.points.new_chunk(), self._sweep_out
        for groups, tiles, box in self.points.chunks():
            self._copy_out.work.set(array=chunk, start=int(tiles.start))
            sweep(groups.start, len(groups))
            yield box, self.points.from_tiles(chunk, tiles, box)
        self._copy_out.work.set(array=0)

    def close(self) -> None:
        super().close()
        for exchange in self._exchanges.values():
            exchange.close()
        self._workspace.close()

    @cached_property
    def _sweep_in(self) -> Sweep:
        return self._planes.x_sweep(self._copy_in)

    @cached_property
    def _sweep_out(self) -> Sweep:
        return self._planes.x_sweep(self._copy_out)

    def _calls_at_modes(self, visit: Visit) -> Iterator[Call]:
        layout, last = self.layout, self.layout.grid.dimension - 1
        stages = []
        for slot, part in enumerate(visit.apart or [visit]):
            takes, sends = ([each == last for each in group] for group in (part.takes, part.sends))
            stage = self._last_stage.around(
                self.timer.pointwise(part.work), takes, sends, part.stream, slot
            )
            stages.append(self.timer.timed(Phase.FFT, stage))
        route, reach = Route.Z_TO_Y if last == 2 else Route.Y_TO_X, 1 / self._tiles_in_row
        sweep = partial(_in_turn, stages) if stages[1:] else stages[0]
        yield self._pass(sweep, layout.tile_count, reach, route, len(visit.sends))

    def _calls_at_points(self, visit: Visit) -> Iterator[Call]:
        yield from self._y_pass(visit.takes, +1)
        yield self._x_pass(self._planes.x_sweep(visit), visit.sends)
        yield from self._y_pass(visit.sends, -1)

    def _x_pass(self, sweep: Sweep, sends: tuple[Parity, ...]) -> Call:
        """The pass that holds the x stage, and the work on the points."""
        route, group = Route.X_TO_Y, at_points(sends)
        if self._has_whole_planes:
            route, group = Route.Y_TO_Z, sends
        return self._pass(sweep, self.points.groups, self.points.layers, route, len(group))

    def _y_pass(self, group: tuple[Parity, ...], sign: int) -> list[Call]:
        """Only with pencils is the y stage a pass of its own."""
        if not (self._has_y_pass and group):
            return []
        route, sent = (Route.Y_TO_X, at_points(group)) if sign > 0 else (Route.Y_TO_Z, group)
        sweep, planes = self._planes.y_sweep(group, sign), self.layout.real_extent_3d[0]
        return [self._pass(sweep, planes, 1, route, len(sent))]

    def _pass(self, sweep: Sweep, units: int, reach: float, route: Route, quantities: int) -> Call:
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


def _pieces(layout: Layout, folded: Transpose | None) -> Indices:
    """The number of modes in each piece of a row: one from each rank, or each of its planes."""
    columns = layout.y_comm.allgather(layout.columns)
    widths = [layout.lanes * each.shape[2] for each in folded.cross] if folded else columns
    return np.array(
        [
            min(width, count - start)
            for count, width in zip(columns, widths, strict=True)
            for start in range(0, count, width)
        ]
    )


def _in_turn(sweeps: Sequence[Sweep], first: int, count: int) -> None:
    for sweep in sweeps:
        sweep(first, count)

"""The fast engine in 2D and 3D: FFTs and pointwise work fused in tiles that stay in cache.

A transform has one stage for each axis. The y stage stands between two transposes:

    x stage  <- inner transpose ->  y stage  <- outer transpose ->  z stage

In 2D there is no z stage. In 3D slabs the inner transpose is within one plane of one rank, so the
plane goes from y to x and back while it is in cache, and a step passes over memory only twice.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from parnch.engines.engine import Engine, Field, Visit, Watch, unwatched
from parnch.engines.fused.columns import LastStage, middle_stage
from parnch.engines.fused.exchange import Exchange
from parnch.engines.fused.rows import RowStage
from parnch.engines.fused.transpose import Transpose
from parnch.engines.fused.workspace import Transposes, Workspace
from parnch.grid.box import Box, extent
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.vector import Routine

Pass = Callable[[int, int], None]
"""Does some units of work, from the first."""


class FusedEngine(Engine):
    def __init__(
        self, layout: Layout, watch: Watch = unwatched, group_size: int | None = None
    ) -> None:
        super().__init__(layout, watch)
        planes, rows, _ = layout.real_extent_3d
        three_d, pencil = layout.grid.dimension == 3, layout.decomposition.kind == "pencil"
        block, tiles = 2 * layout.lanes, layout.tiles_in_sheet

        def plan(group: int) -> Transposes:
            shapes = (planes, layout.sheets, tiles), (planes, rows, tiles)
            return (
                Transpose(layout.z_comm, group, shapes[0]) if three_d else None,
                Transpose(layout.y_comm, group, shapes[1]) if pencil or not three_d else None,
            )

        self._space = space = Workspace(layout.comm, group_size, plan)
        self.doubts, self._synchronise = space.doubts, watch("waiting", space.synchronise)
        (outer, inner), work = space.transposes, space.array.view(layout.dtype)

        # The y stage's rows on the side of z, and on the side of x. They may be the same.
        sides = [block * np.hstack([s.rows() for s in t.line]) for t in (outer, inner) if t]
        y_modes, y_values = sides[0], sides[-1]
        x_rows = block * np.array([s.rows() for s in inner.cross]) if inner else y_values
        pieces = np.array(layout.y_comm.allgather(layout.columns))
        self._x_stage = RowStage(layout, self.points, work, x_rows.reshape(len(pieces), -1), pieces)
        sheets = block * np.vstack([s.rows() for s in outer.cross]).T if outer else y_values
        self._last_stage = LastStage(layout, work, sheets)

        @cache
        def y_stage(sign: int, odd: bool) -> Pass:
            ends = (y_values, y_modes) if sign < 0 else (y_modes, y_values)
            stage = watch("fft", middle_stage(layout, work, *ends, sign, odd))
            return lambda plane, count: stage(plane * tiles, count * tiles)

        self._y_stage, self._whole_planes = y_stage, inner is None
        exchange = partial(Exchange, work, watch=watch)
        # After each stage that ends a pass, named by the stage that it leads to.
        self._exchanges: dict[str, Exchange] = {}
        if outer:
            self._exchanges["y from z"] = exchange(outer, to_cross=False, axis=1)
            self._exchanges["z from y"] = exchange(outer, to_cross=True, axis=0)
        if inner:
            self._exchanges["x from y"] = exchange(inner, to_cross=True, axis=0 if three_d else 2)
            self._exchanges["y from x"] = exchange(inner, to_cross=False, axis=0 if three_d else 1)
        self._passes: dict[tuple, Pass] = {}
        self._odd: int | None = None
        self._unsettled = False  # whether other ranks may still be reading the work array
        self._taker = self.copier(outwards=True, parts=1)
        self._giver = self.copier(outwards=False, parts=1)

    def visit_modes(self, visit: Visit) -> None:
        layout, last = self.layout, self.layout.grid.dimension - 1
        if (key := (visit, self._odd == last and visit.takes)) not in self._passes:
            work = self.watch("pointwise", visit.work)
            stage = self._last_stage.around(visit, work, key[1], visit.odd == last)
            self._passes[key] = self.watch("fft", stage)
        if not visit.sends:
            self._passes[key](0, layout.tile_count)
            self._unsettled = True
            return
        self._settle()
        self._odd = visit.odd
        route, reach = ("y from z", 1 / layout.tiles_in_sheet) if last == 2 else ("x from y", 1)
        self._run(route, self._passes[key], layout.tile_count, reach)

    def visit_points(self, work: Routine) -> None:
        self._descend()
        self._ascend(self._groups(work, inward=True, outward=True))

    def forward(self, field: Field) -> None:
        self._settle()
        self._odd, chunk = None, self.points.new_chunk()
        stage = self._groups(self._giver, inward=False, outward=True)
        for groups, tiles, box in self.points.chunks():
            self.points.to_tiles(np.broadcast_to(field(box), extent(box)), tiles, chunk)
            self._giver.set(array=chunk, start=int(tiles.start))
            stage(groups.start, len(groups))
        self._giver.set(array=0)
        self._synchronise()
        self._ascend(lambda first, count: None)

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        self._descend()
        self._unsettled, chunk = True, self.points.new_chunk()
        stage = self._groups(self._taker, inward=True, outward=False)
        for groups, tiles, box in self.points.chunks():
            self._taker.set(array=chunk, start=int(tiles.start))
            stage(groups.start, len(groups))
            yield box, self.points.from_tiles(chunk, tiles, box)
        self._taker.set(array=0)

    def close(self) -> None:
        for exchange in self._exchanges.values():
            exchange.close()
        self._space.close()
        self._passes.clear()

    def _descend(self) -> None:
        """From the end of the z stage to the start of the pass that holds the x stage."""
        if len(self._exchanges) == 4:
            self._run(
                "x from y", self._y_stage(+1, self._odd == 1), self.layout.real_extent_3d[0], 1
            )

    def _ascend(self, groups: Pass) -> None:
        """Do the pass that holds the x stage, and all from there to the start of the last stage."""
        route = "z from y" if self._whole_planes else "y from x"
        self._run(route, groups, self.points.groups, self.points.layers)
        if len(self._exchanges) == 4:
            self._run(
                "z from y", self._y_stage(-1, self._odd == 1), self.layout.real_extent_3d[0], 1
            )

    def _groups(self, work: Routine, *, inward: bool, outward: bool) -> Pass:
        """The pass that holds the x stage. Its units are the groups of `points`."""
        if (key := (work, self._odd)) in self._passes:
            return self._passes[key]
        # The factor i of the Fourier basis commutes with everything, so the rows apply it.
        odd = self._odd == 0 or (self._odd is not None and not self.layout.grid.has_walls)
        stage = self._x_stage.around(
            self.watch("pointwise", work), inward=inward, outward=outward, odd=odd
        )
        x_stage, tiles = self.watch("fft", stage), self.points.first_tiles.tolist()
        before, after = (
            self._y_stage(sign, self._odd == 1) if wanted and self._whole_planes else None
            for sign, wanted in ((+1, inward), (-1, outward))
        )
        layers, planes = self.points.layers, self.layout.real_extent_3d[0]

        def run(first: int, count: int) -> None:
            for group in range(first, first + count):
                span = group * layers, min(layers, planes - group * layers)
                if before:
                    before(*span)
                x_stage(tiles[group], tiles[group + 1] - tiles[group])
                if after:
                    after(*span)

        return self._passes.setdefault(key, run)

    def _run(self, route: str, compute: Pass, units: int, reach: float) -> None:
        """Do a pass, and hand its data over to the next."""
        self._exchanges[route].during(compute, units, reach)
        self._synchronise()

    def _settle(self) -> None:
        if self._unsettled:
            self._synchronise()
        self._unsettled = False

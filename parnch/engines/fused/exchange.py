"""Sending each finished part of a pass to other nodes while the next is computed."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parnch.engines.engine import Watch
from parnch.engines.fused.transpose import Segment, Transpose
from parnch.vector.memory import BLOCK

MESSAGE_BYTES = 2**17  # below this, a message costs more in latency than hiding it can save
MOST_PARTS = 12
POLLS = 4  # for each part. MPI moves data only while it is being called, but each call takes time


class Exchange:
    """One direction of a transpose. Making one is collective.

    The pass before it finishes the segments in order along one `axis`. So that axis is cut into
    parts, and each is one message for each peer.
    """

    def __init__(
        self, work: np.ndarray, transpose: Transpose, *, to_cross: bool, axis: int, watch: Watch
    ) -> None:
        comm, self._memory, self._axis = transpose.comm, work.view(np.uint8), axis
        sent, received = (transpose.line, transpose.cross)[:: 1 if to_cross else -1]
        size = comm.allreduce(sent[0].size * BLOCK, max)
        self._parts = min(max(size // MESSAGE_BYTES, 1), MOST_PARTS)
        self._types: list[MPI.Datatype] = []
        # Each rank starts with its next neighbour, so that they do not all call on one at once.
        peers = sorted(transpose.far(sent), key=lambda s: (s.peer - comm.rank) % comm.size)
        self._sends = [
            (span.stop, [comm.Send_init(self._message(s, span), s.peer, tag) for s in peers])
            for tag, span in self._spans(sent[0])
        ]
        self._receives = [
            comm.Recv_init(self._message(segment, span), segment.peer, tag)
            for segment in transpose.far(received)
            for tag, span in self._spans(segment)
        ]
        self._all: list[MPI.Request] = [
            *self._receives,
            *(r for _, part in self._sends for r in part),
        ]
        self._start = watch("exchange", MPI.Prequest.Startall)
        self._poll = watch("exchange", MPI.Request.Testall)
        self._wait = watch("exchange", MPI.Request.Waitall)

    def during(self, compute: Callable[[int, int], None], units: int, reach: float) -> None:
        """Do a pass of some units, each of which finishes `reach` along the axis. Collective."""
        if not self._all:
            compute(0, units)
            return
        self._start(self._receives)
        waiting, stride = self._sends[::-1], -(-units // (POLLS * self._parts))
        for first in range(0, units, stride):
            done = min(first + stride, units)
            compute(first, done - first)
            while waiting and (done == units or waiting[-1][0] <= done * reach + 1e-9):
                self._start(waiting.pop()[1])
            self._poll(self._all)
        self._wait(self._all)

    def close(self) -> None:
        for request in self._all:
            request.Free()
        for kind in self._types:
            kind.Free()

    def _spans(self, segment: Segment) -> list[tuple[int, range]]:
        ends = [segment.shape[self._axis] * i // self._parts for i in range(self._parts + 1)]
        return [(i, span) for i, span in enumerate(map(range, ends, ends[1:])) if span]

    def _message(self, segment: Segment, span: range) -> list[object]:
        """The padding between rows goes along where that keeps a message in long runs."""
        (planes, rows, _), (plane, row, _) = segment.shape, segment.strides
        count, length, stride = [
            (1, len(span) * plane, plane),
            (planes, len(span) * row, plane),
            (rows, len(span), row),  # in 2D only, which has one plane
        ][self._axis]
        words = BLOCK // 8
        kind = MPI.INT64_T.Create_vector(count, length * words, stride * words).Commit()
        self._types.append(kind)
        start = segment.offset + span.start * segment.strides[self._axis]
        return [self._memory[BLOCK * start :], 1, kind]

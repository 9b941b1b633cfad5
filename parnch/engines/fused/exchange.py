"""Sending each finished part of a pass to other nodes while the next is computed."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, count
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.engines.fused.transpose import MOST_PARTS, Segment, Transpose
from parnch.engines.timer import Phase, Timer

POLLS = 4  # for each part. MPI moves data only while it is being called, but each call takes time
MOST_REQUESTS = 4096  # for each exchange. MPICH before 4.3 has only 262,144 in all.


class _Requests(NamedTuple):
    """The persistent messages that carry a group of quantities."""

    receives: list[MPI.Prequest]
    sends: list[list[MPI.Prequest]]  # There is a list for each part of the pass.
    every: list[MPI.Request]


class Exchange:
    """One direction of a transpose. Making one is collective.

    The pass before it finishes the segments in order along one `axis`, and each part of that axis
    goes out as soon as it is done. `work` is [slot, block, number].

    Every message is contiguous. UCX has the processor copy strided ones, and Open MPI before 4.1.1
    could corrupt them (open-mpi/ompi#8442).

    Many quantities on many ranks would need too many requests. Those of the later slots then go
    after the pass, each in one collective call.
    """

    def __init__(
        self, work: np.ndarray, transpose: Transpose, *, to_cross: bool, axis: int, timer: Timer
    ) -> None:
        comm = transpose.comm
        sent, received = (transpose.line, transpose.cross)[:: 1 if to_cross else -1]
        # Each rank starts with its next neighbour, so that they do not all call on one at once.
        peers = sorted(transpose.far(sent), key=lambda s: (s.peer - comm.rank) % comm.size)
        self._ends = [span.stop for span in sent[0].spans(axis)]
        self._groups = [_Requests([], [[] for _ in self._ends], [])]
        """Those of a group of no quantity, of one, and so on."""
        far = transpose.far(sent) + transpose.far(received)
        for_each = comm.allreduce(sum(len(runs) for s in far for runs in s.messages(axis)), max)
        overlapped = max(MOST_REQUESTS // for_each, 1) if for_each else len(work)
        self._afterwards = [
            timer.timed(Phase.EXCHANGE, _at_once(blocks, transpose, sent, received))
            for blocks in work[overlapped:]
        ]
        for slot, blocks in enumerate(work[:overlapped]):
            fewer, requests = self._groups[-1], partial(_requests, blocks, slot, axis)
            incoming = (requests(comm.Recv_init, each) for each in transpose.far(received))
            outgoing = [requests(comm.Send_init, each) for each in peers]
            receives = [request for parts in incoming for request in chain(*parts)]
            sends = [
                [request for parts in outgoing for request in parts[i]]
                for i in range(len(self._ends))
            ]
            self._groups.append(
                _Requests(
                    fewer.receives + receives,
                    list(map(operator.add, fewer.sends, sends)),
                    [*fewer.every, *chain(receives, *sends)],
                )
            )
        self._start = timer.timed(Phase.EXCHANGE, MPI.Prequest.Startall)
        self._poll = timer.timed(Phase.EXCHANGE, MPI.Request.Testall)
        self._wait = timer.timed(Phase.EXCHANGE, MPI.Request.Waitall)

    def overlapped(
        self, compute: Callable[[int, int], None], units: int, reach: float, quantities: int
    ) -> Callable[[], None]:
        """A collective call that does a pass, and meanwhile sends so many quantities.

        The pass has some units of work, each of which finishes `reach` along the axis.
        """
        first = min(quantities, len(self._groups) - 1)
        if not self._groups[first].every:
            return partial(compute, 0, units)
        others = self._afterwards[: quantities - first]
        return partial(self._during, compute, units, reach, self._groups[first], others)

    def _during(
        self,
        compute: Callable[[int, int], None],
        units: int,
        reach: float,
        group: _Requests,
        others: Sequence[Callable[[], None]],
    ) -> None:
        receives, sends, every = group
        self._start(receives)
        waiting = list(zip(self._ends, sends, strict=True))[::-1]
        stride = -(-units // (POLLS * len(self._ends)))
        for first in range(0, units, stride):
            done = min(first + stride, units)
            compute(first, done - first)
            while waiting and (done == units or waiting[-1][0] <= done * reach + 1e-9):
                self._start(waiting.pop()[1])
            self._poll(every)
        self._wait(every)
        for send in others:
            send()

    def close(self) -> None:
        for request in self._groups[-1].every:
            request.Free()


def _at_once(
    blocks: np.ndarray, transpose: Transpose, sent: list[Segment], received: list[Segment]
) -> Callable[[], None]:
    """A collective call that carries all of one quantity. A side's far segments lie together."""

    def buffer(side: list[Segment]) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        far, sizes = transpose.far(side), np.zeros(len(side), int)
        sizes[[each.peer for each in far]] = [each.size for each in far]
        counts, start = sizes * blocks.shape[1], far[0].offset
        return blocks[start : start + sizes.sum()], (counts, np.cumsum(counts) - counts)

    return partial(transpose.comm.Alltoallv, buffer(sent), buffer(received))


def _requests(
    blocks: np.ndarray, slot: int, axis: int, make: Callable[..., MPI.Prequest], segment: Segment
) -> list[list[MPI.Prequest]]:
    """Those that carry each part of a segment. Both ends number the messages alike."""
    tags = count(slot * MOST_PARTS**2)
    return [
        [make(blocks[run.start : run.stop], segment.peer, next(tags)) for run in runs]
        for runs in segment.messages(axis)
    ]

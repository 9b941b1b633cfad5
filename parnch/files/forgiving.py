"""A file for HDF5 to write to, which keeps a full disk from it.

Once one of its writes has failed, HDF5 cannot close the file, and it crashes the process at exit.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class ForgivingFile(io.FileIO):
    """Every write seems to succeed. The first that did not is the `failure`."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = whole = memoryview(data).cast("B")
        with self._forgiving():
            while left and not self.failure:
                left = left[super().write(left) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        with self._forgiving():
            return super().truncate(size)
        return size or 0

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error

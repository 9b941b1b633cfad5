"""Measuring the memory that a rank adds, with shared pages counted once. Linux only."""

import math
import re
from contextlib import suppress
from pathlib import Path


class Footprint:
    """Starts counting when it is made."""

    def __init__(self) -> None:
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        self._baseline = _usage("VmRSS")

    def peak(self) -> float:
        """Bytes. Ask while the shared arrays are still there; NaN where Linux does not say."""
        return _usage("VmHWM") - self._baseline


def _usage(field: str) -> float:
    try:
        text = "".join(Path("/proc/self", name).read_text() for name in ("status", "smaps_rollup"))
        size = {name: 1024 * int(n) for name, n in re.findall(r"(\w+):\s+(\d+) kB", text)}
        return size[field] - size["RssShmem"] + size["Pss_Shmem"]
    except (OSError, KeyError):
        return math.nan

"""A real file system that is small enough to fill."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress

import pytest


@contextmanager
def small_disk(path):
    """Mounted at a new folder. Skips the test where that is not allowed."""
    path.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=32m", "small", path]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("file systems cannot be mounted here")
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def fill(disk, leaving=0):
    """Take all the space but so many bytes, as another user might. Returns the file that has it."""
    filler = disk / "filler"
    with filler.open("ab", buffering=0) as file:
        # A job may be writing or deleting files meanwhile, so one look would not be enough.
        while (spare := shutil.disk_usage(disk).free - leaving) > 0:
            with suppress(OSError):
                os.posix_fallocate(file.fileno(), filler.stat().st_size, spare)
    return filler

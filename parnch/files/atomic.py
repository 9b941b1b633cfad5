"""Files that appear whole or not at all, even if the job is killed or the machine fails."""

import os
from contextlib import suppress
from pathlib import Path

PARTIAL = ".partial"


def partial_path(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".{path.name}{PARTIAL}")


def publish(path: Path) -> None:
    """Sync the partial file, and give it its name."""
    sync(partial_path(path))
    partial_path(path).replace(path)
    with suppress(OSError):  # some file systems cannot sync a directory
        sync(path.parent)


def write_text(path: Path, text: str) -> None:
    partial_path(path).write_text(text, encoding="utf-8")
    publish(path)


def sync(path: Path) -> None:
    """Wait until a file, or a directory's list of files, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

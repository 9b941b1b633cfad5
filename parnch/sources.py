"""Knowing whether the source files on disk are still those that this process imported.

Compiled code is cached under a digest of them. After a `git pull` under an open notebook, the files
no longer say what the process would compile.
"""

import os
import sys

_PACKAGE = os.path.dirname(os.path.abspath(__file__))
_COMPILED = ("engines", "execution", "expressions", "fft", "grid", "stepping", "timing", "vector")


def _stamps() -> dict[str, tuple[int, int]]:
    stamps = {}
    for part in _COMPILED:
        for folder, subfolders, names in os.walk(os.path.join(_PACKAGE, part)):
            subfolders[:] = [each for each in subfolders if each != "__pycache__"]
            for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
                status = os.stat(path)
                stamps[path] = status.st_mtime_ns, status.st_size
    return stamps


_AT_IMPORT = _stamps()  # the package imports this module before any that it describes
_checked: dict[frozenset[str], bytes | None] = {}


def imported_sources() -> bytes | None:
    """The text of all sources of compiled code; None if any has changed since parnch was imported.

    The files are looked at again only after a further one of those modules has been imported.
    """
    prefixes = tuple(f"{__package__}.{part}." for part in _COMPILED)
    modules = frozenset(name for name in list(sys.modules) if name.startswith(prefixes))
    if modules not in _checked:
        try:
            text = next(iter(_checked.values())) if _checked else _read()
            text = text if _stamps() == _AT_IMPORT else None
        except OSError:
            text = None
        _checked.clear()
        _checked[modules] = text
    return _checked[modules]


def _read() -> bytes:
    texts = []
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            texts.append(file.read())
    return b"".join(texts)

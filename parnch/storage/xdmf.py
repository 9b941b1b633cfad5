"""The index through which ParaView and VisIt see the snapshots as a time series.

To write it whole after each snapshot would cost the square of their number. So a live run's index
has spare room, as a processing instruction that readers skip:

    …</Grid> <?spare                      ?></Grid></Domain></Xdmf>

A new entry is written into that room with another `<?spare` behind it, where it is still skipped.
Then the first `<?spare` is blanked, by a write so small that no kill can tear it. So the file is
valid at every moment.
"""

import os
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from parnch.files.atomic import write_text
from parnch.files.snapshots import MASK, Snapshot
from parnch.grid.box import AXES

_HEAD = """\
<?xml version="1.0"?>
<Xdmf Version="2.1">
  <Domain>
    <Grid Name="parnch" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = """\
    </Grid>
  </Domain>
</Xdmf>
"""
_VELOCITY = "velocity"
_SPARE = b"<?spare "  # It starts at a multiple of its length, so it lies within one disk sector.


class Index:
    """Making one writes the file. Rank 0 alone has one."""

    def __init__(self, path: Path, snapshots: list[Snapshot]) -> None:
        self._path = path
        self._spare_at = self._end_of_room = 0
        self._entries = list(map(self._entry, snapshots))
        self.compact()

    def add(self, snapshot: Snapshot) -> None:
        self._entries.append(entry := self._entry(snapshot))
        data = _aligned(f"\n{entry}").encode()
        start = self._spare_at + len(_SPARE)
        if start + len(data) + len(_SPARE) > self._end_of_room or not self._is_as_written():
            self._write_with_room()
            return
        with self._path.open("r+b", buffering=0) as file:
            if os.pwrite(file.fileno(), data + _SPARE, start) < len(data + _SPARE):
                raise OSError(None, "it was written only in part", str(self._path))
            os.fsync(file.fileno())
            os.pwrite(file.fileno(), b" " * len(_SPARE), self._spare_at)
        self._spare_at = start + len(data)

    def compact(self) -> None:
        """Write it without spare room, as a run that has stopped leaves it."""
        write_text(self._path, _HEAD + "".join(self._entries) + _TAIL)
        self._spare_at = self._end_of_room = 0

    def _write_with_room(self) -> None:
        """There is as much as is used, so that all such writes cost twice the last."""
        used = _aligned(_HEAD + "".join(self._entries))
        self._spare_at = len(used.encode())
        room = _SPARE.decode().ljust(self._spare_at)
        self._end_of_room = self._spare_at + len(room)
        write_text(self._path, f"{used}{room}?>\n{_TAIL}")

    def _is_as_written(self) -> bool:
        """The user may have deleted or edited it."""
        size = self._end_of_room + len(f"?>\n{_TAIL}")
        return self._path.is_file() and self._path.stat().st_size == size

    def _entry(self, snapshot: Snapshot) -> str:
        grid = _grid(snapshot, snapshot.path.relative_to(self._path.parent).as_posix())
        indent(grid, level=3)
        return f"      {tostring(grid, encoding='unicode')}\n"


def _aligned(text: str) -> str:
    return text + " " * (-len(text.encode()) % len(_SPARE))


def _grid(snapshot: Snapshot, file: str) -> Element:
    """Readers disagree on the order of a uniform mesh's origin, so the coordinates are listed."""
    shape = " ".join(map(str, (1, 1, *snapshot.grid.shape)[-3:]))
    grid = Element("Grid", Name=snapshot.path.stem, GridType="Uniform")
    SubElement(grid, "Time", Value=repr(snapshot.time))
    SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for name, n in zip("xyz", (*snapshot.grid.points, 0, 0), strict=False):
        if n:
            _add_data(geometry, str(n), 8, "HDF", f"{file}:/{name}")
        else:
            _add_data(geometry, "1", 8, "XML", "0")
    itemsizes = dict.fromkeys(snapshot.names, snapshot.itemsize)
    for name, itemsize in (itemsizes | ({MASK: 1} if snapshot.has_mask else {})).items():
        field = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        # VTK trims letters such as φ from the end of a path. HDF5 takes "/." for nothing.
        ending = "" if name.isascii() else "/."
        _add_data(field, shape, itemsize, "HDF", f"{file}:/{name}{ending}")
    components = [f"v{axis}" for axis in AXES[: snapshot.grid.dimension]]
    if set(components) <= set(snapshot.derived) and _VELOCITY not in itemsizes:
        vector = SubElement(
            grid, "Attribute", Name=_VELOCITY, AttributeType="Vector", Center="Node"
        )
        # A reader's vector always has three components.
        join = "JOIN({}, {}, {})".format(*[f"${i}" for i in range(len(components))], *["0*$0"] * 2)
        joined = SubElement(
            vector, "DataItem", ItemType="Function", Function=join, Dimensions=f"{shape} 3"
        )
        for name in components:
            _add_data(joined, shape, snapshot.itemsize, "HDF", f"{file}:/{name}")
    return grid


def _add_data(parent: Element, shape: str, itemsize: int, form: str, text: str) -> None:
    SubElement(
        parent,
        "DataItem",
        Dimensions=shape,
        NumberType="Float" if itemsize > 1 else "UChar",
        Precision=str(itemsize),
        Format=form,
    ).text = text

"""The index through which ParaView and VisIt see the snapshots as a time series."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from parnch.storage.atomic import write_text
from parnch.storage.snapshots import Snapshot


def write_xdmf(path: Path, snapshots: list[Snapshot]) -> None:
    root = Element("Xdmf", Version="2.1")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="parnch",
        GridType="Collection",
        CollectionType="Temporal",
    )
    for snapshot in snapshots:
        _add_grid(series, snapshot, snapshot.path.relative_to(path.parent).as_posix())
    indent(root)
    write_text(path, f'<?xml version="1.0"?>\n{tostring(root, encoding="unicode")}\n')


def _add_grid(series: Element, snapshot: Snapshot, file: str) -> None:
    """Readers disagree on the order of a uniform mesh's origin, so the coordinates are listed."""
    shape = " ".join(map(str, (1, 1, *snapshot.grid.shape)[-3:]))
    grid = SubElement(series, "Grid", Name=snapshot.path.stem, GridType="Uniform")
    SubElement(grid, "Time", Value=repr(snapshot.time))
    SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for name, n in zip("xyz", (*snapshot.grid.points, 0, 0), strict=False):
        if n:
            _add_data(geometry, str(n), 8, "HDF", f"{file}:/{name}")
        else:
            _add_data(geometry, "1", 8, "XML", "0")
    for name in snapshot.names:
        field = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        _add_data(field, shape, snapshot.itemsize, "HDF", f"{file}:/{name}")


def _add_data(parent: Element, shape: str, itemsize: int, form: str, text: str) -> None:
    SubElement(
        parent,
        "DataItem",
        Dimensions=shape,
        NumberType="Float",
        Precision=str(itemsize),
        Format=form,
    ).text = text

"""XDMF and Gmsh's format 2, through meshio."""

import importlib
from pathlib import Path
from xml.etree import ElementTree

from ...images.claims import check_written
from ...images.hdf5_links import linked_files
from .failures import reading
from .raw import RawMesh, shape_named
from .tagged import TaggedCells, from_tags


def read_with_meshio(kind: str, path: Path) -> RawMesh:
    with reading(kind.upper()):
        if kind == "xdmf":
            _check_arrays(path)
        mesh = importlib.import_module(f"meshio.{kind}").read(str(path))
    cells = [
        TaggedCells(*shape_named(block.type), block.data, {key: parts[index] for key, parts in mesh.cell_data.items()})
        for index, block in enumerate(mesh.cells)
        if len(block.data)
    ]
    return from_tags(mesh.points, cells, mesh.point_data, mesh.field_data)


def _check_arrays(path: Path) -> None:
    """Refuses an XDMF file whose arrays in HDF5 state more than they hold."""
    import h5py

    for item in ElementTree.parse(path).iter("DataItem"):
        if item.get("Format") == "HDF":
            name, _, inside = (item.text or "").strip().partition(":")
            with h5py.File(path.parent / name, "r", locking=False) as file:
                check_written(file[inside])


def xdmf_data_files(path: Path) -> list[Path]:
    """As meshio finds them: HDF5 files from this file's folder, and binary ones from the working folder."""
    folders = {"HDF": path.parent, "Binary": Path()}
    with reading("XDMF"):
        items = [item for item in ElementTree.parse(path).iter("DataItem") if item.get("Format") in folders]
        files = [folders[item.attrib["Format"]] / (item.text or "").strip().split(":")[0] for item in items]
        return [part for file in dict.fromkeys(files) for part in (file, *linked_files(file))]

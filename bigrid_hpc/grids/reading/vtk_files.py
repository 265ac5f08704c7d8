"""VTK's .vtu, .pvtu and legacy .vtk files, through VTK itself. It is imported late, since that is slow."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...images.claims import check_claim, room_in_vtk_xml
from ...images.vtk_grids import give_file
from ...runtime.point_search import point_tree
from .failures import content_of, damaged, including, reading, truncated
from .raw import RawMesh, unknown_cells
from .tagged import TaggedCells, from_tags

if TYPE_CHECKING:
    from vtkmodules.vtkCommonDataModel import vtkFieldData, vtkUnstructuredGrid

#: By VTK's number for a cell type, linear or of a higher order: the dimension and the corners.
_SHAPES = {
    **dict.fromkeys((0, 1, 2), (0, 0)),
    **dict.fromkeys((3, 21, 35, 68, 75), (1, 2)),
    **dict.fromkeys((5, 22, 34, 69, 76), (2, 3)),
    **dict.fromkeys((8, 9, 23, 28, 30, 70, 77), (2, 4)),
    **dict.fromkeys((10, 24, 71, 78), (3, 4)),
    **dict.fromkeys((11, 12, 25, 29, 33, 72, 79), (3, 8)),
}
_POLY_LINE, _POLYGON = 4, 7
#: By type and number of points: a poly-line or polygon that is really a line, a triangle or a quadrilateral.
_PLAIN_TYPES = {(_POLY_LINE, 2): 3, (_POLYGON, 3): 5, (_POLYGON, 4): 9}
#: Pixels and voxels list their corners along the axes, and not around the cell.
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
#: Pieces hold copies of the points that they share, which differ by at most this share of the largest coordinate.
_SAME_POINT = 1e-12
#: The counts by which VTK takes memory. In a legacy file they follow a keyword, or the name of a field's array.
_XML_COUNTS = re.compile(rb"""NumberOf(Points|Cells|Tuples)\s*=\s*["']\s*(\d+)""")
_LEGACY_COUNTS = re.compile(
    rb"\n(?:POINTS|CELLS|POLYGONS|LINES|CELL_TYPES|CELL_DATA|POINT_DATA|[XYZ]_COORDINATES"
    rb"|[A-Za-z]\S*(?= \d+ \d+ [a-z])) +(\d+)(?: +(\d+))?"
)


class _Piece(NamedTuple):
    points: np.ndarray
    cells: list[TaggedCells]
    on_points: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]


def read_vtu(path: Path) -> RawMesh:
    return _joined(_xml_pieces(path))


def read_pvtu(path: Path) -> RawMesh:
    pieces = []
    for source in piece_files(path):
        with including(source):
            pieces += _xml_pieces(source)
    return _joined(pieces)


def piece_files(path: Path) -> list[Path]:
    _check_end(path)
    with reading("PVTU"):
        return [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]


def read_legacy_vtk(path: Path) -> RawMesh:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    content = content_of(path)
    after_title = content.find(b"\n", content.find(b"\n") + 1)
    for counts in _LEGACY_COUNTS.findall(content, after_title):
        check_claim(max(int(count or 0) for count in counts), len(content))
    reader = vtkDataSetReader()
    unstructured = vtkAppendFilter()
    give_file(reader, path)
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    with _refusing_complaints():
        reader.Update()
    if (data := reader.GetOutput()) is None:
        raise damaged("VTK", "it has no data set")
    if not data.IsA("vtkUnstructuredGrid"):
        unstructured.AddInputData(data)
        unstructured.Update()
        data = unstructured.GetOutput()
    return _joined(_as_pieces(data))


def _check_end(path: Path) -> None:
    content = content_of(path)
    if b"<VTKFile" not in content:
        raise damaged("VTK's XML", "it has no <VTKFile>")
    if b"</VTKFile>" not in content:
        raise truncated("it ends before </VTKFile>")


def _xml_pieces(path: Path) -> list[_Piece]:
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    _check_end(path)
    room = room_in_vtk_xml(path)
    for what, count in _XML_COUNTS.findall(content_of(path)):
        check_claim(int(count), room, what.decode().lower())
    reader = vtkXMLUnstructuredGridReader()
    give_file(reader, path)
    with _refusing_complaints():
        reader.UpdateInformation()
    pieces = []
    for index in range(count := reader.GetNumberOfPieces()):
        with _refusing_complaints():
            reader.UpdatePiece(index, count, 0)
        pieces += _as_pieces(reader.GetOutput())
    return pieces


@contextlib.contextmanager
def _refusing_complaints() -> Iterator[None]:
    """Reports VTK's errors and warnings as damage. VTK itself only logs them, and returns what it has read."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    former = vtkOutputWindow.GetInstance()
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(former)
    said = window.GetOutput()
    text = said.decode(errors="replace") if isinstance(said, bytes) else said
    for complaint in re.findall(r", line \d+\n(?:\w+ \(\w+\): )?(.*)", text):
        if not complaint.startswith("Reading file version"):
            raise damaged("VTK", complaint.rstrip(". "))


def _as_pieces(grid: "vtkUnstructuredGrid") -> list[_Piece]:
    """One piece, or none if the grid is empty."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkCellTypes

    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return []
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    types = _cell_types(grid)
    sizes = np.diff(offsets)
    on_cells = _arrays(grid.GetCellData())
    if len(types) != len(sizes) or any(len(values) != len(sizes) for values in on_cells.values()):
        raise damaged("VTK", "its arrays on the cells differ in length")
    if ((nodes < 0) | (nodes >= len(points))).any():
        raise damaged("VTK", "it has cells with points that it does not list")
    cells = []
    for kind in np.unique(types).tolist():
        for size in np.unique(sizes[types == kind]).tolist():
            if (plain := _PLAIN_TYPES.get((kind, size), kind)) == _POLY_LINE:
                continue
            if plain not in _SHAPES:
                raise unknown_cells(vtkCellTypes.GetClassNameFromTypeId(kind))
            dimension, corners = _SHAPES[plain]
            if size < corners:
                raise damaged("VTK", f"it has cells of type {kind} with {size} points")
            chosen = np.flatnonzero((types == kind) & (sizes == size))
            arrays = {name: values[chosen] for name, values in on_cells.items()}
            columns = np.array(_AROUND.get(kind, range(size)), dtype=int)
            cells.append(TaggedCells(dimension, corners, nodes[offsets[chosen, None] + columns], arrays))
    return [_Piece(points, cells, _arrays(grid.GetPointData()), _arrays(grid.GetFieldData()))]


def _cell_types(grid: "vtkUnstructuredGrid") -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray, vtkVersion

    is_recent = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = vtkUnsignedCharArray()  # VTK may keep a single number for all cells, which NumPy cannot view
    types.DeepCopy(grid.GetCellTypes() if is_recent else grid.GetCellTypesArray())
    return vtk_to_numpy(types).copy()


def _arrays(data: "vtkFieldData") -> dict[str, np.ndarray]:
    """The numeric arrays by name, without VTK's own records of ghosts and origins."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {
        name: vtk_to_numpy(array).copy()
        for array in arrays
        if array is not None
        and not array.IsA("vtkBitArray")
        and isinstance(name := array.GetName(), str)
        and not name.startswith("vtk")
    }


def _joined(pieces: list[_Piece]) -> RawMesh:
    """One mesh from all pieces, with the points that they share merged."""
    if not pieces:
        return RawMesh(2, np.empty((0, 3)))
    points = np.concatenate([piece.points for piece in pieces])
    sizes = [len(piece.points) for piece in pieces]
    piece_of_point = np.repeat(np.arange(len(pieces)), sizes)
    kept, number = np.unique(_first_copies(points, piece_of_point), return_inverse=True)
    cells = [
        part._replace(nodes=number[first + part.nodes])
        for piece, first in zip(pieces, np.cumsum(sizes) - sizes, strict=True)
        for part in piece.cells
    ]
    on_points = {
        key: np.concatenate([piece.on_points[key] for piece in pieces])[kept]
        for key in pieces[0].on_points
        if all(np.shape(piece.on_points.get(key, ())) == (len(piece.points),) for piece in pieces)
    }
    return from_tags(points[kept], cells, on_points, pieces[0].fields)


def _first_copies(points: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """For each point, the first at its place. Within a piece equal points stay apart, since a crack may be meant."""
    first = np.arange(len(points))
    if piece[-1] > 0 and np.isfinite(points).all():
        tolerance = _SAME_POINT * np.abs(points).max()
        earlier, later = point_tree(points).query_pairs(tolerance, output_type="ndarray").T
        is_shared = piece[earlier] != piece[later]
        np.minimum.at(first, later[is_shared], earlier[is_shared])
    return first

"""VTK's XML image data and rectilinear grids."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .claims import check_claim, room_in_vtk_xml
from .file_bytes import mapped
from .image import Image, Placement, chosen_array, cut_short
from .rectilinear import Voxels
from .vtk_grids import counts_from_zero, give_file, image_points, voxels

if TYPE_CHECKING:
    from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkXMLDataElement

#: A whole file has its closing tag within this many bytes of its end.
_TAIL = 4096


def read(path: Path, array: str | None) -> Image:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    file = _File(path, array)
    grid = file.grid(with_values=True)
    values = (grid.GetPointData() if file.is_on_points else grid.GetCellData()).GetArray(file.name)
    return file.voxels(grid).image(vtk_to_numpy(values), counts_from_zero(file.name))


def place(path: Path, array: str | None) -> Placement:
    file = _File(path, array)
    return file.voxels(file.grid(with_values=False)).placement


class _File:
    def __init__(self, path: Path, array: str | None) -> None:
        from vtkmodules.vtkCommonCore import vtkCommand, vtkLogger
        from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLRectilinearGridReader

        if b"</VTKFile>" not in mapped(path)[-_TAIL:]:
            raise cut_short()
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        self._reader = vtkXMLImageDataReader() if path.suffix.lower() == ".vti" else vtkXMLRectilinearGridReader()
        self._errors = errors = list[str]()
        self._reader.AddObserver(vtkCommand.ErrorEvent, lambda _, event: errors.append(event))
        give_file(self._reader, path)
        self._reader.UpdateInformation()
        if errors:
            raise InputError("holds no regular grid that VTK reads. Save it as image data, or a rectilinear grid.")
        root = self._reader.GetXMLParser().GetRootElement()
        piece = root.LookupElementWithName("Piece")
        _check_extent(piece.GetParent(), room_in_vtk_xml(path))
        on_points, on_cells = (_scalars(piece.FindNestedElementWithName(kind)) for kind in ("PointData", "CellData"))
        self.name = chosen_array(list(dict.fromkeys(on_cells + on_points)), array)
        self.is_on_points = self.name not in on_cells

    def grid(self, with_values: bool) -> "vtkDataSet":
        on_points = self._reader.GetPointDataArraySelection()
        on_cells = self._reader.GetCellDataArraySelection()
        on_points.DisableAllArrays()
        on_cells.DisableAllArrays()
        if with_values:
            selection = on_points if self.is_on_points else on_cells
            selection.EnableArray(self.name)
        self._reader.Update()
        if self._errors or not self._reader.GetOutput().GetNumberOfPoints():
            raise InputError("cannot be read as an image: its data are damaged or too few. Copy or save it again.")
        return self._reader.GetOutput()

    def voxels(self, grid: "vtkDataSet") -> Voxels:
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkCommonDataModel import vtkImageData

        if isinstance(grid, vtkImageData):
            direction = [grid.GetDirectionMatrix().GetElement(*divmod(entry, 3)) for entry in range(9)]
            points = image_points(grid.GetExtent(), grid.GetOrigin(), grid.GetSpacing(), direction)
            return voxels(points, self.is_on_points, direction)
        points = [vtk_to_numpy(getattr(grid, f"Get{axis}Coordinates")()).astype(float) for axis in "XYZ"]
        return voxels(points, self.is_on_points)


def _check_extent(grid: "vtkXMLDataElement", room: int) -> None:
    """Refuses a grid that its pieces do not fill, or that the file has no `room` for at one bit a cell."""

    def count(element: "vtkXMLDataElement", key: str, of_points: bool) -> int:
        ends = [int(word) for word in (element.GetAttribute(key) or "").split()]
        return math.prod(max(high - low + of_points, 1) for low, high in zip(ends[::2], ends[1::2], strict=True))

    parts = (grid.GetNestedElement(index) for index in range(grid.GetNumberOfNestedElements()))
    in_pieces = sum(count(part, "Extent", of_points=True) for part in parts if part.GetName() == "Piece")
    check_claim(count(grid, "WholeExtent", of_points=True), in_pieces)
    check_claim(count(grid, "WholeExtent", of_points=False), 8 * room)


def _scalars(data: "vtkXMLDataElement | None") -> list[str]:
    """The names of the arrays with one number an entry."""
    arrays = [data.GetNestedElement(index) for index in range(data.GetNumberOfNestedElements())] if data else []
    return [
        array.GetAttribute("Name")
        for array in arrays
        if array.GetAttribute("type") != "String" and int(array.GetAttribute("NumberOfComponents") or 1) == 1
    ]

"""Reads a field file back with VTK, and samples it at even points. Needs neither MPI nor Firedrake."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkImageData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLUnstructuredGridReader

from ..errors import InputError

#: The array of a sample that is 1 within the mesh, and 0 outside.
INSIDE = "vtkValidPointMask"


def read_field(path: Path, cure: str, *more: str) -> vtkDataSet:
    """A field file's mesh, with u or the grains' numbers and boundaries, and any of the cells' arrays in `more`.

    `cure` ends the message for a damaged file.
    """
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    is_image = path.suffix == ".vti"
    reader = vtkXMLImageDataReader() if is_image else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    on_cells = reader.GetCellDataArraySelection()
    on_cells.DisableAllArrays()  # the others take far more memory, and follow from the numbers
    for name in ("grain", "u", *more):
        on_cells.EnableArray(name)
    reader.Update()
    mesh = reader.GetOutput()
    has_u = (mesh.GetCellData() if is_image else mesh.GetPointData()).HasArray("u")
    if not mesh.GetNumberOfCells() or not (has_u or mesh.GetCellData().HasArray("grain")):
        raise InputError(f"{path} is damaged. {cure}")
    return mesh


def sampled(
    mesh: vtkDataSet, first: np.ndarray, spacing: np.ndarray, counts: np.ndarray
) -> Callable[[str], np.ndarray]:
    """Samples the mesh at `counts` even points along x, y and z, from the `first` on.

    Returns a function from an array's name to its values there, as [z, y, x].
    """
    points = vtkImageData()
    points.SetDimensions(*counts)
    points.SetSpacing(*spacing)
    points.SetOrigin(*first)
    probe = vtkProbeFilter()
    probe.SetInputData(points)
    probe.SetSourceData(mesh)
    probe.Update()
    return lambda name: vtk_to_numpy(probe.GetOutput().GetPointData().GetArray(name)).reshape(counts[::-1])

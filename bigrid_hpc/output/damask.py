"""The two files that DAMASK's grid solver takes a structure from: its geometry, and material.yaml."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from .files import replace_text
from .own_files import opening

_LATTICES = {"cubic": "lattice (cF or cI)", "hexagonal": "lattice (hP) and c/a", "none": "lattice"}
_OPENING = """\
# The n-th material, counted from 0, fills the voxels in which the geometry's `material` is n.
# Replace each null by the phase's definition. That of the grains needs their {lattice}.
homogenization:
  direct:
    N_constituents: 1
    mechanical: {{type: pass}}
phase:
{phases}material:
"""
_MATERIAL = """\
  - homogenization: direct
    constituents:
      - phase: {}
        v: 1.0
        O: [{:.16f}, {:.16f}, {:.16f}, {:.16f}]
"""


def write_geometry(path: Path, materials: np.ndarray, origin: np.ndarray, spacing: np.ndarray) -> None:
    """Writes the grid as a VTK image. `materials` is [z, y, x], and counts from 0."""
    image = vtkImageData()
    image.SetDimensions(*np.add(materials.shape[::-1], 1))
    image.SetOrigin(*origin)
    image.SetSpacing(*spacing)
    # The solver parses the file itself. It takes signed numbers of 32 or 64 bits, in base64 within their tag.
    array = numpy_to_vtk(materials.astype(np.int32, copy=False).ravel())
    array.SetName("material")
    image.GetCellData().SetScalars(array)
    writer = vtkXMLImageDataWriter()
    writer.SetInputData(image)
    writer.SetDataModeToBinary()
    writer.SetCompressorTypeToZLib()
    writer.WriteToOutputStringOn()
    writer.Write()
    replace_text(path, writer.GetOutputString())


def write_materials(path: Path, orientations: np.ndarray, phases: Sequence[str], symmetry: str) -> None:
    """Writes material.yaml, from an orientation and a phase's name for each material."""
    # DAMASK's rotation is the inverse of ours, but with P = −1 its quaternion has the same four numbers.
    quaternions = np.roll(orientations, 1, axis=1)
    quaternions = np.where(quaternions[:, :1] < 0, -quaternions, quaternions) + 0.0  # adding 0 turns −0 into 0
    stubs = "".join(f"  {name}: null\n" for name in dict.fromkeys(phases))
    entries = (_MATERIAL.format(phase, *row) for phase, row in zip(phases, quaternions.tolist(), strict=True))
    replace_text(path, _OPENING.format(lattice=_LATTICES[symmetry], phases=stubs) + "".join(entries))


def is_yet_to_be_filled_in(path: Path) -> bool:
    """Whether this is a material.yaml of ours in which no phase has been defined."""
    before, _, rest = _OPENING.format(lattice="|", phases="|").partition("|")
    between, _, after = rest.partition("|")
    pattern = rf"{re.escape(before)}.*{re.escape(between)}(  \w+: null\n)+{re.escape(after)}"
    return bool(re.match(pattern.encode(), opening(path)))

"""The orientations that Neper adds to a Gmsh file of any version, in sections of its own."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..grids.reading import FileMesh
from ..grids.reading.failures import content_of
from ..grids.reading.formats import READERS
from ..images.crystallography import Orientations
from ..images.neper_descriptors import Descriptor
from .segmentation import GrainOrientations, grain_orientations


def block_orientations(path: Path, mesh: FileMesh, symmetry: str | None) -> GrainOrientations | None:
    """Those of the blocks, or else the mean of their elements', if the file has any. `symmetry` is grains.symmetry."""
    content = b"" if path.suffix.lower() in READERS else content_of(path)

    def section(name: str) -> list[str]:
        found = re.search(rb"^\$%b\s(.*?)^\$End" % name.encode(), content, re.MULTILINE | re.DOTALL)
        return found[1].decode(errors="replace").split() if found else []

    is_before_4_10 = "".join(section("MeshVersion")) < "2.3"
    if words := section("ElsetOrientations"):
        grains = np.unique(mesh.blocks)
        wanted, fault = grains, "grain under $ElsetOrientations"
    elif words := section("ElementOrientations"):
        grains = mesh.blocks
        wanted, fault = mesh.places + 1, "element under $ElementOrientations"
    else:
        return None
    try:
        descriptor = Descriptor(words[1], is_before_4_10)
        table = np.array(words[2:], dtype=float).reshape(int(words[0]), 1 + descriptor.width)
        table = table[np.argsort(table[:, 0])]
        rows = table[np.searchsorted(table[:, 0], wanted)]
        if not np.array_equal(rows[:, 0], wanted):
            raise IndexError
        angles, group, notes = descriptor.crystals(rows[:, 1:], "".join(section("ElsetCrySym")) or "cubic")
    except InputError as failure:
        raise InputError(f"the mesh {path} {failure}") from None
    except (IndexError, ValueError):
        raise InputError(f"the mesh {path} lacks a row for each {fault}. Write it again.") from None
    found = grain_orientations(Orientations(angles, np.zeros(len(angles), np.int64), {0: group}, grains), symmetry)
    return found and found._replace(notes=[*notes, *found.notes])

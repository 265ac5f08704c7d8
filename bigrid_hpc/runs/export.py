"""A run's last structure as voxels and tables, for DAMASK and for a new run. Needs neither MPI nor Firedrake."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkImageData

from ..errors import InputError, warn
from ..images.formats import is_raw_scan
from ..model.orientations import from_euler, random_orientations, to_euler
from ..output import grain_table, history, summary
from ..output.damask import is_yet_to_be_filled_in, write_geometry, write_materials
from ..output.field_reading import INSIDE, read_field, sampled
from ..output.files import writing
from ..output.grain_table import ANGLES
from ..output.own_files import OwnFiles, opening
from ..output.series import read_series
from ..output.stored_grains import StoredGrains
from .inputs import named_files

GEOMETRY = "structure.vti"
MATERIALS = "material.yaml"
#: In place of a grain's number, where the bounding box is not meshed.
_OUTSIDE = -1
_MOST_VOXELS = 2**31 - 1


class Export(NamedTuple):
    time: float
    grains: int
    voxels: tuple[int, ...]  # along x, y and z
    paths: list[Path]
    #: The keys of [grains] that start a run from it.
    keys: dict[str, str | bool | list[int]]


class _Structure(NamedTuple):
    numbers: np.ndarray  # [z, y, x]
    origin: np.ndarray
    spacing: np.ndarray


def export_run(folder: Path, out: Path) -> Export:
    """Materials count from 0: any void around the mesh, the grains in the order of their numbers, any particles."""
    time, path = _last_field(folder)
    if (out / history.NAME).exists():
        raise InputError(f"{out} holds a run, whose {grain_table.ORIENTATIONS} would be lost. Choose another --out.")
    files = OwnFiles(out, named_files(summary.read_summary(folder).get("case", {})).values())
    files.check(MATERIALS, is_yet_to_be_filled_in)
    files.check(grain_table.ORIENTATIONS, _is_in_an_export)
    files.check(GEOMETRY, _is_in_an_export)
    mesh = read_field(path, "Remove it to export the one before.", "stored_energy")
    grains = _as_recovered(StoredGrains.of_run(folder), mesh)
    structure = _structure(mesh, folder)
    found = np.unique(structure.numbers)
    is_void = found == _OUTSIDE
    is_particle = grains.is_particle(found)
    numbers = found[~is_void & ~is_particle]
    voids = int(is_void.any())
    particles = int(is_particle.any())
    materials = np.where(is_particle, voids + len(numbers), np.cumsum(~is_particle) - 1).astype(np.int32)
    if grains.euler_angles is None:
        grains = _with_random_orientations(grains, numbers, folder)
    _warn_of_a_scans_frame(folder)
    table = _table(grains, numbers, voids, particles)
    orientations = from_euler(np.column_stack([table[name] for name in ANGLES]))

    paths = [out / name for name in (GEOMETRY, MATERIALS, grain_table.ORIENTATIONS)]
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with files.writing(GEOMETRY) as path:
        write_geometry(path, materials[np.searchsorted(found, structure.numbers)], structure.origin, structure.spacing)
    phases = ["void"] * voids + ["grains"] * len(numbers) + ["particles"] * particles
    with files.writing(MATERIALS) as path:
        write_materials(path, np.vstack([from_euler(np.zeros(3))] * voids + [orientations]), phases, grains.symmetry)
    with files.writing(grain_table.ORIENTATIONS):
        grain_table.write_orientations(out, table)

    keys: dict[str, str | bool | list[int]] = {"image": str(paths[0]), "orientations": str(paths[2])}
    keys |= {"angle_unit": "degrees", "symmetry": grains.symmetry}
    if "stored_energy" in table:
        keys["stored_energy"] = str(paths[2])
    if particles:
        keys["particles"] = [voids + len(numbers)]
    if voids:
        keys["zero_is_grain"] = False
    return Export(time, len(numbers), structure.numbers.shape[::-1], paths, keys)


def _is_in_an_export(path: Path) -> bool:
    """Only an export's table of orientations has the grains' former numbers."""
    table = path.with_name(grain_table.ORIENTATIONS)
    return table.is_file() and opening(table).partition(b"\n")[0].endswith(b",former_number")


def _last_field(folder: Path) -> tuple[float, Path]:
    reached = history.read_history(folder)["time"][-1]
    if not (folder / grain_table.NAME).exists():
        raise InputError(f"{folder} holds no run with [grains], so it has no structure. Give the folder of one.")
    if not (series := read_series(folder)):
        raise InputError(
            f"{folder} has no field file to take the grains from. Run the case a little further, with --resume, "
            "--set output.fields=true and a later time.end."
        )
    time, path = series[-1]
    if time < reached:
        warn(f"the run has reached t = {reached:g}, but its last field file, which is exported, is of t = {time:g}.")
    return time, path


def _as_recovered(grains: StoredGrains, mesh: vtkDataSet) -> StoredGrains:
    """The run's table has the stored energies at t = 0. A field file has those of its time, in single precision."""
    cells = mesh.GetCellData()
    if grains.stored_energies is None or not cells.HasArray("stored_energy"):
        return grains
    shown, first_cells = np.unique(vtk_to_numpy(cells.GetArray("grain")), return_index=True)
    is_grain = ~grains.is_particle(shown)
    now = grains.stored_energies.astype(np.float32)
    now[grains.rows(shown[is_grain])] = vtk_to_numpy(cells.GetArray("stored_energy"))[first_cells[is_grain]]
    is_as_at_first = now == grains.stored_energies.astype(np.float32)
    return dataclasses.replace(grains, stored_energies=np.where(is_as_at_first, grains.stored_energies, now))


def _structure(mesh: vtkDataSet, folder: Path) -> _Structure:
    """An image keeps its voxels, and other files are sampled at the voxels' centres. A plane is one voxel thick."""
    low, high = np.reshape(mesh.GetBounds(), (3, 2)).T
    sides = (high - low)[high > low]
    if isinstance(mesh, vtkImageData):
        counts = np.subtract(mesh.GetDimensions(), 1)[: len(sides)]
    else:
        counts = _voxel_counts(sides, folder)
    spacing = np.append(sides / counts, min(sides / counts))[:3]
    counts = np.append(counts, 1)[:3]
    if isinstance(mesh, vtkImageData):
        return _Structure(vtk_to_numpy(mesh.GetCellData().GetArray("grain")).reshape(counts[::-1]), low, spacing)
    values = sampled(mesh, low + (high > low) * spacing / 2, spacing, counts)
    return _Structure(np.where(values(INSIDE), values("grain"), _OUTSIDE), low, spacing)


def _voxel_counts(sides: np.ndarray, folder: Path) -> np.ndarray:
    """Those that an image of a rectangle or box would have. Other meshes get voxels ε wide."""
    if not (case := summary.read_summary(folder).get("case")):
        raise InputError(
            f"{folder / summary.NAME} is missing or damaged, and it has the size of the cells. Restore it, or run "
            "the case again with --resume, which writes it anew."
        )
    if cells := case["mesh"].get("cells"):
        return np.multiply(cells, case["mesh"]["degree"])
    counts = np.ceil(sides / case["model"]["epsilon"] - 1e-9)
    if counts.prod() > _MOST_VOXELS:
        raise InputError(
            f"the bounding box of this mesh takes {counts.prod():.2g} voxels of the size epsilon, which is too many. "
            "Resample a part of it in ParaView instead."
        )
    return counts.astype(int)


def _with_random_orientations(grains: StoredGrains, numbers: np.ndarray, folder: Path) -> StoredGrains:
    has_energies = summary.read_summary(folder).get("case", {}).get("grains", {}).get("stored_energy") is not None
    warn(
        "this run has no orientations, so the exported grains get random ones"
        + (", and no stored energy. To keep that" if has_energies else ". To choose them")
        + ", run it with grains.orientations."
    )
    angles = to_euler(random_orientations(len(numbers), np.random.default_rng(1)))
    return dataclasses.replace(grains, numbers=numbers, euler_angles=angles)


def _warn_of_a_scans_frame(folder: Path) -> None:
    """A run does not depend on how the Euler angles' frame lies in the map, but DAMASK's mechanics does."""
    keys = summary.read_summary(folder).get("case", {}).get("grains", {})
    if (
        keys.get("image")
        and not (keys.get("euler_frame") or keys.get("orientations"))
        and is_raw_scan(Path(keys["image"]))
    ):
        warn(
            "the orientations are in the frame of the scan's Euler angles, and DAMASK takes them in that of the map. "
            'To turn them, run the case with grains.euler_frame, which is "x-up" for the usual setting 2 of EDAX.'
        )


def _table(grains: StoredGrains, numbers: np.ndarray, first: int, particles: int) -> dict[str, np.ndarray]:
    """The columns of orientations.csv. A new run takes the particles for a frozen grain, so they need a row."""
    assert grains.euler_angles is not None
    rows = grains.rows(numbers)
    columns = dict(zip(ANGLES, grains.euler_angles[rows].T, strict=True))
    if grains.stored_energies is not None:
        columns["stored_energy"] = grains.stored_energies[rows]
    return {
        "grain": first + np.arange(len(numbers) + particles),
        **{name: np.pad(values, (0, particles)) for name, values in columns.items()},
        "former_number": np.pad(numbers.astype(np.int64), (0, particles), constant_values=-1),
    }

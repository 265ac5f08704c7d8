"""Raw scans in HDF5: Oxford's .h5oina, and EDAX's .h5 and .oh5. Each scan is a group with EBSD/Data and EBSD/Header."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, suggestion
from . import edax, oxford
from .claims import check_written
from .image import Image, Placement
from .point_tables import sampled
from .scan_grids import Grid, grid_of, in_order, stated_grid

if TYPE_CHECKING:
    import h5py

_OXFORD_ANGLES = "EBSD/Data/Euler"
_EDAX_ANGLES = ("EBSD/Data/Phi1", "EBSD/Data/Phi", "EBSD/Data/Phi2")
#: Where Oxford's software saves a scan that it has cleaned.
_CLEANED = "Data Processing"
#: EDAX's x and y of a row that is no point, as at the ends of a hexagonal grid's shorter rows.
_NO_POINT = -1111111


def holds_scan(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(_scans(file))
    except OSError:  # its reader tells why
        return False


def read(path: Path, array: str | None) -> Image:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        scan = _chosen(file, array)
        return _of_oxford(scan) if _OXFORD_ANGLES in scan else _of_edax(scan)


def place(path: Path, array: str | None) -> Placement:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return _located(_chosen(file, array))[0].placement


def _scans(file: "h5py.File") -> list[str]:
    groups = {name: group for name, group in file.items() if hasattr(group, "keys")}
    return [name for name, group in groups.items() if _OXFORD_ANGLES in group or all(a in group for a in _EDAX_ANGLES)]


def _chosen(file: "h5py.File", wanted: str | None) -> "h5py.Group":
    names = _scans(file)
    if not names:
        raise InputError("has no scan with Euler angles under EBSD/Data. Export it again, with the indexed EBSD map.")
    if wanted and wanted.strip("/") not in names:
        raise InputError(f"has no scan '{wanted}'. {suggestion(wanted, names)}")
    if not wanted and len(names) > 1:
        raise InputError(f'has the scans {", ".join(names)}. Name one beside image, as in array = "{names[0]}".')
    return file[wanted or names[0]]


def _located(scan: "h5py.Group") -> tuple[Grid, Grid | None, np.ndarray]:
    """The scan's grid, the one that its header states, and the coordinates in each row of its data."""
    is_oxford = _OXFORD_ANGLES in scan
    keys = ("X Cells", "Y Cells", "X Step", "Y Step") if is_oxford else ("nColumns", "nRows", "Step X", "Step Y")
    numbers = [float(_word(scan, f"EBSD/Header/{key}") or 0) for key in keys]
    # The header does not say how long a hexagonal grid's even rows are.
    is_hexagonal = (_word(scan, "EBSD/Header/Grid Type") or "").lower().startswith("hex")
    stated = None if is_hexagonal else stated_grid(numbers[:2], numbers[2:])
    check_written(scan[_OXFORD_ANGLES if is_oxford else _EDAX_ANGLES[0]])
    count = scan[_OXFORD_ANGLES].size // 3 if is_oxford else scan[_EDAX_ANGLES[0]].size
    axes = ("X", "Y") if is_oxford else ("X Position", "Y Position")
    coordinates = np.column_stack([_column(scan, f"EBSD/Data/{axis}", count) for axis in axes])
    if not coordinates.any() or not np.isfinite(coordinates).all():  # NaN lies outside a region of irregular shape
        coordinates = in_order(stated, count)
    points = coordinates[coordinates[:, 0] != _NO_POINT]
    if not len(points):
        raise InputError("has a scan without points. Export it again.")
    return grid_of(stated, sampled(points), lambda: points), stated, coordinates


def _of_oxford(scan: "h5py.Group") -> Image:
    grid, stated, coordinates = _located(scan)
    count = len(coordinates)
    is_cleaned = f"{_CLEANED}/Data/Euler" in scan
    source = scan[_CLEANED if is_cleaned else "EBSD"]
    if "Data/Phase" not in source:
        raise InputError(f"has no {source.name}/Data/Phase. Export it again.")
    groups = {
        int(number): oxford.group_of(
            float(_word(phase, "Laue Group") or 0),
            float(_word(phase, "Space Group") or 0),
            np.degrees(np.ravel(phase.get("Lattice Angles", ()))).tolist(),
        )
        for number, phase in (source.get("Header/Phases") or scan.get("EBSD/Header/Phases", {})).items()
    }
    degrees = np.degrees(_column(source, "Data/Euler", 3 * count)).reshape(count, 3)
    phases = np.nan_to_num(_column(source, "Data/Phase", count))
    points = oxford.Points(coordinates, degrees, phases, [_column(source, "Data/Bands", count)])
    image = oxford.image_of(points, groups, grid, stated)
    notes = [f"it has the scan as measured and as processed, and the one under '{_CLEANED}' is read."] * is_cleaned
    return dataclasses.replace(image, notes=[*image.notes, *notes])


def _of_edax(scan: "h5py.Group") -> Image:
    grid, stated, coordinates = _located(scan)
    count = len(coordinates)
    phases = {
        int(number): edax.phase_of(
            [code for key in ("Symmetry", "LGsymID", "PGsymID") if (code := _word(phase, key))],
            [float(_word(phase, f"Lattice Constant {angle}") or 0) for angle in ("alpha", "beta", "gamma")],
            _word(phase, "MaterialName"),
            _word(phase, "NumberFamilies"),
        )
        for number, phase in scan.get("EBSD/Header/Phase", {}).items()
    }
    angles = np.column_stack([_column(scan, name, count) for name in _EDAX_ANGLES])
    others = (_column(scan, f"EBSD/Data/{name}", count) for name in ("IQ", "CI", "Phase"))
    is_point = coordinates[:, 0] != _NO_POINT
    points = edax.Points(*(column[is_point] for column in (coordinates, angles, *others)))
    return edax.image_of(points, phases, grid, stated)


def _column(group: "h5py.Group", name: str, count: int) -> np.ndarray:
    """Zeros if the file lacks it."""
    if name not in group:
        return np.zeros(count)
    if group[name].size != count:
        raise InputError(f"has {group[name].size:,} numbers in {group[name].name}, and not {count:,}. Export it again.")
    return group[name][()].ravel().astype(float)


def _word(group: "h5py.Group", name: str) -> str | None:
    """A header's entry as text, so that single precision's 0.8 is 0.8."""
    if name not in group:
        return None
    value = next(iter(np.ravel(group[name][()])), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

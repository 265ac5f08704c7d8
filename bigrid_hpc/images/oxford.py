"""Oxford Instruments' .ctf: a raw scan on a square grid, or a stack of them, in degrees and micrometres."""

import math
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .crystallography import LAUE_GROUPS, Orientations, are_measured, from_degrees
from .image import Image, Placement
from .point_tables import Header, only_indexed, point_numbers, steps_along

_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")
#: Oxford lays a hexagonal crystal's x along a*, and we lay it along a. In degrees about c.
_HEXAGONAL_TURN = 30.0


def read(path: Path, array: str | None) -> Image:
    header = _header(path)
    placement = _placement(header)
    groups = _laue_groups(header)
    headings = _headings(header)
    table = header.points(math.prod(placement.shape), least_columns=len(headings))
    columns = dict(zip(headings, table.T, strict=False))
    phases = columns["phase"].astype(np.int64)
    if len(stray := np.setdiff1d(phases, [0, *groups])):
        raise InputError(f"has points of phase {stray[0]}, which its header lacks. Export it again, with every phase.")
    angles = np.column_stack([columns[f"euler{number}"] for number in (1, 2, 3)])
    is_indexed = (phases > 0) & (columns.get("error", 0) == 0) & are_measured(angles)
    angles, notes = from_degrees(angles[is_indexed])
    phases = phases[is_indexed]
    hexagonal = [phase for phase, group in groups.items() if group in ("6/m", "6/mmm")]
    angles[np.isin(phases, hexagonal), 2] += _HEXAGONAL_TURN
    pixels = only_indexed(_pixels(columns, placement), is_indexed)
    orientations = Orientations(angles, phases, groups, None)
    return Image(pixels, proportions=placement.spacing, orientations=orientations, notes=notes)


def place(path: Path, array: str | None) -> Placement:
    return _placement(_header(path))


def _header(path: Path) -> Header:
    return Header(path, "a .ctf file", lambda line: bool(re.match(r"\s*\d+\s+-?[\d.,]+\s", line)))


def _placement(header: Header) -> Placement:
    axes = "XYZ" if header.number("ZCells", 1) > 1 else "XY"
    shape = [int(header.number(f"{axis}Cells")) for axis in axes]
    return Placement(shape, [header.number(f"{axis}Step") for axis in axes])


def _laue_groups(header: Header) -> dict[int, str | None]:
    """Each phase's Laue group. A phase's line has its lengths, its angles, its name, and the number of that group."""
    count = int(header.number("Phases"))
    first = 1 + next(place for place, line in enumerate(header.lines) if line.strip().lower().startswith("phases"))
    by_number = {str(number): group for number, group in enumerate(LAUE_GROUPS, 1)}
    lines = header.lines[first : first + count]
    numbers = ["".join(line.split("\t")[3:4]).strip() for line in lines]  # empty if the line is too short
    return {phase: by_number.get(number) for phase, number in enumerate(numbers, 1)}


def _headings(header: Header) -> list[str]:
    headings = next(line for line in reversed(header.lines) if line.strip()).lower().split()
    if not set(_NEEDED) <= set(headings):
        raise InputError(
            "has no line that names the columns Phase, X, Y and Euler1 to Euler3. If it is cut short, copy it again; "
            "or export it again."
        )
    return headings


def _pixels(columns: dict[str, np.ndarray], placement: Placement) -> np.ndarray:
    """[x, y, z]: each pixel's point, from 1."""
    shape = placement.shape
    steps = placement.spacing or ()
    places = [steps_along(columns[axis], count, step) for axis, count, step in zip("xy", shape, steps, strict=False)]
    if len(shape) == 3:
        in_order = np.arange(len(places[0])) // (shape[0] * shape[1])
        places.append(steps_along(columns["z"], shape[2], steps[2]) if "z" in columns else in_order)
    # The file's y runs down the screen. Its z is reversed too, so that the specimen is turned and not mirrored.
    return np.flip(point_numbers(places, shape), tuple(range(1, len(shape))))

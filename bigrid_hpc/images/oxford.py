"""Oxford Instruments' .ctf, and what it shares with Oxford's other formats: a raw scan or a stack, in degrees."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .crystallography import LAUE_GROUPS, Orientations, are_blank, are_measured, from_degrees, monoclinic_group
from .image import Image, Placement
from .point_tables import Header, numbers_in, sampled, stray_phase
from .scan_grids import Grid, grid_of, in_order, scan_image, stated_grid

_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")
#: Oxford lays a crystal's x along a*, and we lay it along a. In degrees about c; a sixfold axis takes either sign.
_TURNS = {"-3": -30.0, "-3m": -30.0, "-31m": -30.0, "6/m": 30.0, "6/mmm": 30.0}
#: The trigonal space groups whose twofold axes lie between the a axes, by the International Tables.
_OF_31M = (149, 151, 153, 157, 159, 162, 163)
#: After a phase's name: the number of its Laue group, and that of its space group or the line's end.
_GROUPS = re.compile(r"\s(1[01]|[1-9])(?:\s+(\d{1,3})(?!\S)(?!\s+\d{1,3}(?!\S))|\s*$)")


class Points(NamedTuple):
    coordinates: np.ndarray
    angles: np.ndarray  # in degrees
    phases: np.ndarray
    qualities: Sequence[np.ndarray]  # each is 0 where no orientation was found


def read(path: Path, array: str | None) -> Image:
    header = _header(path)
    headings = _headings(header)
    groups = _laue_groups(header)
    columns = dict(zip(headings, header.points(None, _width(headings)).T, strict=False))
    stated = _stated(header, headings)
    coordinates = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    if stated and len(stated.counts) > coordinates.shape[1]:  # a stack without a column Z
        coordinates = np.column_stack([coordinates, in_order(stated, len(coordinates))[:, 2]])
    angles = np.column_stack([columns[f"euler{number}"] for number in (1, 2, 3)])
    is_measured = (columns["phase"] > 0) & are_measured(angles)
    angles[is_measured], notes = from_degrees(angles[is_measured])
    qualities = [columns.get("bands", columns["phase"]), columns.get("error", 0 * columns["phase"]) == 0]
    grid = grid_of(stated, sampled(coordinates), lambda: coordinates)
    image = image_of(Points(coordinates, angles, columns["phase"], qualities), groups, grid, stated)
    return dataclasses.replace(image, notes=[*image.notes, *notes])


def place(path: Path, array: str | None) -> Placement:
    header = _header(path)
    headings = _headings(header)
    stated = _stated(header, headings)
    axes = [headings.index(axis) for axis in "xyz" if axis in headings]
    if stated and len(stated.counts) > len(axes):  # only counting its points tells how many slices it has
        image = read(path, array)
        return Placement(image.shape, image.proportions)
    return grid_of(stated, header.sample(_width(headings))[:, axes], lambda: header.columns(axes)).placement


def group_of(number: float, space_group: float, lattice_angles: Sequence[float]) -> str | None:
    """From Oxford's number of the Laue group. The angles are in degrees."""
    group = dict(enumerate(LAUE_GROUPS[:11], 1)).get(int(number))
    return "-31m" if group == "-3m" and space_group in _OF_31M else monoclinic_group(group, lattice_angles)


def image_of(points: Points, groups: Mapping[int, str | None], grid: Grid, stated: Grid | None) -> Image:
    """A point with a phase and angles is indexed whatever its error code, which cleaning leaves as it was."""
    phases = points.phases.astype(np.int64)
    if len(stray := np.setdiff1d(phases, [0, *groups])):
        raise stray_phase(stray[0])
    is_indexed = (phases > 0) & are_measured(points.angles)
    for quality in points.qualities:
        is_indexed &= ~are_blank(points.angles, quality)
    angles, phases = points.angles[is_indexed], phases[is_indexed]
    for phase, group in groups.items():
        angles[phases == phase, 2] += _TURNS.get(group or "", 0)
    return scan_image(grid, stated, points.coordinates, is_indexed, Orientations(angles, phases, groups, None))


def _header(path: Path) -> Header:
    return Header(path, "a .ctf file", lambda line: bool(re.match(r"\s*\d+\s+-?[\d.,]+([eE][-+]?\d+)?\s", line)))


def _stated(header: Header, headings: Sequence[str]) -> Grid | None:
    counts = [header.number(f"{axis}Cells", 0) for axis in "XY"]
    steps = [header.number(f"{axis}Step", 0) for axis in "XY"]
    if (slices := header.number("ZCells", 1)) > 1:
        return stated_grid([*counts, slices], [*steps, header.number("ZStep", 0 if "z" in headings else None)])
    flat = [1.0] * ("z" in headings)
    return stated_grid(counts + flat, steps + flat)


def _laue_groups(header: Header) -> dict[int, str | None]:
    """A phase's line has its lengths, its angles, its name, and the numbers of its Laue group and its space group."""
    count = int(header.number("Phases"))
    first = 1 + next(place for place, line in enumerate(header.lines) if line.strip().lower().startswith("phases"))
    groups: dict[int, str | None] = {}
    for phase, line in enumerate(header.lines[first : first + count], 1):
        fields = [field.strip() for field in line.split("\t")]
        if len(fields) > 3 and fields[3].isdecimal():
            numbers = numbers_in(" ".join(fields[3:5]))
        else:  # its tabs have become spaces, which names have too
            found = _GROUPS.search(line)
            numbers = numbers_in(found[0]) if found else []
        number, space_group = [*numbers, 0, 0][:2]
        groups[phase] = group_of(number, space_group, numbers_in(line)[3:6])
    return groups


def _headings(header: Header) -> list[str]:
    headings = "".join(header.lines[-1:]).lower().split()
    if not set(_NEEDED) <= set(headings):
        raise InputError(
            "has no line that names the columns Phase, X, Y and Euler1 to Euler3. If it is cut short, copy it again; "
            "or export it again."
        )
    return headings


def _width(headings: Sequence[str]) -> int:
    """The columns up to the last that is needed. Some writers name more than they fill."""
    return 1 + max(place for place, heading in enumerate(headings) if heading in (*_NEEDED, "z"))

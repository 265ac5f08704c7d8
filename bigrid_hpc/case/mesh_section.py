"""The keys of [mesh] and [coarse], and which of them each shape takes."""

import math
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, model_validator

from ..errors import InputError
from ..json_types import JsonDict
from ..keys.kinds import MOST_COUNTED, Count, Number, Positive, Whole, listed, one_of
from ..keys.section import Section
from . import defaults
from .values import Degree, ExistingPath, Refinements

_GRID_KEYS = {"size", "origin", "cells", "spacing", "periodic", "element"}
_KEYS_BY_SHAPE = {
    "rectangle": _GRID_KEYS,
    "box": _GRID_KEYS,
    "disk": {"radius", "origin", "spacing"},
    "annulus": {"radii", "origin", "spacing"},
    None: {"file", "refine", "periodic"},
}
SHAPE_ONLY_KEYS = set().union(*_KEYS_BY_SHAPE.values()) - _KEYS_BY_SHAPE[None]
LATTICE = "lattice"
ELEMENTS = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


class Mesh(Section):
    shape: Annotated[str, one_of("rectangle", "box", "disk", "annulus")] | None = None
    file: ExistingPath | None = None
    size: list[Positive] | None = None
    origin: list[Number] | None = None
    radius: Positive | None = None
    radii: list[Positive] | None = None
    cells: Annotated[list[Count], listed] | None = None
    spacing: Positive | None = None
    refine: Refinements | None = None
    degree: Degree = 2
    element: Annotated[str, one_of(*ELEMENTS[2], *ELEMENTS[3], LATTICE)] | None = None
    periodic: Annotated[list[Annotated[str, one_of("x", "y", "z")]], listed] = []
    quadrature: Annotated[str, one_of("gauss", "lobatto")] = "gauss"
    _is_named: bool = PrivateAttr(False)
    _chosen: JsonDict = PrivateAttr(default_factory=dict)
    _from_image: JsonDict = PrivateAttr(default_factory=dict)

    @property
    def from_image(self) -> JsonDict:
        """The keys that the case left to its image."""
        return self._from_image

    @property
    def chosen(self) -> JsonDict:
        """The keys that the case left to us, if it names none of its discretisation."""
        return self._chosen

    def choose(self, keys: JsonDict) -> None:
        """Sets keys that the case left to us."""
        self._chosen = keys
        for key, value in keys.items():
            setattr(self, key, value)

    @property
    def names_discretisation(self) -> bool:
        return self._is_named

    @property
    def dimension(self) -> int:
        """Of a built-in shape."""
        return 3 if self.shape == "box" else 2

    @property
    def bounding_box(self) -> tuple[list[float], list[float]]:
        """Of a built-in shape: its lowest corner and its sides. The origin of a disk or an annulus is its centre."""
        origin = self.origin or []
        if self.size:
            return origin, self.size
        radius = self.radius or (self.radii or [1])[-1]
        return [centre - radius for centre in origin], [2 * radius] * 2

    @property
    def volume(self) -> float:
        """Of a built-in shape."""
        if self.size:
            return math.prod(self.size)
        inner, outer = self.radii or (0.0, self.radius or 1.0)
        return math.pi * (outer**2 - inner**2)

    @property
    def is_grid(self) -> bool:
        return self.shape in ("rectangle", "box")

    @property
    def is_lattice(self) -> bool:
        return self.element == LATTICE

    def with_elements(self) -> "Mesh":
        """The same cells, with elements in place of a lattice."""
        return self.model_copy(update={"element": ELEMENTS[self.dimension][1]}) if self.is_lattice else self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.at_most_one("shape", "file")
        self.at_most_one("cells", "spacing")
        self._is_named = bool(
            self.given(*self.model_fields_set & {"cells", "spacing", "degree", "element", "quadrature"})
        )
        if self.size and len(self.size) == 1:
            length = self.size[0]
            count = (self.cells or [400])[0]
            raise InputError(
                f"a 1D problem runs on a strip one cell high. Write size = [{length:g}, {length / count:g}] and "
                f"cells = [{count}, 1]; energies and volumes are then that height times the 1D ones."
            )
        if not self.given("shape", "file"):
            if not self.given("size", "cells"):
                raise InputError('no mesh is described. Give shape = "rectangle" and cells, or a file.')
            self.shape = "box" if len(self.size or self.cells or []) == 3 else "rectangle"
        allowed = _KEYS_BY_SHAPE[self.shape]
        if stray := self.given(*sorted(set().union(*_KEYS_BY_SHAPE.values()) - allowed)):
            raise InputError(f"a {self.shape or 'file'} takes {', '.join(sorted(allowed))}. Remove {stray[0]}.")
        self.periodic = sorted(set(self.periodic))
        if self.file:
            if self.periodic and self.refine:
                raise InputError("a periodic file cannot be refined here. Refine it in Gmsh, and remove refine.")
            self.refine = self.refine or 0
            return self
        self.origin = self.origin or [0.0] * self.dimension
        if self.is_grid:
            self._complete_grid()
        elif self.shape == "disk":
            self.radius = self.radius or 1.0
        elif not self.radii or len(self.radii) != 2 or self.radii[0] >= self.radii[1]:
            raise InputError("an annulus needs radii = [inner, outer], with inner < outer.")
        for key in self.given("size", "origin", "cells"):
            if len(getattr(self, key)) != self.dimension:
                raise InputError(f"a {self.shape} needs {self.dimension} entries in {key}.")
        return self

    def _complete_grid(self) -> None:
        self.size = self.size or [1.0] * self.dimension
        if self.cells and len(self.cells) == 1:
            self.cells = self.cells * self.dimension
        self.element = self.element or ELEMENTS[self.dimension][0]
        if self.is_lattice:
            for key, value in (("degree", defaults.DEGREE), ("quadrature", "lobatto")):
                if key in self.model_fields_set and getattr(self, key) != value:
                    raise InputError(f"a lattice has four even nodes along each side of a cell. Remove {key}.")
                setattr(self, key, value)
        elif self.element not in ELEMENTS[self.dimension]:
            raise InputError(f"a {self.shape} takes element = {' or '.join(ELEMENTS[self.dimension])}, or {LATTICE}.")
        if "z" in self.periodic and self.dimension == 2:
            raise InputError("a rectangle has no z direction. Remove it from periodic.")

    def counts(self, spacing: float) -> list[int]:
        """The fewest cells per direction of a rectangle or box that are no wider than `spacing`."""
        if not max(self.size or [0]) <= MOST_COUNTED * spacing:
            raise InputError(
                f"cells of width {spacing:.3g} are too many for mesh.size = {self.size}: over 1e9 along a side. Give "
                "the size, any spacing and model.epsilon in one unit, and check the potential's scale."
            )
        wanted = [math.ceil(length / spacing - 1e-9) for length in self.size or []]
        return [max(count, least) for count, least in zip(wanted, self.least_cells, strict=True)]

    @property
    def least_cells(self) -> list[int]:
        """Fewer than three cells around a periodic direction would share all their vertices."""
        return [3 if axis in self.periodic else 1 for axis in "xyz"[: self.dimension]]


class Coarse(Section):
    ratio: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    degree: Degree | None = None
    cells: Annotated[list[Count], listed] | None = None
    spacing: Positive | None = None
    file: ExistingPath | None = None
    refine: Refinements | None = None
    levels: Annotated[Whole, Field(ge=2, le=10)] | None = None

    @property
    def is_given(self) -> bool:
        return bool(self.given(*type(self).model_fields))

    @model_validator(mode="after")
    def _one_mesh(self) -> Self:
        self.at_most_one("ratio", "cells", "spacing", "file")
        if self.refine and not self.file:
            raise InputError("refine halves the cells of coarse.file. Give that file, or remove refine.")
        return self

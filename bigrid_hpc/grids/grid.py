"""A Lagrange space with its matrices, and the ladder of coarser meshes below it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from ..errors import InputError
from .cells import Cells
from .element import Lagrange
from .ghosts import Ghosted
from .mass import mass_operator


class Level:
    """A mesh that is described now and built when first used, with the next coarser one for multigrid."""

    def __init__(
        self,
        build: Callable[[], Any],
        cell_count: int,
        dimension: int,
        simplex: bool,
        spacing: float = math.nan,
        boundaries: Mapping[str, int] | None = None,
        coarser: "Level | None" = None,
    ) -> None:
        self._build = build
        self.cell_count, self.dimension, self.simplex = cell_count, dimension, simplex
        self.spacing = spacing  # as planned; unknown for a user's own mesh
        self.boundaries = dict(boundaries or {})
        self.coarser = coarser
        self._grids: dict[int, Grid] = {}

    @classmethod
    def of(cls, mesh: Any) -> "Level":
        hierarchy, index = get_level(mesh)
        coarser = cls.of(hierarchy[int(index) - 1]) if hierarchy is not None and index >= 1 else None
        count = mesh.comm.allreduce(mesh.cell_set.size)
        return cls(lambda: mesh, count, mesh.topological_dimension, mesh.ufl_cell().is_simplex, coarser=coarser)

    @functools.cached_property
    def mesh(self) -> Any:
        return self._build()

    def grid(self, degree: int) -> "Grid":
        if degree not in self._grids:
            self._grids[degree] = Grid(firedrake.FunctionSpace(self.mesh, "CG", degree), self)
        return self._grids[degree]

    def estimated_unknowns(self, degree: int) -> int:
        return round((degree * self.cells_per_side + 1) ** self.dimension)

    @property
    def cells_per_side(self) -> float:
        """Of a square or cube with as many cells."""
        return (self.cell_count / (math.factorial(self.dimension) if self.simplex else 1)) ** (1 / self.dimension)


class Grid:
    """A continuous Lagrange space. Its properties are collective when first used."""

    def __init__(self, space: Any, level: Level | None = None) -> None:
        self.space, self.mesh = space, space.mesh()
        if space.value_shape or space.ufl_element().family() not in ("Lagrange", "Q"):
            raise InputError("the space must be scalar and continuous. Use FunctionSpace(mesh, 'CG', degree).")
        self.dimension = self.mesh.geometric_dimension
        if self.mesh.extruded or self.dimension != self.mesh.topological_dimension or self.dimension == 1:
            raise InputError("the mesh must fill a flat 2D or a 3D domain, and not be extruded.")
        self.level = level or Level.of(self.mesh)
        self.comm = self.mesh.comm
        self.element = Lagrange.of(space)
        self.degree = self.element.degree
        self.size, self.owned = space.dim(), space.dof_dset.size
        self.numbering = space.dof_dset.lgmap.indices
        self.cell_nodes = space.cell_node_map().values

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.owned, self.size), comm=self.comm)

    @functools.cached_property
    def mass(self) -> PETSc.Mat:
        """For products and the diagonal."""
        return mass_operator(self) or self.assembled_mass

    @functools.cached_property
    def assembled_mass(self) -> PETSc.Mat:
        return self._assemble(lambda u, v: u * v)

    @functools.cached_property
    def stiffness(self) -> PETSc.Mat:
        return _without_zeros(self._assemble(lambda u, v: firedrake.inner(firedrake.grad(u), firedrake.grad(v))))

    @functools.cached_property
    def volume(self) -> float:
        ones, weights = self.mass.createVecs()
        ones.set(1)
        self.mass.mult(ones, weights)
        return weights.sum()

    @property
    def spacing(self) -> float:
        """The mean cell size: the side of the squares or cubes that a uniform mesh is cut from."""
        return self.volume ** (1 / self.dimension) / self.level.cells_per_side

    def below(self) -> "Grid | None":
        """The next multigrid level: degree 1 on this mesh, and from there on coarser meshes."""
        if self.degree > 1:
            return self.level.grid(1)
        return self.level.coarser.grid(1) if self.level.coarser else None

    def cells(self) -> Cells:
        """The cells that this rank owns."""
        coordinates = self.mesh.coordinates
        geometry = Lagrange.of(coordinates.function_space())
        vertices = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
        corners = Lagrange.linear(geometry.simplex, self.dimension)
        if geometry.degree == 1 and not np.array_equal(geometry.nodes, corners.nodes):
            geometry, vertices = corners, geometry.values(corners.nodes) @ vertices
        return Cells(geometry, self.element, vertices, self.numbering[self.cell_nodes])

    def points(self) -> np.ndarray:
        """Where the owned unknowns lie. On a periodic seam that is the low side, on any partition."""
        positions = self.cells().positions(self.element.nodes)
        points, work = np.empty((self.owned, self.dimension)), Ghosted(self)
        for axis in range(self.dimension):
            work.array[:] = -np.inf
            np.maximum.at(work.array, self.cell_nodes.ravel(), -positions[..., axis].ravel())
            points[:, axis] = -work.collect(PETSc.InsertMode.MAX_VALUES).array_r
        return points

    def boundary_nodes(self, *tags: int | str) -> np.ndarray:
        """The owned unknowns on these boundaries."""
        marks = Ghosted(self)
        for tag in tags:
            if tag != "on_boundary" and tag not in (known := self.boundary_tags()):
                raise InputError(f"the mesh has no boundary {tag!r}. Its tags are {known}, or use 'on_boundary'.")
            marks.array[firedrake.DirichletBC(self.space, 0, tag).nodes] = 1
        return np.flatnonzero(marks.collect().array_r).astype(PETSc.IntType)

    def boundary_tags(self) -> list[int]:
        markers = self.mesh.exterior_facets.unique_markers
        return [] if markers is None else markers.tolist()

    def _assemble(self, integrand: Callable[[Any, Any], Any]) -> PETSc.Mat:
        # Left to itself, UFL overestimates the degree on cells that are not affine.
        affine = self.element.simplex and self.mesh.coordinates.ufl_element().degree() == 1
        measure = firedrake.dx if affine else firedrake.dx(degree=2 * self.degree + 1)
        form = integrand(firedrake.TrialFunction(self.space), firedrake.TestFunction(self.space)) * measure
        return firedrake.assemble(form, mat_type="aij").petscmat


def _without_zeros(stiffness: PETSc.Mat) -> PETSc.Mat:
    """Right angles make half of the entries vanish, and products with this matrix set the solver's pace."""
    noise = 1e-13 * stiffness.getDiagonal().min()[1]
    starts, columns, values = stiffness.getValuesCSR()
    kept = (values > noise) | (values < -noise)  # MatFilter takes quadratic time in parallel
    starts = np.concatenate([[0], np.cumsum(kept, dtype=PETSc.IntType)], dtype=PETSc.IntType)[starts]
    sizes, comm = stiffness.getSizes(), stiffness.comm
    lean = PETSc.Mat().createAIJ(sizes, csr=(starts, columns[kept], values[kept]), comm=comm)
    stiffness.destroy()
    return lean

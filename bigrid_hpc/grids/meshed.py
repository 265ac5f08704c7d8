"""The grid of a Firedrake function space: a mesh file, a disk, or the user's own."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.fields import Field, as_ufl
from ..runtime import stack
from ..runtime.exchange import Fetch
from ..runtime.parallel import private
from .element import Lagrange
from .grid import Columns, Grid, Tag
from .space import Space

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry

firedrake = stack.firedrake()


class MeshGrid(Grid):
    """Nodes have Firedrake's global numbers, and `native` is the space with Firedrake's own distribution."""

    def __init__(self, function_space: "WithGeometry") -> None:
        self.function_space = function_space
        self.mesh = function_space.mesh()
        if function_space.value_shape or function_space.ufl_element().family() not in ("Lagrange", "Q"):
            raise InputError("the space must be scalar and continuous. Use FunctionSpace(mesh, 'CG', degree).")
        dimension = self.mesh.geometric_dimension
        if self.mesh.extruded or dimension != self.mesh.topological_dimension or dimension == 1:
            raise InputError(
                "the mesh must fill a flat 2D or a 3D domain, and not be extruded. For a 1D problem, use a strip "
                "such as RectangleMesh(400, 1, 2, 0.005)."
            )
        element, columns = _element(function_space)
        geometry, vertices = self._geometry()
        super().__init__(geometry, element, len(vertices), function_space.dim(), private(self.mesh.comm))
        self._vertices = vertices
        self._numbering = function_space.dof_dset.lgmap.indices.astype(np.int64)
        owned = function_space.dof_dset.size
        cell_nodes = function_space.cell_node_map().values[:, columns]
        self.native = Space(
            geometry, element, self.shape, vertices, cell_nodes, owned, self._numbering[owned:], self.comm
        )
        self.periods = self._found_periods()
        self._marks: dict[Tag, np.ndarray] = {}
        self._wall_weights: dict[Tag, np.ndarray] = {}

    def vertices(self, cells: np.ndarray) -> np.ndarray:
        return self._vertices[cells]

    def nodes(self, cells: np.ndarray, columns: Columns = slice(None)) -> np.ndarray:
        return self._numbering[self.native.cell_nodes[cells][:, columns]]

    def valences(self, cells: np.ndarray) -> np.ndarray:
        return self._valences[self.native.cell_nodes[cells]]

    def on_boundary(self, tag: Tag, nodes: np.ndarray) -> np.ndarray:
        if tag not in self._marks:
            marks = np.zeros(self.native.local)
            marks[firedrake.DirichletBC(self.function_space, 0, self._checked(tag)).nodes] = 1
            self._marks[tag] = self.native.collect(marks) > 0
        return self.fetch(nodes.ravel())(self._marks[tag]).reshape(nodes.shape)

    def wall_weights(self, tag: Tag, space: Space, nodes: np.ndarray) -> np.ndarray:
        if tag not in self._wall_weights:
            wall = firedrake.ds if tag == "on_boundary" else firedrake.ds(self._checked(tag))
            load = firedrake.assemble(firedrake.TestFunction(self.function_space) * wall)
            self._wall_weights[tag] = load.dat.data_ro.copy()
        return self.fetch(nodes)(self._wall_weights[tag])

    def fetch(self, nodes: np.ndarray) -> Fetch:
        """Collective. Reads these nodes from a Function's owned values."""
        return Fetch(nodes, self.native.starts, self.comm)

    def interpolant(self, field: Field) -> Callable[[float], np.ndarray]:
        """The owned values of a field in UFL, as a function of time."""
        time = firedrake.Constant(0.0)
        function = firedrake.Function(self.function_space)
        expression = as_ufl(field, time)

        def at(moment: float) -> np.ndarray:
            time.assign(moment)
            return function.interpolate(expression).dat.data_ro

        return at

    def load(self, field: Field, quadrature_degree: int) -> Callable[[float], np.ndarray]:
        """The owned part of (field, φ), as a function of time."""
        time = firedrake.Constant(0.0)
        load = firedrake.Cofunction(self.function_space.dual())
        form = as_ufl(field, time) * firedrake.TestFunction(self.function_space)
        assembler = stack.require("firedrake.assemble").get_assembler(
            form * firedrake.dx(self.mesh, degree=quadrature_degree)
        )

        def at(moment: float) -> np.ndarray:
            time.assign(moment)
            return assembler.assemble(tensor=load).dat.data_ro

        return at

    @functools.cached_property
    def _valences(self) -> np.ndarray:
        counts = np.bincount(self.native.cell_nodes.ravel(), minlength=self.native.local)
        self.native.collect(counts)
        return self.native.fill(counts).astype(np.int16)

    def _checked(self, tag: Tag) -> Tag:
        markers = self.mesh.exterior_facets.unique_markers
        known = [] if markers is None else markers.tolist()
        if tag != "on_boundary" and tag not in known:
            raise InputError(f"the mesh has no boundary {tag!r}. Its tags are {known}, or use 'on_boundary'.")
        return tag

    def _geometry(self) -> tuple[Lagrange, np.ndarray]:
        coordinates = self.mesh.coordinates
        geometry, columns = _element(coordinates.function_space())
        vertices = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values[:, columns]]
        corners = Lagrange.linear(geometry.simplex, geometry.dimension)
        if geometry.degree == 1 and not np.array_equal(geometry.nodes, corners.nodes):
            return corners, geometry.values(corners.nodes) @ vertices
        return geometry, vertices

    def _found_periods(self) -> np.ndarray:
        """A direction is periodic if some node lies on both of its sides."""
        if self.mesh.coordinates.ufl_element().family() in ("Lagrange", "Q"):
            return np.zeros(self.dimension)
        corners = self.native.cell_nodes[:, self.element.corners]
        lowest = np.stack([self.native.with_ghosts(along.copy())[corners] for along in self.native.points().T], axis=2)
        positions = self.geometry.values(self.element.nodes[self.element.corners]) @ self._vertices
        extent = self.bounds[1] - self.bounds[0]
        jumps = (positions - lowest).max(axis=(0, 1), initial=0)
        return extent * (np.max(self.comm.allgather(jumps), axis=0) > extent / 2)


def _element(function_space: "WithGeometry") -> tuple[Lagrange, np.ndarray]:
    """The space's element, and the order of its nodes among Firedrake's.

    Sum factorisation needs those of a cube row by row.
    """
    element = getattr(function_space.finat_element, "base_element", function_space.finat_element)
    if not element.has_pointwise_dual_basis:
        raise InputError("the space's unknowns are not point values. Use the default variant of 'CG'.")
    simplex = function_space.mesh().ufl_cell().is_simplex
    nodes = np.array(element.dual_basis[1].points)
    columns = np.arange(len(nodes)) if simplex else np.lexsort(nodes.round(12).T[::-1])
    return Lagrange.through(simplex, nodes[columns]), columns

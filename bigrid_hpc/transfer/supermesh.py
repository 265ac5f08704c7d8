"""The distributed supermesh projection, for use on its own in any Firedrake program."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..grids.cells import Shape
from ..grids.element import Lagrange
from ..grids.meshed import MeshGrid
from ..grids.space import Space
from ..operators.cell_loop import CellLoop
from ..runtime import stack
from .projection import NonNested

if TYPE_CHECKING:
    from firedrake import Function
    from firedrake.functionspaceimpl import WithGeometry

firedrake = stack.firedrake()

_FAMILIES = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")


class Supermesh:
    """L² projection between Lagrange spaces on two meshes, partitioned in any way.

    The spaces may be continuous or not, and both scalar, vector or tensor. Either may in fact be the finer one.
    `matrix` is the PETSc matrix B_ij = (φ_i, ψ_j) of one component, with φ in `fine` and ψ in `coarse`, and `overlap`
    the area or volume that the meshes share.
    """

    def __init__(self, coarse: "WithGeometry", fine: "WithGeometry") -> None:
        self._coarse = coarse
        self._fine = fine
        _check_kind(coarse, "coarse")
        _check_kind(fine, "fine")
        if _components(coarse) != _components(fine):
            raise InputError(
                f"the coarse space's values are {_components(coarse)}, and the fine one's are {_components(fine)}. "
                "Give both the same components."
            )
        self._transfer = NonNested(_mass_loop(coarse), _mass_loop(fine))
        self.matrix = self._transfer.matrix
        self.overlap = self._transfer.overlap

    def prolong(self, function: "Function", out: "Function | None" = None) -> "Function":
        """Project a coarse function into the fine space."""
        return _apply(self._transfer.prolong, function, self._coarse, out, self._fine)

    def restrict(self, function: "Function", out: "Function | None" = None) -> "Function":
        """Project a fine function into the coarse space."""
        return _apply(self._transfer.restrict, function, self._fine, out, self._coarse)


class _CellConstants(Space):
    """Degree 0, as linear elements whose corners all share the cell's one unknown."""

    def points(self) -> np.ndarray:
        centres = np.empty((self.owned, self.dimension))
        centres[self.cell_nodes[:, 0]] = self.vertices.mean(axis=1)
        return centres


def _check_kind(space: "WithGeometry", name: str) -> None:
    if not isinstance(space, firedrake.functionspaceimpl.WithGeometry):
        raise InputError(f"a supermesh joins two function spaces, but `{name}` is a {type(space).__name__}.")
    element = space.ufl_element()
    if element.family() == "Mixed":
        raise InputError(f"the {name} space is mixed. Build a Supermesh for each of its parts.")
    if space.mesh().extruded or space.mesh().topological_dimension != space.mesh().geometric_dimension:
        raise InputError(f"the {name} mesh must fill a flat 2D or a 3D domain, and not be extruded.")
    if element.family() not in _FAMILIES:
        raise InputError(f"a supermesh cannot take the {name} space's {element.family()} element. Use 'CG' or 'DG'.")
    if _nodes(space) is None:
        raise InputError(f"the {name} space's unknowns must be the point values of one polynomial. Remove its variant.")
    if space.boundary_set:
        raise InputError(f"the {name} space is restricted. Give the whole space, with its boundary nodes.")


def _nodes(space: "WithGeometry") -> np.ndarray | None:
    """The reference points whose values are a cell's unknowns, if there are such."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    if element.complex.is_macrocell() or not element.has_pointwise_dual_basis:
        return None
    return np.array(element.dual_basis[1].points)


def _components(space: "WithGeometry") -> str:
    if not space.value_shape:
        return "scalars"
    is_symmetric = space.block_size < math.prod(space.value_shape)
    return f"{'symmetric, ' if is_symmetric else ''}of shape {space.value_shape}"


def _mass_loop(space: "WithGeometry") -> CellLoop:
    """The cell loop of one component, with a rule that is exact for its mass matrix."""
    grid = MeshGrid(firedrake.FunctionSpace(space.mesh(), "CG", 1))
    simplex = grid.geometry.simplex
    nodes = _nodes(space)
    assert nodes is not None
    cell_nodes = space.cell_node_map().values
    if is_constant := len(nodes) == 1:
        element = Lagrange.linear(simplex, grid.dimension)
        columns = np.zeros(len(element.nodes), int)
    else:
        columns = np.arange(len(nodes)) if simplex else np.lexsort(nodes.round(12).T[::-1])  # a cube's go row by row
        element = Lagrange.through(simplex, nodes[columns])
    owned = space.dof_dset.size
    ghosts = space.dof_dset.lgmap.block_indices[owned:].astype(np.int64)
    kind = _CellConstants if is_constant else Space
    unknowns = kind(
        grid.geometry, element, grid.shape, grid.native.vertices, cell_nodes[:, columns], owned, ghosts, grid.comm
    )
    jacobian_degree = grid.dimension - 1 if grid.shape == Shape.CURVED else 0
    return CellLoop(unknowns, 2 * element.degree + jacobian_degree)


def _apply(
    projection: Callable[[np.ndarray], np.ndarray],
    function: "Function",
    source: "WithGeometry",
    out: "Function | None",
    target: "WithGeometry",
) -> "Function":
    out = firedrake.Function(target) if out is None else out
    if function.function_space() != source or out.function_space() != target:
        raise InputError("the function is not in the space that this supermesh was built for.")
    given = function.dat.data_ro.reshape(-1, source.block_size)
    result = np.column_stack([projection(np.array(component)) for component in given.T])
    values = out.dat.data_wo
    values[:] = result.reshape(values.shape)
    return out

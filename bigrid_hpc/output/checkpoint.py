"""Checkpoints. Fields are stored with their cells, so they load on any partition, and on any mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .. import __version__
from ..errors import InputError
from ..grids.cells import Cells
from ..grids.element import Lagrange
from ..grids.grid import Grid
from ..simulation.simulation import Simulation
from ..simulation.stepper import Stepper
from ..timing import phase
from ..transfer.interpolation import OutsideMesh, evaluation_matrix
from .store import Rows, Store, stored_size, write_store


def save_checkpoint(simulation: Simulation, path: str | Path) -> None:
    """Write all of a simulation's state to one file, atomically."""
    write_checkpoint(Path(path), simulation._stepper)


def load_checkpoint(simulation: Simulation, path: str | Path) -> None:
    """Continue from a checkpoint in a simulation built as the saved one was, on any number of ranks."""
    if not Path(path).is_file():
        raise InputError(f"the checkpoint {path} does not exist.")
    Checkpoint(Path(path), simulation._stepper.grid.comm).restore(simulation._stepper)


@phase("checkpoint")
def write_checkpoint(path: Path, stepper: Stepper, provenance: Mapping[str, Any] | None = None) -> None:
    """`provenance` is stored for the caller, in the header."""
    header, arrays = _contents(stepper)
    write_store(path, {**header, **(provenance or {})}, arrays, stepper.grid.comm)


def checkpoint_size(stepper: Stepper) -> int:
    return stored_size(_contents(stepper)[1], stepper.grid.comm)


def _contents(stepper: Stepper) -> tuple[dict[str, Any], dict[str, Rows]]:
    header: dict[str, Any] = {"release": __version__, "problem": _problem(stepper), "state": stepper.state()}
    header |= {"grids": {}, "fields": {}}
    arrays = {}
    for name, (grid, vector) in stepper.fields().items():
        header["fields"][name] = grid_name = "fine" if grid is stepper.grid else "coarse"
        arrays[f"fields/{name}"] = vector.array_r
        if grid_name not in header["grids"]:
            cells = grid.cells()
            header["grids"][grid_name] = {
                "simplex": cells.element.simplex,
                "geometry_nodes": cells.geometry.nodes.tolist(),
                "element_nodes": cells.element.nodes.tolist(),
            }
            arrays[f"grids/{grid_name}/vertices"] = cells.vertices
            arrays[f"grids/{grid_name}/unknowns"] = cells.unknowns.astype(np.int64)
            del cells
    return header, {name: Rows.of(array) for name, array in arrays.items()}


class Checkpoint:
    """A checked file, of which each rank holds an even share."""

    @phase("checkpoint")
    def __init__(self, path: Path, comm: Any) -> None:
        self.path, self._comm = path, comm
        self._store = Store(path, comm)
        self.header = self._store.header
        self._evaluations: dict[tuple[str, Grid], PETSc.Mat] = {}

    @phase("checkpoint")
    def field(self, name: str, grid: Grid) -> PETSc.Vec:
        """A stored field's interpolant on a grid; on the grid that wrote it, the very same values."""
        values, key = self._store.rows(f"fields/{name}"), (self.header["fields"][name], grid)
        if key not in self._evaluations:
            self._evaluations[key] = self._evaluation(*key, len(values))
        stored, result = self._evaluations[key].createVecs()
        stored.array[:] = values
        self._evaluations[key].mult(stored, result)
        return result

    def restore(self, stepper: Stepper) -> None:
        for name, value in _problem(stepper).items():
            if (stored := self.header["problem"].get(name, value)) != value:
                raise InputError(f"{self.path} was written with {name} = {stored}, not {value}. Use the same {name}.")
        for name, (grid, vector) in stepper.fields().items():
            self.field(name, grid).copy(vector)
        stepper.restore(self.header["state"])

    def _evaluation(self, grid_name: str, grid: Grid, owned: int) -> PETSc.Mat:
        stored = self.header["grids"][grid_name]
        geometry, element = (Lagrange(stored["simplex"], stored[key]) for key in ("geometry_nodes", "element_nodes"))
        if geometry.dimension != grid.dimension:
            raise InputError(f"{self.path} holds a {geometry.dimension}D field, but the mesh is {grid.dimension}D.")
        vertices, unknowns = (self._store.rows(f"grids/{grid_name}/{key}") for key in ("vertices", "unknowns"))
        try:
            cells = Cells(geometry, element, vertices, unknowns)
            return evaluation_matrix(cells, grid.points(), owned, self._comm, clamp=True)
        except OutsideMesh as outside:
            raise InputError(
                f"the field in {self.path} does not reach the point {outside.point}. "
                "The new mesh must lie within the old one's domain."
            ) from None


def _problem(stepper: Stepper) -> dict[str, Any]:
    return {
        "scheme": stepper.stepping.scheme,
        "epsilon": stepper.model.epsilon,
        "mobility": stepper.model.mobility,
        "unknowns": stepper.grid.size,
    }

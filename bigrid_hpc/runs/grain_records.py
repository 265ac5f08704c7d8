"""Writes a polycrystal's tables."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..errors import warn
from ..measuring.boundaries import boundary_rows
from ..measuring.census import grain_rows, living
from ..model.grains import GrainGrowth
from ..output.grain_table import ANGLES, BOUNDARIES, NAME, ORIENTATIONS, GrainTable, lines, write_orientations
from ..output.growing_tables import Due
from ..output.own_files import OwnFiles
from ..runtime.parallel import in_turn, on_root, share
from ..stepping.state import State


class GrainRecords:
    """A resumed run keeps the rows that are `due`, by a table's name. All is collective, but for `sync` on rank 0."""

    def __init__(self, folder: Path, state: State, due: Callable[[str], Due | None]) -> None:
        model = state.model
        assert isinstance(model, GrainGrowth)
        self._state = state
        self._comm = state.band.comm
        self._tables = dict[str, GrainTable]()
        self._has_boundaries = model.is_unequal or model.crystals.orientations is not None

        def open_files() -> list[str]:
            for name in (NAME, BOUNDARIES) if self._has_boundaries else (NAME,):
                self._tables[name] = GrainTable(folder / name, state.band.dimension, due(name))
            return [warning for table in self._tables.values() for warning in table.warnings]

        for warning in on_root(self._comm, open_files):
            warn(warning)
        if model.crystals.orientations is not None:
            columns = _orientation_rows(model, self._comm)

            def write(more: Iterable[str]) -> None:
                with OwnFiles(folder).writing(ORIENTATIONS):
                    write_orientations(folder, columns, more)

            in_turn(self._comm, lines(columns) if self._comm.rank else "", write)

    def append(self, time: float) -> None:
        """Each rank words the rows of its share of the grains, and rank 0 writes them down."""
        by_table = {NAME: grain_rows(self._state)}
        if self._has_boundaries:
            by_table[BOUNDARIES] = boundary_rows(self._state, living(self._state))
        for name, columns in by_table.items():
            in_turn(self._comm, lines(columns, time), functools.partial(self._write, name, list(columns)))

    def sync(self) -> dict[str, int]:
        """Returns the number of rows in each table."""
        for table in self._tables.values():
            table.sync()
        return {name: table.rows for name, table in self._tables.items()}

    def _write(self, table: str, names: list[str], parts: Iterable[str]) -> None:
        self._tables[table].append(names, parts)


def _orientation_rows(model: GrainGrowth, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """The columns of orientations.csv for this rank's share of all grains, with the seeds that are yet to come."""
    from ..model.orientations import to_euler  # SciPy is slow to import

    orientations = model.crystals.orientations
    stored = model.crystals.stored_energies
    assert orientations is not None
    mine = share(model.field_count - 1, comm)
    columns = {
        "grain": model.numbers[1:][mine],
        **dict(zip(ANGLES, to_euler(orientations[1:][mine]).T, strict=True)),
    }
    return columns if stored is None else columns | {"stored_energy": stored[1:][mine]}

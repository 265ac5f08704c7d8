"""Writes a polycrystal's tables."""

import functools
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..measuring.boundaries import boundary_rows
from ..measuring.census import grain_rows, living
from ..model.grains import GrainGrowth
from ..output.grain_table import ANGLES, BOUNDARIES, GrainTable, lines, write_orientations
from ..runtime.parallel import in_turn, on_root, share
from ..stepping.state import State


class GrainRecords:
    """A resumed run keeps the rows up to `last_time`. All is collective, but for `sync` on rank 0."""

    def __init__(self, folder: Path, state: State, last_time: float) -> None:
        model = state.model
        assert isinstance(model, GrainGrowth)
        self._state = state
        self._comm = state.band.comm
        self._tables = list[GrainTable]()
        self._has_boundaries = model.is_unequal or model.crystals.orientations is not None

        def open_files() -> None:
            self._tables.append(GrainTable(folder, last_time))
            if self._has_boundaries:
                self._tables.append(GrainTable(folder, last_time, BOUNDARIES))

        on_root(self._comm, open_files)
        if model.crystals.orientations is not None:
            columns = _orientation_rows(model, self._comm)
            text = lines(columns) if self._comm.rank else ""
            in_turn(self._comm, text, lambda more: write_orientations(folder, columns, more))

    def append(self, time: float) -> None:
        """Each rank words the rows of its share of the grains, and rank 0 writes them down."""
        by_table = [grain_rows(self._state)]
        if self._has_boundaries:
            by_table.append(boundary_rows(self._state, living(self._state)))
        for index, columns in enumerate(by_table):
            in_turn(self._comm, lines(columns, time), functools.partial(self._write, index, list(columns)))

    def sync(self) -> None:
        for table in self._tables:
            table.sync()

    def _write(self, index: int, names: list[str], parts: Iterable[str]) -> None:
        self._tables[index].append(names, parts)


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

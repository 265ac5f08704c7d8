"""Checkpoints: all that a run needs to go on, on any number of ranks."""

import functools
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import __version__
from ..errors import InputError
from ..grids.cells import Cells
from ..grids.search import with_addresses
from ..json_types import JsonDict, JsonMapping
from ..model.allen_cahn import AllenCahn
from ..model.crystals import Crystals
from ..model.grains import GrainGrowth
from ..operators.element_band import ElementBand
from ..runtime.exchange import Delivery, Fetch, distinct, run_starts
from ..runtime.parallel import share
from ..runtime.timing import phase
from ..schemes.base import Scheme
from ..simulation.locating import located
from ..simulation.loop_state import Saved
from ..simulation.problem import Problem
from ..simulation.simulation import Simulation
from ..simulation.stepper import Stepper
from ..stepping.forced_cells import ForcedCells
from ..tiles.band import TileBand
from ..transfer.interpolation import OutsideMesh, locate
from .store import Rows, Store, stored_size, write_store
from .stored_elements import StoredElements, element_contents
from .stored_tiles import StoredTiles, tile_contents

_ENTRIES_AT_ONCE = 1 << 22
_GRAIN_TABLES = ("orientations", "stored_energies")


def save_checkpoint(simulation: Simulation, path: str | Path) -> None:
    """Write all of a simulation's state to one file, atomically."""
    write_checkpoint(Path(path), simulation._stepper)


def load_checkpoint(simulation: Simulation, path: str | Path) -> None:
    """Continue from a checkpoint in a simulation built as the saved one was, on any number of ranks."""
    if not Path(path).is_file():
        raise InputError(f"the checkpoint {path} does not exist.")
    problem = simulation._stepper.problem
    simulation._stepper = Checkpoint(Path(path), problem.grid.comm).restored(problem)


@phase("checkpoint")
def write_checkpoint(path: Path, stepper: Stepper, provenance: JsonMapping | None = None) -> None:
    """Collective. Writes the stepper's state, with the caller's `provenance` in the header."""
    header, arrays = _contents(stepper)
    write_store(path, {**header, **(provenance or {})}, arrays, stepper.grid.comm)


def checkpoint_size(stepper: Stepper) -> int:
    return stored_size(_contents(stepper)[1], stepper.grid.comm)


def _contents(stepper: Stepper) -> tuple[JsonDict, dict[str, Rows]]:
    state = stepper.state
    band = state.band
    model = stepper.model
    header: JsonDict = {
        "release": __version__,
        "problem": _identity(stepper.problem, model),
        "state": stepper.saved_state(),
        "resting_values": model.potential.resting_values.tolist(),
        "constants": {"wells": model.potential.wells, "mobility": model.mobility},
    }
    of_grains: dict[str, Rows] = {}
    if isinstance(model, GrainGrowth):
        header["grains"], of_grains = _grain_contents(model, band.comm)
    fields = {"u": state.u, **{f"increment_{age}": values for age, values in enumerate(state.past.increments)}}
    if isinstance(band, TileBand):
        entries, arrays = tile_contents(state.active, band, fields)
    else:
        assert isinstance(band, ElementBand)
        on_bands = {name: (band, values) for name, values in fields.items()} | stepper.scheme.fields()
        entries, arrays = element_contents(state.active, on_bands)
    return header | entries, arrays | of_grains


def _grain_contents(model: GrainGrowth, comm: MPI.Comm) -> tuple[JsonDict, dict[str, Rows]]:
    """The header's entry and the arrays for the grains, without the seeds, which are drawn again."""
    count = model.seed_fields.start
    crystals = model.crystals
    entry = {
        "numbers": model.numbers[1:count].tolist() if comm.rank == 0 else None,  # rank 0 writes the header
        "frozen": list(model.frozen_fields),
        "symmetry": crystals.symmetry,
    }
    tables = {name: getattr(crystals, name) for name in _GRAIN_TABLES}
    mine = share(count, comm)
    return entry, {f"grains/{name}": Rows.of(rows[mine]) for name, rows in tables.items() if rows is not None}


class Checkpoint:
    """A checkpoint file whose checksums hold. All methods are collective."""

    @phase("checkpoint")
    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        store = Store(path, comm)
        self.path = path
        self._comm = comm
        self._store = store
        self.header = store.header
        self._stored = StoredTiles(store) if "lattice" in store.header else StoredElements(store)

    @phase("checkpoint")
    def restored(self, problem: Problem) -> Stepper:
        for name, value in _identity(problem, problem.model).items():
            stored = self.header["problem"].get(name, "scalar" if name == "model" else value)
            # The schemes auto and bigrid take the same steps, and release 0.2 called both `bigrid`.
            if stored != value and {stored, value} != {"auto", "bigrid"}:
                raise InputError(f"{self.path} was written with {name} = {stored}, not {value}. Use the same {name}.")
        active = problem.active_set(self._model(problem))
        state = self.header["state"]
        names = ["u", *(f"increment_{age}" for age in range(len(state["past_steps"])))]
        band, (u, *increments) = self._stored.load(active, names)
        forced = ForcedCells(active, problem.stepping.horizon)
        return Stepper(problem, forced, band, (u, Saved(state, increments, self._load_scheme_fields)))

    def _model(self, problem: Problem) -> AllenCahn:
        """The problem's model, with the grains, wells and mobility that the saved run had."""
        header = self.header
        model = problem.model
        grid = problem.grid
        if isinstance(model, GrainGrowth):
            grains = header["grains"]
            names = [name for name in _GRAIN_TABLES if f"grains/{name}" in self._store]
            tables = {name: np.concatenate(self._comm.allgather(self._store.rows(f"grains/{name}"))) for name in names}
            if model.laws.need_orientations and "orientations" not in tables:
                raise InputError(
                    f"{self.path} has no orientations, which the boundaries need. Build it as it was saved."
                )
            crystals = Crystals(**tables, symmetry=grains.get("symmetry", "cubic"))
            model = problem.with_seeds(model.with_grains(np.array(grains["numbers"]), grains["frozen"], crystals))
        if constants := header.get("constants"):
            return model.for_field(
                constants["wells"], grid.bounds.mean(axis=0), constants["mobility"], constants["wells"]
            ).paced(grid.bounds, problem.stepping.horizon)
        record = header["state"]["record"]
        return located(model, grid, (record["min"], record["max"]), problem.stepping.horizon)

    def _load_scheme_fields(self, scheme: Scheme) -> None:
        for name, (band, values) in scheme.fields().items():
            assert isinstance(self._stored, StoredElements)
            values[:] = self._stored.coarse_field(name, band)

    @functools.cached_property
    def _whole_field(self) -> tuple[Cells, np.ndarray]:
        return self._stored.whole_field()

    @phase("checkpoint")
    def field_at(self, points: np.ndarray) -> np.ndarray:
        """Collective. The stored u at this rank's points, on any mesh."""
        if "grains" in self.header:
            raise InputError(
                f"initial.checkpoint: {self.path} holds grains, not one field. Go on with them by --resume."
            )
        cells, values = self._whole_field
        if cells.geometry.dimension != points.shape[1]:
            raise InputError(
                f"{self.path} holds a {cells.geometry.dimension}D field, but the mesh is {points.shape[1]}D."
            )
        length = _ENTRIES_AT_ONCE // len(cells.element.nodes)
        starts = run_starts(len(values), self._comm)
        addressed = with_addresses(cells, self._comm)
        parts = []
        most_points = self._comm.allreduce(len(points), op=MPI.MAX)  # all ranks must take part in every round
        for start in range(0, max(1, most_points), length):
            try:
                found = locate(addressed, points[start : start + length], self._comm)
            except OutsideMesh as outside:
                raise InputError(
                    f"the field in {self.path} does not reach the point {outside.point}. "
                    "The new mesh must lie within the old one's domain."
                ) from None
            ranks, indices = found.unknowns.T.astype(np.int64)
            hosts, places = distinct(indices * self._comm.size + ranks)
            question = Delivery(hosts % self._comm.size, self._comm)
            unknowns = question.reply(cells.unknowns[question.send(hosts // self._comm.size)])
            if starts[-1]:
                # A resting cell needs no value, so it asks for one that takes no message.
                spare = min(starts[self._comm.rank], starts[-1] - 1)
                nodal = Fetch(np.where(unknowns < 0, spare, unknowns).ravel(), starts, self._comm)(values)
            else:  # every cell is at rest
                nodal = np.zeros(unknowns.size)
            # A resting cell has −1 − its label in place of its unknowns.
            at_rest = np.array([0.0, *self.header.get("resting_values", ())])[np.maximum(-unknowns, 0)]
            nodal = np.where(unknowns < 0, at_rest, nodal.reshape(at_rest.shape))
            reference = cells.element.clamped(found.reference)
            parts.append((cells.element.values(reference) * nodal[places]).sum(axis=1))
        return np.concatenate(parts)


def _identity(problem: Problem, model: AllenCahn) -> JsonDict:
    """What a checkpoint must share with the run that goes on from it."""
    return {
        "model": "grains" if isinstance(model, GrainGrowth) else "scalar",
        "scheme": problem.stepping.scheme,
        "epsilon": model.epsilon,
        "mobility": "a formula" if model.mobility_field.free_symbols else model.mobility,
        "unknowns": problem.grid.size,
    }

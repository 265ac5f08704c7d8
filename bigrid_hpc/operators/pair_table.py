"""The boundaries between the fields that share a place, in the order in which the C loops meet them."""

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..errors import InputError, warn
from ..formulas.boundary_laws import LEAST_ENERGY, MOST_ENERGY, PLAIN_GAMMA, gammas, layer_share
from ..model.crystals import PLAIN_TENSION, Boundaries
from ..model.grains import GrainGrowth
from ..runtime.exchange import distinct, spanned
from ..runtime.parallel import together

#: The equation is divided by σ m, the boundary's energy times its mobility, so that is kept above this.
_LEAST_MOBILITY = 1e-10
#: A boundary may need this much less than the spacing that was planned from samples of its formula.
_NARROWER_THAN_PLANNED = 0.85
#: Of ε × the difference in stored energy. A plain boundary is then about 5% too slow.
_LARGEST_DRIVE = 0.75


class PairTable:
    """The energy and mobility of each pair of grains, as the C loops take them."""

    def __init__(self, model: GrainGrowth, comm: MPI.Comm) -> None:
        self._model = model
        self._comm = comm
        self._warned = set[str]()
        self.varies_in_time = bool(model.recovery)
        self.has_stored_energy = self.varies_in_time or bool(model.stored_energies(0.0).any())
        #: Of the last densities that were asked for, by which a new band's boundaries are judged.
        self._time = 0.0

    def densities(self, fields: np.ndarray, time: float) -> np.ndarray:
        """Local. The stored energy's part of these fields' density. NaN tells the C loops that one is a particle."""
        model = self._model
        self._time = time
        densities = PLAIN_TENSION * model.epsilon * model.stored_energies(time, fields)
        densities[np.isnan(densities)] = np.inf  # so that the step fails
        densities[np.isin(fields, model.frozen_fields)] = np.nan
        return densities

    def rows(self, starts: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Collective. (γ − 3/2, σ m) for each group of `fields`, each of its members, and each later member of it."""
        members = np.arange(starts[-1])
        later = np.repeat(starts[1:], np.diff(starts)) - members - 1
        first = np.repeat(fields[members], later)
        second = fields[spanned(members + 1, later)]
        keys, places = distinct(first * self._model.field_count + second)
        first, second = np.divmod(keys, self._model.field_count)
        found = self._model.boundaries(first, second)
        self._check(first, second, found)
        mobilities = np.maximum(found.energies * found.mobilities, _LEAST_MOBILITY)
        return np.column_stack([gammas(found.energies) - PLAIN_GAMMA, mobilities]).take(places, axis=0)

    def _check(self, first: np.ndarray, second: np.ndarray, found: Boundaries) -> None:
        model = self._model
        energies = found.given_energies
        with together(self._comm):
            for key, values in (("energy", energies), ("mobility", found.mobilities)):
                if len(wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
                    raise InputError(
                        f"grains.boundary_{key} is {values[wrong[0]]:.3g} between the grains "
                        f"{model.numbers[first[wrong[0]]]} and {model.numbers[second[wrong[0]]]}. Keep it finite, and "
                        "at 0 or more."
                    )
        # A trace of a grain grows inside another once the gain in stored energy outweighs their repulsion.
        jumps = np.abs(self.densities(first, self._time) - self.densities(second, self._time))
        is_overdriven = (2 * jumps > 2 * gammas(found.energies) - 1) | (jumps > PLAIN_TENSION * _LARGEST_DRIVE)
        planned = layer_share(float(model.laws.samples[0].max()))
        is_too_narrow = layer_share(found.energies.max(initial=1)) < _NARROWER_THAN_PLANNED * planned
        faults = {
            f"grains.boundary_energy is below {LEAST_ENERGY} for some grains that meet, and is raised to that, since "
            "weaker boundaries would be wider than the model allows.": (energies < LEAST_ENERGY).any(),
            f"grains.boundary_energy is above {MOST_ENERGY} for some grains that meet, and is lowered to that. Scale "
            "it down, and model.mobility up by the same factor.": (energies > MOST_ENERGY).any(),
            "grains.stored_energy differs too much across some boundaries for their width, so they will move at the "
            "wrong speed. Lower model.epsilon, or raise the least grains.boundary_energy.": is_overdriven.any(),
            "some boundaries have a higher energy than the default grid allows for, and may move too slowly. Check "
            "the result with a smaller mesh.spacing.": is_too_narrow,
        }
        holds = np.array(list(faults.values()))
        self._comm.Allreduce(MPI.IN_PLACE, holds, op=MPI.LOR)
        for message, is_true in zip(faults, holds, strict=True):
            if is_true and message not in self._warned:
                self._warned.add(message)
                warn(message)


class StoredDensities:
    """The table's densities for a list of fields, whose `values` keep their address as time goes on. All is local."""

    def __init__(self, table: PairTable, fields: np.ndarray, real: DTypeLike = float) -> None:
        self._table = table
        self._fields, self._places = distinct(fields)
        self._time: float | None = None
        self.values = np.empty(len(fields), real)

    def move_to(self, time: float) -> None:
        if self._time is None or (time != self._time and self._table.varies_in_time):
            self._time = time
            self.values[:] = self._table.densities(self._fields, time)[self._places]

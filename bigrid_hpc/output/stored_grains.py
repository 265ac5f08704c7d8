"""What a run's folder tells of the grains that its field files number."""

import dataclasses
from pathlib import Path

import numpy as np

from ..errors import InputError
from . import grain_table, summary
from .grain_table import ANGLES


@dataclasses.dataclass(frozen=True)
class StoredGrains:
    numbers: np.ndarray  # rising; without orientations, only those that were alive at some output time
    has_particles: bool
    euler_angles: np.ndarray | None = None  # in degrees
    stored_energies: np.ndarray | None = None
    symmetry: str = "cubic"

    @classmethod
    def of_run(cls, folder: Path) -> "StoredGrains":
        record = summary.read_summary(folder)
        keys = record.get("case", {}).get("grains", {})
        has_particles = not keys or bool(keys.get("particles") or keys.get("particle_fraction"))
        path = folder / grain_table.ORIENTATIONS
        if "symmetry" not in record:
            if not record and path.exists():
                raise InputError(
                    f"{folder / summary.NAME} is missing or damaged, and it has the crystals' symmetry. Restore it, "
                    "or run the case again with --resume, which writes it anew."
                )
            return cls(np.unique(grain_table.read_grains(folder)["grain"]).astype(np.int64), has_particles)
        table = grain_table.read_table(path)
        if not set(ANGLES) <= set(table) or (np.diff(table["grain"]) <= 0).any():
            raise InputError(f"{path} is not as `bigrid run` wrote it. Run the case with --resume to write it anew.")
        angles = np.column_stack([table[name] for name in ANGLES])
        numbers = table["grain"].astype(np.int64)
        return cls(numbers, has_particles, angles, table.get("stored_energy"), record["symmetry"])

    def is_particle(self, shown: np.ndarray) -> np.ndarray:
        """Which of a field file's numbers are particles: 0, or one more than the highest if there is a grain 0."""
        is_unused_zero = (shown == 0) & (self.numbers[0] > 0)
        return self.has_particles & (is_unused_zero | (shown > self.numbers[-1]))

    def rows(self, shown: np.ndarray) -> np.ndarray:
        """For grains' numbers in a field file, their places in the tables of orientations and stored energies."""
        rows = np.searchsorted(self.numbers, shown).clip(max=len(self.numbers) - 1)
        if len(missing := shown[self.numbers[rows] != shown]):
            raise InputError(
                f"{grain_table.ORIENTATIONS} has no row for grain {missing[0]}, which is in the field files. Run the "
                "case with --resume to write it anew."
            )
        return rows

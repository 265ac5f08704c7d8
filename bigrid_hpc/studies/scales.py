"""Scale separation: u = ũ + z, with ũ the prolongation of u's coarse interpolant."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..case.schema import Case
from ..grids.grid import Grid
from ..grids.pairs import plan_grids
from ..output.run import stored_initial_field
from ..output.vtu import VtuWriter
from ..simulation.from_case import build_initial_field, build_transfer
from ..simulation.memory import check_fits
from ..transfer.projection import Transfer
from .drawing import Curves, draw_fields
from .raster import sample
from .report import Report
from .spectra import laplacian_modes, least_prolonged_norm


@dataclasses.dataclass
class Separation:
    transfer: Transfer
    u: PETSc.Vec
    mean: PETSc.Vec
    z: PETSc.Vec

    @classmethod
    def of(cls, case: Case, comm: Any) -> "Separation":
        grids = plan_grids(case, comm)
        check_fits(grids, comm)
        transfer = build_transfer(grids)
        start = build_initial_field(case, grids, stored_initial_field(case, comm))
        u, mean = start.at_home(), transfer.fine.vector()
        transfer.prolong(start.on(transfer.coarse), mean)
        return cls(transfer, u, mean, u - mean)

    @property
    def grid(self) -> Grid:
        return self.transfer.fine

    def figures(self) -> dict[str, float]:
        peak, norm = self.u.norm(PETSc.NormType.INFINITY), self._norm(self.u)
        return {
            "fine_unknowns": self.grid.size,
            "coarse_unknowns": self.transfer.coarse.size,
            "dimension_ratio": self.transfer.coarse.size / self.grid.size,
            "z_over_u_l2": self._norm(self.z) / norm if norm else math.nan,
            "z_over_u_max": self.z.norm(PETSc.NormType.INFINITY) / peak if peak else math.nan,
            "alpha": least_prolonged_norm(self.transfer),
        }

    def spectra(self, count: int) -> dict[str, np.ndarray]:
        """The eigenvalues, and |(u, w)| and |(z, w)| for their eigenvectors w."""
        values, modes = laplacian_modes(self.grid, count)
        loads = {"u": self.grid.mass @ self.u, "z": self.grid.mass @ self.z}
        parts = {name: np.abs(self.grid.comm.allreduce(modes @ load.array_r)) for name, load in loads.items()}
        return {"eigenvalue": values, **parts}

    def share_in(self, spectra: dict[str, np.ndarray], name: str) -> float:
        """How much of ‖u‖² or ‖z‖² the computed modes hold."""
        total = self._norm(getattr(self, name)) ** 2
        return float(spectra[name] @ spectra[name] / total) if total else math.nan

    def draw(self, report: Report, stem: str) -> None:
        writer, paths = VtuWriter(self.grid), {}
        for name, title in (("u", "u"), ("mean", "mean ũ"), ("z", "fluctuation z")):
            paths[title] = report.folder / f"{stem}-{name}.vtu"
            writer.write(paths[title], getattr(self, name), 0.0)

        def picture(path: Path) -> None:
            draw_fields(path, {title: sample(file) for title, file in paths.items()})

        report.figure(f"{stem}.png", picture)

    def _norm(self, field: PETSc.Vec) -> float:
        return math.sqrt(field.dot(self.grid.mass @ field))


def spectrum_panel(spectra: dict[str, np.ndarray]) -> Curves:
    numbers = np.arange(1, len(spectra["eigenvalue"]) + 1)
    floor = 1e-10 * spectra["u"].max() or 1e-10  # below this, symmetry has made a coefficient vanish
    lines = {name: (numbers, np.maximum(spectra[name], floor)) for name in ("u", "z")}
    return Curves("mode number", "|coefficient|", lines, log="y", dots=True)


def report_scales(case: Case, modes: int, report: Report, comm: Any) -> None:
    separation = Separation.of(case, comm)
    figures, spectra = separation.figures(), separation.spectra(modes)
    count = len(spectra["eigenvalue"])
    figures |= {f"share_of_{name}_in_{count}_modes": separation.share_in(spectra, name) for name in ("u", "z")}
    report.table(("quantity", "value"), figures.items())
    report.csv("scales.csv", ("quantity", "value"), figures.items())
    report.csv("spectra.csv", list(spectra), np.transpose(list(spectra.values())).tolist())
    separation.draw(report, "fields")
    report.curves("spectra.png", {"In the Laplacian's eigenvectors": spectrum_panel(spectra)})

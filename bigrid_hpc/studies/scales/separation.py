"""Scale separation: u = ũ + z, with ũ the prolongation of u's coarse interpolant."""

import dataclasses
import math
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...case.schema import Case
from ...errors import InputError
from ...operators.cell_loop import CellLoop
from ...operators.element_band import ElementBand
from ...output.series import is_own_field
from ...output.snapshots import field_part
from ...output.vtu import write_vtu
from ...plots.drawing import Curves, draw_fields
from ...plots.raster import sample
from ...runs.run import planned, stored_initial_field
from ...simulation.from_case import build_start
from ...transfer.projection import Transfer, transfer_between
from ..report import Report
from .spectra import laplacian_modes, least_prolonged_norm


@dataclasses.dataclass
class Separation:
    transfer: Transfer
    band: ElementBand
    u: np.ndarray
    mean: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, case: Case, comm: MPI.Comm) -> "Separation":
        if case.grains.is_given:
            raise InputError("`bigrid scales` splits one field, and does not apply to [grains].")
        case = case.model_copy(update={"mesh": case.mesh.with_elements()})
        grids = planned(case, comm)
        coarse = ElementBand.whole(grids.coarse.grid(grids.coarse_degree))
        fine = ElementBand.whole(grids.fine.grid(grids.degree))
        transfer = transfer_between(CellLoop(coarse, 2 * coarse.degree), CellLoop(fine, 2 * fine.degree), grids.nested)
        start = build_start(case, grids, stored_initial_field(case, comm))
        u = start.on(fine)
        on_coarse = start.on(coarse)
        assert u is not None and on_coarse is not None  # only UFL cannot be taken on any band, and a case has none
        mean = transfer.prolong(on_coarse)
        return cls(transfer, fine, u, mean, u - mean)

    def figures(self) -> dict[str, float]:
        peak = self._peak(self.u)
        norm = self._norm(self.u)
        return {
            "fine_unknowns": self.band.size,
            "coarse_unknowns": self.transfer.coarse.space.size,
            "dimension_ratio": self.transfer.coarse.space.size / self.band.size,
            "z_over_u_l2": self._norm(self.z) / norm if norm else math.nan,
            "z_over_u_max": self._peak(self.z) / peak if peak else math.nan,
            "alpha": least_prolonged_norm(self.transfer),
        }

    def spectra(self, count: int) -> dict[str, np.ndarray]:
        """The eigenvalues, and |(u, w)| and |(z, w)| for their eigenvectors w."""
        values, modes = laplacian_modes(self.transfer.fine, count)
        loads = {name: self.transfer.fine.mass_product(getattr(self, name)) for name in ("u", "z")}
        parts = {name: np.abs(self.band.comm.allreduce(modes @ load)) for name, load in loads.items()}
        return {"eigenvalue": values, **parts}

    def share_in(self, spectra: dict[str, np.ndarray], name: str) -> float:
        """How much of ‖u‖² or ‖z‖² the computed modes hold."""
        total = self._norm(getattr(self, name)) ** 2
        return float(spectra[name] @ spectra[name] / total) if total else math.nan

    def draw(self, report: Report, stem: str) -> None:
        paths: dict[str, Path] = {}
        for name, title in (("u", "u"), ("mean", "mean ũ"), ("z", "fluctuation z")):
            part = field_part(self.band, getattr(self, name))
            with report.file(f"{stem}-{name}.vtu", is_own_field) as paths[title]:
                write_vtu(paths[title], self.band.grid, [part], 0.0, {"u": float}, {})

        def picture(path: Path) -> None:
            draw_fields(path, {title: sample(file) for title, file in paths.items()})

        report.figure(f"{stem}.png", picture)

    def _norm(self, field: np.ndarray) -> float:
        return self.transfer.fine.norm(field)

    def _peak(self, field: np.ndarray) -> float:
        return max(self.band.comm.allgather(float(np.abs(field).max(initial=0))))


def spectrum_panel(spectra: dict[str, np.ndarray]) -> Curves:
    numbers = np.arange(1, len(spectra["eigenvalue"]) + 1)
    floor = 1e-10 * spectra["u"].max() or 1e-10  # below this, symmetry has made a coefficient vanish
    lines = {name: (numbers, np.maximum(spectra[name], floor)) for name in ("u", "z")}
    return Curves("mode number", "|coefficient|", lines, log="y", dots=True)


def report_scales(case: Case, modes: int, report: Report, comm: MPI.Comm) -> None:
    separation = Separation.of(case, comm)
    figures = separation.figures()
    spectra = separation.spectra(modes)
    count = len(spectra["eigenvalue"])
    figures |= {f"share_of_{name}_in_{count}_modes": separation.share_in(spectra, name) for name in ("u", "z")}
    report.table(("quantity", "value"), figures.items())
    report.csv("scales.csv", ("quantity", "value"), figures.items())
    report.csv("spectra.csv", list(spectra), np.transpose(list(spectra.values())).tolist())
    separation.draw(report, "fields")
    report.curves("spectra.png", {"In the Laplacian's eigenvectors": spectrum_panel(spectra)})

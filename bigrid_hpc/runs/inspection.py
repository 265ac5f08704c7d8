"""What a case would build, and what is wrong with it, without solving."""

import warnings

import numpy as np
from mpi4py import MPI

from ..case.rules import WITH_COARSE_GRID
from ..case.schema import Case
from ..errors import BigridWarning, InputError
from ..grids.grid import Level
from ..grids.pairs import plan_grids
from ..simulation import memory
from ..simulation.from_case import build_model, given_seeds
from ..stepping.resolution import warn_of_resolution, widest_cell
from .disk import disk_use
from .measures import Measures
from .run import started, warn_of_idle_keys

#: Larger cases are only planned, so that a check stays quick on a login node.
_BUILT_UP_TO = 300_000
#: Bytes of snapshots, above which images are suggested.
_LARGE_FIELDS = 1e9
_CELL_NAMES = {(2, True): "triangles", (2, False): "quadrilaterals", (3, True): "tetrahedra", (3, False): "hexahedra"}


def inspect_case(case: Case, comm: MPI.Comm) -> dict[str, str]:
    warn_of_idle_keys(case)
    grids = plan_grids(case, comm)
    model = build_model(case, grids)
    try:
        memory.check_fits(case, grids, model, comm)
    except InputError as refusal:  # the case may be meant for a larger machine
        warnings.warn(f"`bigrid run` would refuse it here, since {refusal}", BigridWarning, stacklevel=1)
    if case.nucleation.is_given and case.mesh.is_grid:  # any other mesh tells its volume only once it is built
        low = np.array(case.mesh.origin or [0.0] * grids.fine.dimension)
        size = np.array(case.mesh.size or [1.0] * grids.fine.dimension)
        seeds = given_seeds(case.nucleation, case.scope)
        seeds.check_number(np.array([low, low + size]), float(size.prod()), model.epsilon, case.time.end)
    levels = {"fine": (grids.fine, grids.degree), "coarse": (grids.coarse, grids.coarse_degree)}
    sizes = {name: level.estimated_unknowns(degree) for name, (level, degree) in levels.items()}
    if is_built := max(sizes.values()) <= _BUILT_UP_TO:
        stepper = started(case, grids, comm)
        Measures(case, stepper)
        model = stepper.model
        share = stepper.state.band.piece_count / stepper.grid.cell_count
        sizes = {name: level.grid(degree).size for name, (level, degree) in levels.items()}
    else:
        share = memory.active_share(case, grids, model, comm)
        if case.mesh.shape and grids.fine.spacing > widest_cell(model, grids.degree, grids.fine.is_lattice) * (
            1 + 1e-9
        ):
            warn_of_resolution(model, grids.degree, grids.fine.is_lattice, grids.fine.spacing)

    def describe(name: str, level: Level, degree: int) -> str:
        about = "" if is_built else "about "
        if level.is_lattice:
            return (
                f"a lattice of {sizes[name]:,} nodes, {level.spacing / degree:.3g} apart, in {level.cell_count:,} cells"
            )
        cells = f"{level.cell_count:,} {_CELL_NAMES[level.dimension, level.simplex]} of size {level.spacing:.3g}"
        return f"degree {degree} on {cells}, {about}{sizes[name]:,} unknowns"

    def gigabytes(share: float) -> str:
        rounded = float(f"{memory.estimate(case, grids, share, comm.size) / 1e9:.2g}")
        return f"{rounded:,g} GB"

    time = case.time
    steps = f"{time.end / time.step:.6g} steps of {time.step:g}" if time.step else f"tolerance {time.tolerance:g}"
    report = {
        "scheme": f"{time.scheme} to t = {time.end:g}, {steps}",
        "fine grid": describe("fine", grids.fine, grids.degree),
    }
    if time.scheme in WITH_COARSE_GRID and (time.scheme != "auto" or case.coarse.is_given or not case.mesh.is_lattice):
        link = "nested" if grids.nested else "through a supermesh"
        report["coarse grid"] = f"{describe('coarse', grids.coarse, grids.coarse_degree)}, {link}"
        if time.scheme == "auto":
            report["coarse grid"] += "; only in the steps where it pays"
        pair = grids.coarser
        number = 3
        while pair:
            link = "nested" if pair.nested else "through a supermesh"
            sizes["further"] = pair.coarse.estimated_unknowns(pair.coarse_degree)
            if is_built:
                sizes["further"] = pair.coarse.grid(pair.coarse_degree).size
            report[f"grid {number}"] = f"{describe('further', pair.coarse, pair.coarse_degree)}, {link}"
            pair = pair.coarser
            number = number + 1
    report["boundaries"] = ", ".join(grids.fine.boundaries) or "none"
    if case.grains.is_given:
        report["grains"] = f"about {share:.2g} to a cell of the grid at the start"
    else:
        report["potential"] = "wells at {:.6g} and {:.6g}".format(*model.potential.wells)
        report["active"] = f"about {share:.0%} of the cells at the start"
    report["memory"] = f"about {gigabytes(share)} on {comm.size} rank(s)"
    if case.nucleation.is_given:
        report["memory"] += f", and up to {gigabytes(1.0)} as seeds grow"
    grains = memory.grain_count(case, grids.fine.dimension, comm) if case.grains.is_given else 0
    disk = disk_use(case, grids, share, grains)
    report["disk"] = f"up to about {_size(disk.total)}: {_size(disk.checkpoint)} a checkpoint"
    if case.output.fields:
        report["disk"] += f", and {disk.snapshots:,} snapshots of {_size(disk.snapshot)}"
        if case.mesh.is_grid and case.output.format == "vtu" and disk.snapshots * disk.snapshot > _LARGE_FIELDS:
            report["disk"] += '. Snapshots with output.format = "vti" are far smaller'
    if not is_built:
        report["not checked"] = (
            "the initial field and its resolution, probes and the meshes' overlap, since the mesh is large"
        )
    return report


def _size(count: float) -> str:
    unit, name = (1e9, "GB") if count >= 1e9 else (1e6, "MB")
    return f"{float(f'{count / unit:.2g}'):,g} {name}"

"""What a case would build, and what is wrong with it, without solving."""

import warnings
from typing import Any

from ..case.schema import Case
from ..errors import BigridWarning, InputError
from ..grids.grid import Level
from ..grids.pairs import plan_grids
from ..output.measures import Measures
from ..output.run import stored_initial_field
from ..schemes.base import scheme_class
from ..simulation import memory
from ..simulation.from_case import build_model, build_stepper

#: Larger cases are only planned, so that a check stays quick on a login node.
_BUILT_UP_TO = 300_000
_CELL_NAMES = {(2, True): "triangles", (2, False): "quadrilaterals", (3, True): "tetrahedra", (3, False): "hexahedra"}


def inspect_case(case: Case, comm: Any) -> dict[str, str]:
    grids = plan_grids(case, comm)
    try:
        memory.check_fits(grids, comm)
    except InputError as refusal:  # the case may be meant for a larger machine
        warnings.warn(f"`bigrid run` would refuse it here, since {refusal}", BigridWarning, stacklevel=1)
    sizes = {
        "fine": grids.fine.estimated_unknowns(grids.degree),
        "coarse": grids.coarse.estimated_unknowns(grids.coarse_degree),
    }
    if is_built := max(sizes.values()) <= _BUILT_UP_TO:
        stepper = build_stepper(case, grids, stored_initial_field(case, comm))
        Measures(case, stepper)
        model, sizes = stepper.model, {name: s.equation.grid.size for name, s in stepper.scheme.solvers.items()}
    else:
        model = build_model(case, grids)

    def describe(name: str, level: Level, degree: int) -> str:
        about = "" if is_built else "about "
        cells = f"{level.cell_count:,} {_CELL_NAMES[level.dimension, level.simplex]} of size {level.spacing:.3g}"
        return f"degree {degree} on {cells}, {about}{sizes[name]:,} unknowns"

    time = case.time
    steps = f"{time.end / time.step:.6g} steps of {time.step:g}" if time.step else f"tolerance {time.tolerance:g}"
    report = {
        "scheme": f"{time.scheme} to t = {time.end:g}, {steps}",
        "fine grid": describe("fine", grids.fine, grids.degree),
    }
    if scheme_class(time.scheme).uses_coarse_grid:
        link = "nested" if grids.nested else "through a supermesh"
        report["coarse grid"] = f"{describe('coarse', grids.coarse, grids.coarse_degree)}, {link}"
    report["boundaries"] = ", ".join(grids.fine.boundaries) or "none"
    report["potential"] = "wells at {:.4g} and {:.4g}".format(*model.potential.wells)
    report["memory"] = f"about {memory.estimate(grids, comm.size) / 1e9:.2g} GB on {comm.size} rank(s)"
    if not is_built:
        report["not checked"] = "the initial field, probes and the meshes' overlap, since the mesh is large"
    return report

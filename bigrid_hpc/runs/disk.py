"""How much disk a case needs."""

import math
from pathlib import Path
from typing import NamedTuple

from ..case.schema import Case
from ..grids.pairs import GridPair
from ..output.snapshots import snapshot_bytes
from ..stepping.past import MAX_ORDER
from .folder import KEPT_CHECKPOINTS

#: Bytes for a grain at one time in grains.csv.
_GRAIN_ROW = 75
#: And in boundaries.csv, by dimension: a grain has half of its 6 or 14 boundaries.
_BOUNDARY_ROWS = {2: 3 * 60, 3: 7 * 60}


class DiskUse(NamedTuple):
    """Bytes, for a band as large as the first."""

    checkpoint: float
    snapshot: float
    snapshots: int
    total: float


def disk_use(case: Case, grids: GridPair, pieces_per_cell: float, grains: int) -> DiskUse:
    level = grids.fine
    output = case.output
    has_orientations = _has_orientations(case)
    # A cell with grains is active if it has more than one.
    active_share = 1 - math.exp(-0.75 * pieces_per_cell) if grains else min(pieces_per_cell, 1.0)
    snapshot = output.fields * snapshot_bytes(
        output.format,
        dimension=level.dimension,
        simplex=level.simplex,
        degree=grids.degree,
        is_lattice=level.is_lattice,
        cell_count=level.cell_count,
        active_share=active_share,
        has_grains=bool(grains),
        has_orientations=has_orientations,
    )
    count = 1 + math.ceil(case.time.end / (output.fields_every or case.time.end) - 1e-9)
    checkpoint = level.cell_count * _checkpoint_bytes_per_cell(case, grids, pieces_per_cell, active_share)
    # A new checkpoint is written before the oldest goes.
    checkpoints = KEPT_CHECKPOINTS + 1 if output.checkpoints else 1
    tables = grains * (_GRAIN_ROW + has_orientations * _BOUNDARY_ROWS[level.dimension])
    return DiskUse(checkpoint, snapshot, count, checkpoints * checkpoint + count * (snapshot + tables))


def _has_orientations(case: Case) -> bool:
    grains = case.grains
    if grains.orientations is not None or grains.laws(case.scope).need_orientations:
        return True
    if not grains.image:
        return False
    from ..images.formats import may_have_orientations  # the readers are slow to import

    return may_have_orientations(Path(grains.image))


def _checkpoint_bytes_per_cell(case: Case, grids: GridPair, pieces: float, active_share: float) -> float:
    level = grids.fine
    degree = grids.degree
    unknowns = level.estimated_unknowns(degree) / level.cell_count
    fields = 8 * unknowns * (1 + (2 if case.time.step else MAX_ORDER))
    if level.is_lattice:
        return 8 + pieces * (16 + (4 * unknowns if case.takes_stages else fields))
    nodes = math.comb(degree + level.dimension, degree) if level.simplex else (degree + 1) ** level.dimension
    vertices = 8 * level.dimension * (level.dimension + 1 if level.simplex else 2**level.dimension)
    return pieces * (fields + 8 * nodes + vertices) + (1 - active_share) * (vertices + 8)

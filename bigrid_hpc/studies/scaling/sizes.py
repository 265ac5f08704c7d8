"""How large the runs of a scaling study would be, for a dry run. No grid is built."""

from collections.abc import Mapping

from mpi4py import MPI

from ...case.schema import Case
from ...grids.pairs import plan_grids
from ...simulation import memory
from ...simulation.from_case import build_model
from ..report import print_table

_COLUMNS = ("ranks", "cells", "unknowns", "unknowns per rank", "memory mb", "mb per rank")


def print_sizes(cases: Mapping[int, Case], comm: MPI.Comm) -> None:
    """`cases` are by rank count."""
    print_table(_COLUMNS, [_row(case, ranks, comm) for ranks, case in cases.items()])


def _row(case: Case, ranks: int, comm: MPI.Comm) -> list[int]:
    grids = plan_grids(case, comm)
    unknowns = grids.fine.estimated_unknowns(grids.degree)
    share = memory.active_share(case, grids, build_model(case, grids), comm)
    megabytes = memory.estimate(case, grids, share, ranks) / 1e6
    return [ranks, grids.fine.cell_count, unknowns, round(unknowns / ranks), round(megabytes), round(megabytes / ranks)]

"""The case that each rank count of a scaling study solves."""

from collections.abc import Sequence
from pathlib import Path

from ...case.reading import load_case
from ...case.rules import EXPLICIT
from ...case.schema import Case
from ...errors import InputError, warn
from ...grids.reading import read_mesh
from ...json_types import JsonDict
from ..resizing import file_growths, more_work


def study_cases(case: Case, kind: str, ranks: Sequence[int], steps: int) -> dict[int, Case]:
    """By rank count. Each takes fixed steps, and writes neither fields nor checkpoints."""
    if not case.time.step and isinstance(case.model.mobility, str):
        raise InputError(
            "a study takes fixed steps, and cannot choose them for a mobility that varies. Give time.step."
        )
    step = case.time.step or case.model.epsilon**2 / float(case.model.mobility) / (4 if case.takes_stages else 1)
    common: JsonDict = {"time.step": step, "time.end": steps * step, "time.steady": None}
    common |= {"output.fields": False, "output.checkpoints": False}
    # The case's own grid and method, which a short run with fixed steps would choose otherwise.
    common |= {f"mesh.{key}": value for key, value in case.mesh.chosen.items()}
    common |= {"time.scheme": EXPLICIT} if case.takes_stages else {}
    dimension = _dimension(case)
    resized = _enlargements(case, ranks, dimension) if kind == "weak" else [{}] * len(ranks)
    return {count: load_case(case, common | changes) for count, changes in zip(ranks, resized, strict=True)}


def _enlargements(case: Case, ranks: Sequence[int], dimension: int) -> list[JsonDict]:
    """The overrides of a weak study, for each rank count."""
    wanted = [count / ranks[0] for count in ranks]
    growths = file_growths(wanted, dimension) if case.mesh.file else wanted
    if growths != wanted:
        even = " ".join(str(ranks[0] * 2 ** (dimension * level)) for level in range(3))
        warn(
            f"each refinement of this mesh file multiplies its cells by {2**dimension}, so the work on a rank will "
            f"differ between the runs. For equal work, use --ranks {even}."
        )
    return [more_work(case, growth, dimension) for growth in growths]


def _dimension(case: Case) -> int:
    return read_mesh(Path(case.mesh.file)).part.coordinates.shape[1] if case.mesh.file else case.mesh.dimension

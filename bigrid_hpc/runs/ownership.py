"""The files that a run may replace or delete in its folder, and whether a run wrote them."""

import os
import re
from pathlib import Path

from ..output import grain_table, history, series, store, summary
from ..output.growing_tables import is_as_written
from ..output.own_files import LEDGER, OwnFiles

CHECKPOINTS = "checkpoints"
CHECKPOINT_NAME = r"step_\d{10}\.h5"
#: The checkpoint that is written and read back before the first step.
TRIAL = ".trial"
GRAIN_TABLES = (grain_table.NAME, grain_table.BOUNDARIES, grain_table.ORIENTATIONS)
_RECORDS = (history.NAME, summary.NAME, series.NAME, *GRAIN_TABLES)


def records(folder: Path) -> list[Path]:
    """Those that exist, of the tables, the summary and the list of field files."""
    return [folder / name for name in _RECORDS if os.path.lexists(folder / name)]


def fields_after(folder: Path, step: int) -> list[Path]:
    return [path for path, its_step in series.field_files(folder).items() if its_step > step]


def leftovers(folder: Path) -> list[Path]:
    """The partial files that a kill has left."""
    names = "|".join([*map(re.escape, (*_RECORDS, LEDGER, TRIAL)), series.FIELD_NAME, CHECKPOINT_NAME])
    places = (folder, folder / CHECKPOINTS, folder / series.FOLDER)
    found = (path for place in places for path in place.glob(".*.partial"))
    return [path for path in found if re.fullmatch(rf"\.({names})\.partial", path.name) and path.is_file()]


def is_own(path: Path) -> bool:
    """Whether a file with one of a run's names is as a run wrote it. It may have been cut short since."""
    if not path.is_file():
        return False
    match path.name:
        case history.NAME:
            return is_as_written(path, history.FORM)
        case grain_table.NAME | grain_table.BOUNDARIES:
            return any(is_as_written(path, grain_table.form(path.name, dimension)) for dimension in (2, 3))
        case grain_table.ORIENTATIONS:
            # Users give their own orientations under the same heading, so that alone does not tell.
            has_them = "symmetry" in summary.read_summary(path.parent)
            return grain_table.has_heading_of_run(path) and OwnFiles(path.parent).may_replace(
                path.name, lambda _: has_them
            )
        case summary.NAME:
            return summary.is_own_summary(path)
        case series.NAME:
            return series.is_own_list(path)
    return store.is_of_a_run(path) if path.suffix == ".h5" else series.is_own_field(path)

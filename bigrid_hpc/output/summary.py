"""summary.json: what a run was, how it ended, and what it cost."""

import json
import math
from pathlib import Path

from ..json_types import JsonDict
from .files import replace_text
from .own_files import opening

NAME = "summary.json"
FORMATS = {"summary": 1, "history": 1}


def read_summary(folder: Path) -> JsonDict:
    """A run's summary, or an empty one if there is none that can be read."""
    try:
        summary = json.loads((folder / NAME).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def is_own_summary(path: Path) -> bool:
    """Whether a run wrote it. It may have been cut short since."""
    start = b'{\n  "formats": {\n    "summary"'
    return start.startswith(opening(path, len(start))) or {"formats", "status"} <= set(read_summary(path.parent))


def write_summary(folder: Path, summary: JsonDict) -> None:
    replace_text(folder / NAME, json.dumps(_strict({"formats": FORMATS, **summary}), indent=2) + "\n")


def _strict(value: object) -> object:
    """The value with None for NaN and infinity, which JSON lacks, also within nested dictionaries and lists."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

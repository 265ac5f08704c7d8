"""What a run was started with, and whether another case may continue it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..case.formula import VARIABLES, Scope
from ..case.schema import Case
from ..errors import InputError

_FIXED_SECTIONS = ("model", "mesh", "coarse", "initial", "boundary")
_FIXED_KEYS = ("time.scheme", "time.stabilization")
_FORMULAS = ("model.potential", "model.source", "model.exact", "initial.u", "boundary.")


def provenance(case: Case) -> dict[str, Any]:
    """Mesh files count by their content, so that a run survives a move to another folder or machine."""
    files = {"mesh.file": case.mesh.file, "coarse.file": case.coarse.file}
    return {"case": case.model_dump(), "files": {key: _digest(Path(path)) for key, path in files.items() if path}}


def check_same_problem(old: Mapping[str, Any], new: Mapping[str, Any], folder: Path) -> None:
    if "case" not in old:
        raise InputError(f"the checkpoints in {folder} were not written for a case. Use initial.checkpoint instead.")
    before, after = _physics(old), _physics(new)
    # A key that the old release did not have is at its default, and does not count.
    for key in [*before, *(key for key in after if key.startswith("boundary."))]:
        (was, old_meaning), (now, new_meaning) = (side.get(key, (None, None)) for side in (before, after))
        if old_meaning == new_meaning:
            continue
        if was != now:
            change = f"{key} was {_shown(was)} and is now {_shown(now)}"
        elif key in new["files"]:
            change = f"the content of {key} has changed"
        else:
            parameters = old["case"]["parameters"]
            names = [name for name, value in new["case"]["parameters"].items() if parameters.get(name) != value]
            change = f"{', '.join(f'parameters.{name}' for name in names)} changed, and with it {key}"
        raise InputError(
            f"cannot resume {folder}: {change}. Restore it, or start a new run in another folder, "
            "where initial.checkpoint can take over this field."
        )


def _physics(record: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """By key, the value as written and its meaning."""
    case = record["case"]
    constants = {name: case["model"][name] for name in ("epsilon", "mobility")}
    scope = Scope({**case["parameters"], **constants})
    flat = {f"{section}.{key}": value for section in (*_FIXED_SECTIONS, "time") for key, value in case[section].items()}
    physics = {}
    for key, value in flat.items():
        if key.startswith("time.") and key not in _FIXED_KEYS:
            continue
        meaning = record["files"].get(key, value)
        if value is not None and key.startswith(_FORMULAS):
            meaning = scope.parse(value, VARIABLES)
        physics[key] = value, bool(value) if key == "initial.checkpoint" else meaning
    return physics


def _shown(value: Any) -> str:
    return "not set" if value is None else repr(value)


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as failure:
        raise InputError(f"the mesh {path} cannot be read: {failure.strerror}.") from None

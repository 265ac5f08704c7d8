"""What a run was started with, and whether another case may continue it."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

from ..case.schema import Case
from ..case.time_tables import read_tables
from ..case.values import of_a_grain, table_column
from ..errors import InputError, warn
from ..formulas.boundary_laws import NAMED_ENERGIES, NAMED_MOBILITIES, parsed_law
from ..formulas.parser import VARIABLES, Scope
from ..formulas.tables import Table
from ..json_types import JsonDict, JsonMapping
from ..output.own_files import digest
from .inputs import files_read

_FIXED_SECTIONS = ("model", "mesh", "coarse", "initial", "grains", "nucleation", "boundary", "contact_angle")
_FIXED_KEYS = ("time.scheme", "time.stabilization")
_FORMULAS = (
    "model.potential",
    "model.source",
    "model.exact",
    "model.mobility",
    "initial.u",
    "nucleation.rate",
    "grains.shapes",
    "boundary.",
)
_NAMED_LAWS = {"grains.boundary_energy": NAMED_ENERGIES, "grains.boundary_mobility": NAMED_MOBILITIES}
#: The values that runs had before these keys existed. Any other key that a record lacks counts as None.
_BEFORE_THE_KEY = {
    "mesh.quadrature": "gauss",
    "model.conserve": False,
    "grains.seed": 1,
    "grains.particles": [],
    "grains.disorientation_threshold": 5.0,
    "grains.least_points": 10,
    "nucleation.seed": 1,
    "nucleation.seeds": [],
}
_DISCRETISATION = ("cells", "spacing", "degree", "element", "quadrature")


def provenance(case: Case) -> JsonDict:
    """Files count by their content, so that a run survives a move to another folder or machine."""
    record = case.model_dump()
    files = files_read(record)
    return {
        "case": record,
        "files": {key: _digest(paths[0]) for key, paths in files.items()},
        "included": {
            key: [{"name": path.name, "sha256": _digest(path)} for path in paths[1:]]
            for key, paths in files.items()
            if paths[1:]
        },
    }


def as_stored(case: Case, old: JsonMapping) -> tuple[Case, dict[str, str]]:
    """The case with the grid and the scheme that wrote a run, and what its provenance must add to go on so."""
    case = _on_stored_grid(_on_stored_domain(case, old), old)
    time = case.time
    scheme, former_name = _stored_scheme(old)
    may_go_on = time.scheme == former_name if time.is_scheme_named else scheme in ("auto", "bigrid")
    if not may_go_on:
        return case, {}
    if former_name and time.scheme == former_name:
        warn(
            "this run goes on with the scheme auto, which was called bigrid when the run began. For a coarse solve in "
            "every step, start a new run."
        )
    case = case.model_copy(update={"time": time.model_copy(update={"scheme": scheme})})
    return case, {"former_scheme_name": former_name} if former_name else {}


def _stored_scheme(old: JsonMapping) -> tuple[str | None, str | None]:
    """By today's name, and by the one that it had if that was another."""
    scheme = old.get("case", {}).get("time", {}).get("scheme")
    release = old.get("release") or old.get("versions", {}).get("bigrid-hpc")
    if scheme == "bigrid" and release == "0.2.0":
        return "auto", scheme
    return scheme, old.get("former_scheme_name")


def _on_stored_domain(case: Case, old: JsonMapping) -> Case:
    """A run from before images gave the mesh its size goes on with sides of 1. Its record lacks the key `array`."""
    record = old.get("case", {})
    stored = record.get("mesh", {})
    if not case.mesh.from_image or "array" in record.get("initial", {}) or set(stored.get("size") or ()) != {1}:
        return case
    kept = {key: stored[key] for key in (*case.mesh.from_image, "cells")}
    if kept["size"] != case.mesh.size:
        warn("this run goes on with sides of 1, as it began. A new run would take the size that its image states.")
    return case.model_copy(update={"mesh": case.mesh.model_copy(update=kept)})


def _on_stored_grid(case: Case, old: JsonMapping) -> Case:
    """A case that leaves its discretisation to us goes on with the one that wrote the run, whatever we choose now."""
    stored = old.get("case", {}).get("mesh", {})
    if not case.mesh.chosen or any(
        stored.get(key) != getattr(case.mesh, key) for key in ("shape", "size", "radius", "radii")
    ):
        return case
    kept = {key: stored.get(key, _BEFORE_THE_KEY.get(f"mesh.{key}")) for key in _DISCRETISATION}
    return case.model_copy(update={"mesh": case.mesh.model_copy(update=kept)})


def check_same_problem(old: JsonMapping, new: JsonMapping, folder: Path) -> None:
    if "case" not in old:
        raise InputError(f"the checkpoints in {folder} were not written for a case. Use initial.checkpoint instead.")
    if change := next(
        itertools.chain(_changed_tables(old, new), _changed_keys(old, new), _changed_files(old, new)), None
    ):
        raise InputError(
            f"cannot resume {folder}: {change}. Restore it, or start a new run in another folder, "
            "where initial.checkpoint can take over this field."
        )


def _changed_tables(old: JsonMapping, new: JsonMapping) -> Iterator[str]:
    for name, was in old["case"].get("tables", {}).items():
        key = f"tables.{name}"
        now = new["case"]["tables"].get(name)
        if not now or len({found[1] for text in (was, now) if (found := table_column(text))}) > 1:  # another column
            yield f"{key} was {_shown(was)} and is now {_shown(now)}"
        elif old["files"][key] != new["files"][key]:
            yield f"the content of {key} has changed"


def _changed_keys(old: JsonMapping, new: JsonMapping) -> Iterator[str]:
    """Once the tables are known to be the same. The old run's files may have moved, so the new ones serve both."""
    tables = read_tables(new["case"]["tables"])
    before, after = _physics(old, tables), _physics(new, tables)
    for key in {**before, **after}:
        (was, old_meaning), (now, new_meaning) = (side.get(key, (None, None)) for side in (before, after))
        if old_meaning == new_meaning:
            continue
        if was != now:
            yield f"{key} was {_shown(was)} and is now {_shown(now)}"
        elif key in new["files"]:
            yield f"the content of {key} has changed"
        else:
            parameters = old["case"]["parameters"]
            names = [name for name, value in new["case"]["parameters"].items() if parameters.get(name) != value]
            yield f"{', '.join(f'parameters.{name}' for name in names)} changed, and with it {key}"


def _changed_files(old: JsonMapping, new: JsonMapping) -> Iterator[str]:
    """Among those that the named ones pull in. Records of release 0.3 and before lack them, and so pass."""
    for key in new["files"] if "included" in old else ():
        for was, now in itertools.zip_longest(old["included"].get(key, ()), new["included"].get(key, ())):
            if not was or not now or was["sha256"] != now["sha256"]:
                yield f"the content of {key} has changed, in {(now or was)['name']}, which it includes"


def _physics(record: JsonMapping, tables: Mapping[str, Table]) -> dict[str, tuple[object, object]]:
    """By key, the value as written and its meaning."""
    case = record["case"]
    constants = {name: case["model"][name] for name in ("epsilon", "mobility")}
    scope = Scope({**case["parameters"], **constants}, tables=tables)
    models = Case.model_names()
    flat = {
        f"{section}.{key}": value
        for section in (*_FIXED_SECTIONS, *models, "time")
        for key, value in (case.get(section) or {}).items()
    }
    flat |= {key: value for key, value in _BEFORE_THE_KEY.items() if key not in flat}
    flat["coarse.levels"] = flat.get("coarse.levels") or 2
    flat["coarse.refine"] = flat.get("coarse.refine") or 0
    flat["time.scheme"] = _stored_scheme(record)[0]
    physics = {}
    for key, value in flat.items():
        if key.startswith("time.") and key not in _FIXED_KEYS:
            continue
        meaning = record["files"].get(key, value)
        if value is not None and key.startswith(_FORMULAS):
            meaning = [scope.parse(text, VARIABLES) for text in (value if isinstance(value, list) else [value])]
        elif isinstance(value, str) and key in _NAMED_LAWS:
            meaning = parsed_law(value, _NAMED_LAWS[key], scope)
        elif isinstance(value, str) and key in ("grains.stored_energy", "grains.recovery"):
            table = table_column(value)
            meaning = (meaning, table[1]) if table else of_a_grain(value, scope)
        elif key.partition(".")[0] in models:
            meaning = _parsed_texts(value, scope)
        physics[key] = value, bool(value) if key == "initial.checkpoint" else meaning
    return physics


def _parsed_texts(value: object, scope: Scope) -> object:
    """A model's key with its formulas parsed, so that a change of a parameter in them counts. Words stay words."""
    if isinstance(value, list):
        return [_parsed_texts(entry, scope) for entry in value]
    if isinstance(value, dict):
        return {name: _parsed_texts(entry, scope) for name, entry in value.items()}
    if isinstance(value, str):
        with contextlib.suppress(InputError):
            return scope.parse(value, VARIABLES)
    return value


def _shown(value: object) -> str:
    return "not set" if value is None else repr(value)


def _digest(path: Path) -> str:
    try:
        return digest(path)
    except OSError as failure:
        raise InputError(f"{path} cannot be read: {failure.strerror}.") from None

"""From a file, a built-in name or a dictionary to a checked `Case`, or to one clear message."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError, suggestion
from ..formulas.parser import RESERVED, VARIABLES, Scope
from ..json_types import JsonDict, JsonMapping
from ..keys.plain import plain_table
from ..keys.section import validated
from .catalogue import example_path, examples
from .image_domain import ask_for_epsilon, mesh_keys_from_image
from .mesh_section import SHAPE_ONLY_KEYS
from .schema import CASE_VERSION, Case
from .spreadsheets import decoded
from .time_tables import read_tables
from .values import table_column

MAX_BYTES = 1 << 20
_NAMED_BY_USER = ("parameters", "tables", "boundary", "contact_angle", "petsc", "integrals", "probes")
_ALTERNATIVES = (
    {"mesh.cells", "mesh.spacing"},
    {"coarse.ratio", "coarse.cells", "coarse.spacing", "coarse.file"},
    {"initial.u", "initial.checkpoint", "initial.image"},
    {"grains.count", "grains.points", "grains.image", "grains.shapes"},
)


def load_case(source: str | Path | JsonMapping | Case, overrides: JsonMapping | None = None) -> Case:
    """Read a TOML file, a built-in case, a dictionary of sections, or a case to vary.

    `overrides` maps dotted keys such as "model.epsilon" to new values; None removes a key.
    """
    if isinstance(source, Case):
        source = _as_written(source)
    if isinstance(source, Mapping):
        data = plain_table(source)
        folder = Path()
    else:
        path = _locate(source)
        data = _read_toml(path)
        folder = path.parent
    data = _normalised(data)
    for key, value in plain_table(overrides or {}).items():
        _override(data, key, value)
    if isinstance(version := data.get("version"), int) and version > CASE_VERSION:
        raise InputError(f"the case has version {version}, and this release reads {CASE_VERSION}. Upgrade bigrid-hpc.")
    if from_image := mesh_keys_from_image(data, folder):
        data["mesh"] = data.get("mesh", {}) | from_image
    ask_for_epsilon(data, folder)
    case = validated(Case, data, {"scope": _scope(data, folder), "folder": folder})
    case.mesh.from_image.update(from_image)
    return case


def parse_override(assignment: str) -> tuple[str, object]:
    """KEY=VALUE, where VALUE is TOML, bare text, or nothing to remove the key."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not key:
        raise InputError(f"--set {assignment}: expected KEY=VALUE, such as model.epsilon=0.02.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        return key, text


def _as_written(case: Case) -> JsonDict:
    """Without the keys that were filled in, unless one has been changed since, so that they are filled in afresh."""
    data = case.model_dump(exclude_none=True, exclude={} if case.time.is_scheme_named else {"time": {"scheme"}})
    for filled_in in (case.mesh.chosen, case.mesh.from_image):
        if all(data["mesh"].get(key) == value for key, value in filled_in.items()):
            data["mesh"] = {key: value for key, value in data["mesh"].items() if key not in filled_in}
    return data


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if path.exists() and not path.is_dir():
        return path
    if str(source).lower() in examples():
        return example_path(str(source))
    problem = "is a folder" if path.is_dir() else "does not exist"
    raise InputError(
        f"the case {source} {problem}. Give a TOML file or a built-in case. {suggestion(path.stem, examples())}"
    )


def _read_toml(path: Path) -> JsonDict:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB, so it is not a case file.")
    text = re.sub(r"\r+\n?", "\n", decoded(raw)).replace("\u00a0", " ").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as failure:
        line = re.search(r"line (\d+)", str(failure))
        shown = f" The line is: {text.split(chr(10))[int(line[1]) - 1].strip()[:80]!r}." if line else ""
        raise InputError(
            f"{path} is not valid TOML: {failure}.{shown} Text and formulas need straight quotes, "
            "and numbers a digit on both sides of a decimal point."
        ) from None


def _canonical(key: object) -> str:
    return str(key).strip().lower().replace("-", "_").replace("stabilisation", "stabilization")


def _normalised(table: JsonMapping, named_by_user: bool = False) -> JsonDict:
    clean: JsonDict = {}
    for spelling, value in table.items():
        key = str(spelling) if named_by_user else _canonical(spelling)
        if key in clean:
            raise InputError(f"the key '{key}' is given twice. Remove one.")
        clean[key] = _normalised(value, key in _NAMED_BY_USER) if isinstance(value, Mapping) else value
    return clean


def _override(data: JsonDict, key: str, value: object) -> None:
    *sections, name = key.split(".")
    table = data
    named_by_user = False
    for section in map(_canonical, sections):
        table = table.setdefault(section, {})
        named_by_user = section in _NAMED_BY_USER
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key}: {section} is not a section.")
    name = name if named_by_user else _canonical(name)
    if value is None:
        if (
            name not in table
            and not named_by_user
            and name not in (known := Case.keys_under(list(map(_canonical, sections))))
        ):
            raise InputError(f"unknown key '{key}'. {suggestion(name, known)}")
        table.pop(name, None)
        return
    # A new way to give the mesh or the field replaces the file's way.
    for group in _ALTERNATIVES:
        for rival in group if _canonical(key) in group else ():
            table.pop(rival.partition(".")[2], None)
    if _canonical(key) == "mesh.file" and table.pop("shape", None):
        for shape_key in SHAPE_ONLY_KEYS:
            table.pop(shape_key, None)
    is_table = list(map(_canonical, sections)) == ["tables"]
    if isinstance(value, str | Path) and (is_table or (not named_by_user and _is_path(name, str(value)))):
        value = str(Path(value).expanduser().absolute())
    table[name] = value


def _is_path(key: str, text: str) -> bool:
    if key == "orientations":
        return text.strip().lower() != "random"
    return key in ("file", "checkpoint", "image", "points") or (key == "stored_energy" and bool(table_column(text)))


def _scope(data: JsonMapping, folder: Path) -> Scope:
    parameters, tables, model = (
        keys if isinstance(keys := data.get(section), dict) else {} for section in ("parameters", "tables", "model")
    )
    for section, names in (("parameters", parameters), ("tables", tables)):
        for name in names:
            if name in (*RESERVED, "epsilon", "mobility") or not name.isidentifier():
                raise InputError(f"{section}.{name}: this name is reserved or is not one word. Choose another.")
    if both := parameters.keys() & tables.keys():
        raise InputError(f"'{min(both)}' is under both [parameters] and [tables]. Keep one.")
    constants = {"epsilon": model.get("epsilon", 1), "mobility": model.get("mobility", 1)}
    scope = Scope(parameters | constants, tables=read_tables(tables, folder))
    for name in parameters:
        try:
            scope.parse(name, VARIABLES)
        except InputError as failure:
            raise InputError(f"parameters.{name}: {failure}") from None
    return scope

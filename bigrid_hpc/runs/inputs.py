"""The files that a case reads. A run never writes over them, and a resume notices a change in any of them.

A new key that names a file goes into `named_files`. A new format that pulls in other files says so in the
`included_files` of its readers.
"""

from pathlib import Path

from ..case.values import table_column
from ..json_types import JsonMapping

_MESHES = ("mesh.file", "coarse.file", "grains.blocks")
_IMAGES = ("initial.image", "grains.image")
_TABLES = ("grains.points", "grains.orientations")


def named_files(case: JsonMapping) -> dict[str, Path]:
    """By key, for a case as a summary records it. The run that initial.checkpoint names is left out: it may go on."""
    values = {
        f"{name}.{key}": value for name in case if isinstance(case[name], dict) for key, value in case[name].items()
    }
    names = {key: values.get(key) for key in (*_MESHES, *_IMAGES, *_TABLES)}
    if isinstance(energies := values.get("grains.stored_energy"), str) and (table := table_column(energies)):
        names["grains.stored_energy"] = table[0]
    names |= {
        f"tables.{name}": table[0] for name, text in case.get("tables", {}).items() if (table := table_column(text))
    }
    return {key: Path(name) for key, name in names.items() if isinstance(name, str) and name != "random"}


def files_read(case: JsonMapping) -> dict[str, list[Path]]:
    """By key, the file that it names, and then those that this pulls in."""
    return {key: [path, *_included(key, path)] for key, path in named_files(case).items()}


def _included(key: str, path: Path) -> list[Path]:
    if key in _MESHES:
        from ..grids import reading

        return reading.included_files(path)
    if key in _IMAGES:
        from ..images import formats  # the readers are slow to import

        return formats.included_files(path)
    return []

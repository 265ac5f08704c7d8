"""The built-in cases: ordinary case files whose first line says what they show."""

from pathlib import Path

from ..errors import InputError, suggestion

_FOLDER = Path(__file__).parent / "examples"


def examples() -> dict[str, str]:
    """One line about each built-in case, by name."""
    paths = sorted(_FOLDER.glob("*.toml"))
    return {path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for path in paths}


def example_path(name: str) -> Path:
    if name.lower() not in examples():
        raise InputError(f"there is no built-in case '{name}'. {suggestion(name, examples())}")
    return _FOLDER / f"{name.lower()}.toml"

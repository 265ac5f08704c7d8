"""A section of keys, and its check, which ends in the checked values or in one clear message."""

from collections.abc import Sequence
from types import UnionType
from typing import TYPE_CHECKING, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ..errors import InputError, suggestion
from ..json_types import JsonMapping
from .plain import plain

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) not in (None, [])]

    def at_most_one(self, *keys: str) -> None:
        if len(given := self.given(*keys)) > 1:
            raise InputError(f"{' and '.join(given)} exclude each other. Keep one.")

    @classmethod
    def subsections(cls) -> "dict[str, type[Section]]":
        """By name, the sections within this one, whether they are required or not."""
        found = {}
        for name, field in cls.model_fields.items():
            kinds = get_args(field.annotation) if isinstance(field.annotation, UnionType) else [field.annotation]
            for kind in kinds:
                if isinstance(kind, type) and issubclass(kind, Section):
                    found[name] = kind
        return found

    @classmethod
    def keys_under(cls, path: Sequence[str]) -> list[str]:
        """The keys of the section that these names lead to. Unknown names are skipped, and a plain value has none."""
        kind = cls
        for name in path:
            if name in kind.subsections():
                kind = kind.subsections()[name]
            elif name in kind.model_fields:
                return []
        return list(kind.model_fields)


SectionType = TypeVar("SectionType", bound=Section)


def validated(kind: type[SectionType], data: JsonMapping, context: JsonMapping | None = None) -> SectionType:
    try:
        return kind.model_validate(plain(data), context=context)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(kind, first)) from None


def _explain(kind: type[Section], error: "ErrorDetails") -> str:
    place = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        homes = [f"[{name}]" for name, section in kind.subsections().items() if place[-1] in section.model_fields]
        cure = (
            f"It belongs under {' or '.join(homes)}." if homes else suggestion(place[-1], kind.keys_under(place[:-1]))
        )
        return f"unknown key '{key}'. {cure}"
    if error["type"] == "missing":
        return f"{key if len(place) > 1 else f'the section [{key}]'} is missing. Add it; `bigrid examples` shows how."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}" if key else str(error["ctx"]["error"])
    if error["type"] in ("model_type", "dict_type"):
        return f"{key} must be a section. Write [{key}] on a line of its own, with its keys below."
    limit = next(iter(error.get("ctx", {}).values()), None)
    has_wrong_sign = isinstance(error["input"], int | float) and error["input"] <= 0
    least = "positive" if limit == 1e-100 and has_wrong_sign else f"at least {limit}"
    demand = {
        "greater_than": f"should be greater than {limit}",
        "greater_than_equal": f"should be {least}",
        "less_than": f"should be less than {limit}",
        "less_than_equal": f"should be at most {limit}",
    }.get(error["type"], error["msg"].removeprefix("Input "))
    return f"{key} {demand}, not {str(error['input'])[:80]}."

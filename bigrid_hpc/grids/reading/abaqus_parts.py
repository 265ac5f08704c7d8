"""The parts and the assembly of an Abaqus file: which keywords describe its one body, and where that is placed."""

import dataclasses

import numpy as np

from ...errors import InputError
from .abaqus_syntax import Keyword, table
from .failures import truncated

_NESTED = ("part", "assembly", "instance", "step")
_FLATTEN = "Merge them into one part, or write the file without parts and assemblies."


@dataclasses.dataclass
class Body:
    """The keywords of the one part that is read. In a file without parts, these are all its keywords."""

    keywords: list[Keyword]
    assembly: list[Keyword]  # those outside the part, which have labels and names of their own
    instance: Keyword | None

    @property
    def prefix(self) -> str:
        """What the assembly puts before the body's labels and names."""
        return f"{self.instance.options.get('name', '')}." if self.instance else ""

    def placed(self, coordinates: np.ndarray) -> np.ndarray:
        """The coordinates as the instance moves them.

        Its first data line is a translation. Its second is a rotation, in degrees, about an axis through two points.
        """
        rows = table(self.instance, 7) if self.instance else np.empty((0, 7))
        if len(rows):
            coordinates = coordinates + rows[0, :3]
        if len(rows) > 1 and rows[1, 6]:
            from scipy.spatial.transform import Rotation

            origin = rows[1, :3]
            axis = rows[1, 3:6] - origin
            if not axis.any():
                raise InputError("turns its instance about an axis of no length. Give two different points.")
            turn = Rotation.from_rotvec(rows[1, 6] * axis / np.linalg.norm(axis), degrees=True)
            coordinates = origin + turn.apply(coordinates - origin)
        return coordinates


def the_body(keywords: list[Keyword]) -> Body:
    parts: dict[str, list[Keyword]] = {}
    instances: list[Keyword] = []
    in_instances: list[Keyword] = []
    outside: list[Keyword] = []
    current = outside
    unclosed = {}
    for keyword in keywords:
        if keyword.name in _NESTED:
            unclosed[keyword.name] = keyword
        elif keyword.name.startswith("end"):
            unclosed.pop(keyword.name.removeprefix("end"), None)
        if keyword.name == "part":
            current = parts.setdefault(keyword.options.get("name", "").lower(), [])
        elif keyword.name == "instance":
            instances.append(keyword)
            current = in_instances
        elif keyword.name in ("endpart", "endinstance"):
            current = outside
        else:
            current.append(keyword)
    if unclosed:
        name, keyword = unclosed.popitem()
        raise truncated(f"{keyword.line} has no *End {name.title()}")

    if len(instances) > 1:
        raise InputError(f"has {len(instances)} instances, and we read one. {_FLATTEN}")
    if instances:
        if (name := instances[0].required("part")).lower() not in parts:
            raise InputError(f"has an instance of the part {name}, which it does not define. Add that *Part.")
        return Body(parts[name.lower()] + in_instances, outside, instances[0])
    if len(parts) > 1:
        raise InputError(f"has {len(parts)} parts, and we read one. {_FLATTEN}")
    return Body([keyword for part in parts.values() for keyword in part] + outside, [], None)

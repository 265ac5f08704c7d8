"""Which of a mesh's arrays of whole numbers gives its blocks. Others may number phases, materials or partitions."""

import re
from collections.abc import Mapping

import numpy as np

from ...errors import InputError, suggestion

#: Matches a name that surely stands for grains, once it is cut down to its letters in lower case.
_OF_GRAINS = re.compile(r"(grain|feature|label)s?(ids?|index|numbers?|num|no)?")
#: DAMASK and Neper number their grains in these, and others their materials.
_OF_MATERIALS = re.compile(r"materials?(ids?)?")


def chosen_array(arrays: Mapping[str, np.ndarray], wanted: str | None) -> tuple[str | None, str | None]:
    """The name of the blocks' array, if there is any, and a note if that is a guess. The likeliest arrays come first.

    Without a `wanted` one, it is one that varies: named for grains, or else for materials, or else the first.
    """
    if wanted:
        return _named(arrays, wanted), None
    varying = [name for name, values in arrays.items() if np.ptp(values) > 0]
    if not varying:
        return next(iter(arrays), None), None
    if of_grains := [name for name in varying if _OF_GRAINS.fullmatch(_letters(name))]:
        varying = of_grains
    chosen = min(varying, key=lambda name: not _OF_MATERIALS.fullmatch(_letters(name)))
    counts = {name: len(np.unique(arrays[name])) for name in varying}
    others = [name for name in varying if not counts[name] == counts[chosen] == _pairs(arrays[name], arrays[chosen])]
    if not others:
        return chosen, None
    listed = ", ".join(f"{name} gives {counts[name]}" for name in others)
    return chosen, (
        f"its {counts[chosen]} grains are taken from {chosen}, but {listed}. Name the one that has the grains, as in "
        f'grains.array = "{others[0]}".'
    )


def _named(arrays: Mapping[str, np.ndarray], wanted: str) -> str:
    if wanted in arrays:
        return wanted
    if found := [name for name in arrays if name.lower() == wanted.lower()]:
        return found[0]
    cure = suggestion(wanted, arrays) if arrays else "Remove grains.array."
    raise InputError(f"has no array '{wanted}' with a whole number for each cell. {cure}")


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def _pairs(first: np.ndarray, second: np.ndarray) -> int:
    """The number of distinct pairs of values."""
    return len(np.unique(first + 1j * second))

"""Which features go together, and with which schemes. Cases and the Python API are held to the same rules."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError

CORRECTED = ("bigrid", "extrapolated")
SECOND_ORDER = (*CORRECTED, "midpoint")
SCHEMES = (
    *SECOND_ORDER,
    "implicit",
    "semi-implicit",
    "stabilized",
    "convex-splitting",
    "bigrid-stabilized",
    "bigrid-linearized",
)


class Features(NamedTuple):
    scheme: str
    grains: bool
    conserve: bool
    contact_angle: bool
    nucleation: bool
    scalar_only: Mapping[str, Any]  # further keys that grains cannot take, and whether each is given


def check_features(given: Features) -> None:
    needs = {
        "[grains]": (given.grains, CORRECTED),
        "model.conserve": (given.conserve, CORRECTED),
        "[contact_angle]": (given.contact_angle, SECOND_ORDER),
        "[nucleation]": (given.nucleation, SECOND_ORDER),
    }
    for key, (is_given, schemes) in needs.items():
        if is_given and given.scheme not in schemes:
            raise InputError(f"{key} does not work with time.scheme = {given.scheme}. Use {' or '.join(schemes)}.")
    others = {key: is_given for key, (is_given, _) in list(needs.items())[1:]} | dict(given.scalar_only)
    if given.grains and (stray := [key for key, is_given in others.items() if is_given]):
        raise InputError(f"{stray[0]} does not apply to [grains]. Remove one of them.")
    if given.conserve and given.nucleation:
        raise InputError("[nucleation] adds volume, which model.conserve forbids. Remove one of them.")

"""How a case overrules what an image's format decides."""

import dataclasses

#: By where on a scan's map the first axis of its Euler angles points: the degrees that are added to φ1.
EULER_FRAMES = {"x-right": 0.0, "x-up": 90.0, "x-left": 180.0, "x-down": 270.0}


@dataclasses.dataclass(frozen=True)
class LabelKeys:
    """The keys of these names in [grains]."""

    array: str | None = None
    zero_is_grain: bool | None = None
    symmetry: str | None = None
    disorientation_threshold: float = 5.0  # in degrees: well above a scan's noise, and usual in EBSD software
    least_points: int = 10  # smaller grains have no shape, and many are misindexed points
    euler_frame: str | None = None


BY_FORMAT = LabelKeys()

"""How wide a domain's grains are, and whether that leaves them an inside."""

import math
from collections.abc import Sequence

from ..errors import InputError

#: In units of ε. Smaller grains are all boundary.
_LEAST_DIAMETER = 6.0
#: By dimension, the volume of a ball with a diameter of 1.
_UNIT_BALL = {1: 1.0, 2: math.pi / 4, 3: math.pi / 6}


def mean_grain(count: int, volume: float, sides: Sequence[float]) -> tuple[float, int]:
    """The volume of the mean grain, in as many dimensions as it has neighbours in, and their number.

    `sides` are those of the bounding box. Grains span a side that is thinner than they are, so a foil's are columns
    with an area, and a strip's are segments with a length. Of these shapes, they take the widest.
    """
    totals = {1: max(sides), 2: volume / min(sides), len(sides): volume}
    return max(((total / count, dimension) for dimension, total in totals.items()), key=lambda grain: _diameter(*grain))


def check_grain_size(count: int, volume: float, sides: Sequence[float], epsilon: float) -> None:
    if (diameter := _diameter(*mean_grain(count, volume, sides))) < _LEAST_DIAMETER * epsilon:
        raise InputError(
            f"{count} grains of mean diameter {diameter:.3g} are too small for epsilon = {epsilon:g}: they would be "
            f"all boundary. Lower epsilon to {diameter / 20:.2g} or less, or use fewer grains or a larger domain."
        )


def _diameter(volume: float, dimension: int) -> float:
    return (volume / _UNIT_BALL[dimension]) ** (1 / dimension)

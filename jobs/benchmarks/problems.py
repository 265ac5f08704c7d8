"""The three benchmark problems, on the unit square or cube, for every solver alike."""

import dataclasses
import math
import random
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Problem:
    dimension: int
    epsilon: float
    end: float
    quantity: str  # "volume" is ∫(1 + u)/2, and "square" is ∫u²
    reference: float
    centre: float = 0.0
    radius: float = 0.0
    waves: tuple[tuple[float, int, int], ...] = ()

    def initial(self, functions: Any, x: list[Any]) -> Any:
        """`functions` is a module with tanh, sqrt and cos."""
        if self.waves:
            cos: Callable[[Any], Any] = functions.cos
            return sum(size * cos(k * math.pi * x[0]) * cos(m * math.pi * x[1]) for size, k, m in self.waves)
        distance = functions.sqrt(sum((along - self.centre) ** 2 for along in x))
        return functions.tanh((self.radius - distance) / (math.sqrt(2) * self.epsilon))

    def initial_text(self) -> str:
        import sympy

        return str(self.initial(sympy, sympy.symbols("x y z")[: self.dimension])).replace("**", "^")


def _seeded_waves() -> tuple[tuple[float, int, int], ...]:
    draw = random.Random(1).random
    return tuple((0.1 * draw() - 0.05, 1 + int(9 * draw()), 1 + int(9 * draw())) for _ in range(12))


# The balls' volumes come from the radial equation. The separation's value comes from a cosine spectral method
# with integrating-factor RK4, where 192² modes with 400 steps and 256² with 800 agree to 1e-8.
PROBLEMS = {
    "circle": Problem(2, 0.01, 0.04, "volume", 0.1338201, centre=0.5, radius=0.35),
    "separation": Problem(2, 0.02, 0.008, "square", 0.8738238, waves=_seeded_waves()),
    "sphere": Problem(3, 0.04, 0.04, "volume", 0.38798 / 8, radius=0.6),
}

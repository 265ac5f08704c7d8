"""The discretisation of a case that names none: the fastest one known that meets the benchmarks' accuracy."""

import dataclasses
import math

import numpy as np
import sympy

from ..formulas.flat_interface import FlatInterface
from ..formulas.functions import evaluate
from ..formulas.wells import U, find_wells, interface_width

#: Of elements, and a lattice's nodes along a cell's side.
DEGREE = 4
#: Cells with elements, in units of the interface's width, where the domain is 100 of those across.
_CELL_WIDTH = 2.5
#: Cells shrink with the logarithm of the domain's size, at this rate. The force with which elements pin an interface
#: falls as exp(−c/h), and must stay below that of its curvature, which is about ε/length.
_STICKING = 0.07
_FEWEST_CELLS = {2: 12, 3: 6}
#: In units of ε. A lattice with this spacing gets the speed of the double well's interfaces right to 0.08%.
_WIDEST_SPACING = 0.9
#: The same to 0.4% for grains, whose junctions are off by several percent whatever the grid.
_WIDEST_GRAIN_SPACING = 1.1
#: `FlatInterface.stiffness` of that well.
_USUAL_STIFFNESS = math.sqrt(4 / 7)
#: Against pinning, the spacing may shrink to these shares of that. A run that needs less gets a warning as it goes.
_NARROWER = np.geomspace(1, 0.5, 71)
#: A potential that is somewhere stiffer than this scale allows is taken for a spike, and not followed further.
_STIFFEST_SCALE = 0.1
#: In units of ε. An interface may be pinned by the lattice if it would have moved less than this in the whole run.
_HELD_BACK = 0.5
#: In units of ε. Pinning may leave an interface that spans the domain this far from a straight line.
_LEFT_BENT = 0.15


@dataclasses.dataclass(frozen=True)
class Landscape:
    """What a potential asks of a grid."""

    interface: FlatInterface
    width: float  # of the interface over ε, if it is clearly less than that
    is_singular: bool
    is_driven: bool  # whether anything but curvature may move an interface
    scale: float  # of interfaces where the potential is stiffest, over those at the middle of the domain

    @property
    def narrowest_layer(self) -> float:
        """Over that of the double well, if it is clearly less."""
        layer = math.sqrt(_USUAL_STIFFNESS / max(self.interface.stiffness, _USUAL_STIFFNESS))
        return min(self.width, layer if layer < 0.95 else 1.0)


def samples(formula: sympy.Expr, low: list[float], sides: list[float], times: np.ndarray | float = 0.0) -> np.ndarray:
    """Its finite values at some points of a box."""
    count = 65 if len(sides) == 2 else 25
    points = np.meshgrid(*(start + side * np.linspace(0, 1, count) for start, side in zip(low, sides, strict=True)))
    place: dict[str, np.ndarray | float] = {
        "z": 0.0,
        **{name: along.reshape(-1, 1) for name, along in zip("xyz", points, strict=False)},
    }
    values = evaluate(formula, **place, t=times)
    return values[np.isfinite(values)]


def landscape(
    density: sympy.Expr,
    initial: sympy.Expr | None,
    wells: list[float] | None,
    low: list[float],
    sides: list[float],
    times: np.ndarray,
) -> Landscape:
    """At the middle of the box. The wells are those near samples of the initial field."""
    values = np.array([-1.0, 1.0]) if initial is None else samples(initial, low, sides)
    span = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    middle = {"z": 0.0, "t": 0.0, **dict(zip("xyz", np.add(low, np.divide(sides, 2)).tolist(), strict=False))}
    nominal = density.xreplace({sympy.Symbol(name): sympy.Float(along) for name, along in middle.items()})
    found = find_wells(nominal, span, (wells[0], wells[1]) if wells else None)
    width = float(f"{interface_width(nominal, found.pair):.2g}")
    interface = FlatInterface.between(nominal, found.pair, found.wells)
    # The stiffness is |F″| on top of the barrier, which a linear tilt of the wells does not change.
    on_top = density.diff(U, 2).xreplace({U: sympy.Float(sum(found.pair) / 2)})
    varies = density != nominal
    here = abs(float(evaluate(on_top, **middle)))
    everywhere = np.abs(samples(on_top, low, sides, times)) if varies else []
    scale = max(math.sqrt(here / np.max(everywhere, initial=here)), _STIFFEST_SCALE) if 0 < here < math.inf else 1.0
    is_singular = any(map(math.isfinite, found.domain))
    return Landscape(interface, width if 0 < width < 0.85 else 1.0, is_singular, interface.is_driven or varies, scale)


def element_size(epsilon: float, potential: Landscape, sides: list[float], grain_count: int | None) -> float:
    """`sides` are those of the domain's bounding box."""
    epsilon *= potential.scale
    width = epsilon * potential.width
    length = max(sides)
    if grain_count:
        length = min(length, 2 * (math.prod(sides) / grain_count) ** (1 / len(sides)))
    widths = _CELL_WIDTH / (1 + _STICKING * max(0, math.log(length / (100 * width))))
    layered = DEGREE * _WIDEST_SPACING * epsilon * potential.narrowest_layer
    return min(widths * width, math.inf if potential.is_singular else layered, max(sides) / _FEWEST_CELLS[len(sides)])


def lattice_cell_size(
    epsilon: float, potential: Landscape, sides: list[float], duration: float, has_grains: bool, is_drawn: bool
) -> float:
    """`duration` is ∫M dt, for the largest mobility M. Drawn grains come from an image or from formulas."""
    epsilon *= potential.scale
    spacings = (_WIDEST_GRAIN_SPACING if has_grains else _WIDEST_SPACING) * potential.narrowest_layer * _NARROWER
    if potential.interface.exists:
        # An interface moves at M × its curvature, and one that spans the domain bends by (span/π)² × that.
        when_straight = 0.0 if potential.is_driven else _LEFT_BENT * (math.pi * epsilon / max(sides)) ** 2
        # Drawn grains may have flat boundaries, such as twins, which must not slide into the lattice's ripple.
        held_back = _LEFT_BENT if is_drawn else _HELD_BACK
        bearable = max(held_back * epsilon**2 / duration, when_straight)
        pins = np.flatnonzero(potential.interface.lattice_pinning(spacings[:-1]) > bearable)
        spacings = spacings[pins.max(initial=-1) + 1 :]
    return min(DEGREE * epsilon * float(spacings[0]), max(sides) / _FEWEST_CELLS[len(sides)])

"""A model's terms without derivatives, at a cell loop's points.

Energy and residual share them, as the energy law needs.
"""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import sympy
from mpi4py import MPI
from numpy.typing import DTypeLike

from .. import tuning
from ..formulas.functions import call
from ..formulas.intervals import Interval
from ..formulas.wells import U
from ..model.allen_cahn import PAIRS, AllenCahn
from ..model.fields import SPACE, TIME, values_at
from ..model.grains import GrainGrowth
from ..runtime.events import event
from ..runtime.exchange import distinct
from ..runtime.native import Library, table
from .c_formulas import Coefficients, c_number, operations
from .cell_loop import CellLoop
from .loop import Loop
from .pair_table import PairTable, StoredDensities

#: The equation is divided by the mobility, so where that vanishes, this share of the nominal one stands in.
LEAST_MOBILITY = 1e-10
#: Coefficients are evaluated on this many points at a time, so that NumPy's temporaries stay in the cache.
_POINTS_AT_ONCE = 8192


class Factors(NamedTuple):
    """The factors of the residual's pointwise part, in the order in which pointwise.c reads them:

        (inertia drag + tau) d − (inertia_lag drag + tau_lag) lag + strength f − source s/M − multiplier w

    f and w are averaged from u + start d to u + end d. The `constant` multiplies a term that has its weights already.
    """

    inertia: float
    tau: float
    inertia_lag: float
    tau_lag: float
    strength: float
    source: float
    multiplier: float
    constant: float
    start: float
    end: float


class Given(Protocol):
    """The values of a model's `given` parts, by the names of their stand-ins. The methods are collective."""

    #: Counts their changes.
    version: int

    def ranges(self) -> dict[str, Interval]:
        """Over the whole domain."""

    def sampler(self, loop: Loop) -> Callable[[], dict[str, np.ndarray]]:
        """A function that gives the present values at the loop's points, or one value for all."""


class Kernel:
    """A model's formulas as the `macros` of the C loops, for all bands and both storages."""

    def __init__(self, model: AllenCahn, comm: MPI.Comm, given: Given | None = None) -> None:
        self._comm = comm
        self.given = given
        self.model = model
        terms = model.pointwise
        coefficients = Coefficients()
        self.coupling = terms.coupling
        mobility = call("max", terms.mobility, LEAST_MOBILITY * model.mobility)
        formulas = {
            "DENSITY(u, s)": terms.density,
            "FORCE(u, s)": terms.force,
            "CURVATURE(u, s)": terms.curvature,
            "MULTIPLIED(u, s)": terms.multiplied,
            "SLOPE(u, s)": terms.multiplied.diff(U),
            "DRAG": terms.drag * (model.mobility / mobility if terms.mobility.free_symbols else 1),
        }
        #: Whether the mobility anywhere differs from the nominal one.
        self.has_drag = formulas["DRAG"] != 1
        macros = {name: f"({coefficients.as_c(formula)})" for name, formula in formulas.items()}
        #: How many of the coefficients describe the medium. The rest belong to the source.
        self.medium_count = len(coefficients.formulas)
        macros["SOURCE"] = f"({coefficients.as_c(terms.source / mobility)})"
        #: Of each formula at one point, by its macro's name.
        self.flops = {name.partition("(")[0]: operations(code) for name, code in macros.items()}
        points, weights = model.potential.secant_rule()
        self.secant_count = len(points)
        lowest, highest = model.potential.smooth_range
        macros |= {"SECANT_COUNT": str(len(points)), "SECANT_POINTS": table(points), "SECANT_WEIGHTS": table(weights)}
        macros |= {
            "BOUNDED": str(int(model.potential.is_singular)),
            "LOWEST": c_number(lowest),
            "HIGHEST": c_number(highest),
        }
        macros["COEFFICIENTS"] = coefficients.declarations()
        macros["HAS_SOURCE"] = str(int(terms.source != 0))
        macros |= {"COUPLED": str(int(bool(terms.coupling))), "COUPLING": c_number(terms.coupling)}
        #: For unequal grains.
        self.pairs = PairTable(model, comm) if isinstance(model, GrainGrowth) and model.is_unequal else None
        macros["UNEQUAL"] = str(int(bool(self.pairs)))
        macros["HAS_STORED_ENERGY"] = str(int(bool(self.pairs and self.pairs.has_stored_energy)))
        self.macros = macros
        self.coefficients = coefficients.formulas
        self.varies_in_time = model.is_forced or any(formula.has(TIME) for formula in self.coefficients)
        self.varies_in_time |= bool(model.recovery)
        self.varies_in_space_and_time = any(formula.has(TIME) and formula.has(*SPACE) for formula in self.coefficients)

    @functools.cached_property
    def library(self) -> Library:
        """Collective at first."""
        return Library(Path(__file__).with_suffix(".c"), self.macros, self._comm)


class CoefficientValues:
    """A kernel's coefficients at a loop's points, with their `addresses` for C. Any `densities` move with them."""

    def __init__(
        self, kernel: Kernel, loop: Loop, real: DTypeLike = float, densities: StoredDensities | None = None
    ) -> None:
        self._kernel = kernel
        self._densities = densities
        self._loop = loop
        self._real = real
        count = len(kernel.coefficients)
        self._is_changing = [formula.has(TIME) for formula in kernel.coefficients]
        self._times = [math.nan] * count
        self._values = [np.empty(0)] * count
        self.vary_in_time = any(self._is_changing) or bool(kernel.model.recovery)
        self.addresses = np.zeros(count, np.uintp)
        self._sampler: Callable[[], dict[str, np.ndarray]] | None = None
        self._version: int | None = None
        self._given: dict[str, np.ndarray] = {}

    def move_to(self, time: float, with_source: bool = True) -> None:
        """Collective."""
        kernel = self._kernel
        if self._densities:
            self._densities.move_to(time)
        if kernel.given and kernel.given.version != self._version:
            self._sampler = self._sampler or kernel.given.sampler(self._loop)
            self._version = kernel.given.version
            self._given = self._sampler()
            self._times = [math.nan] * len(self._times)
        formulas = kernel.coefficients if with_source else kernel.coefficients[: kernel.medium_count]
        for index, formula in enumerate(formulas):
            if math.isnan(self._times[index]) or (time != self._times[index] and self._is_changing[index]):
                self._values[index] = self._evaluated(formula, time).astype(self._real, copy=False)
                self._times[index] = time
                self.addresses[index] = self._values[index].ctypes.data

    def _evaluated(self, formula: sympy.Expr, time: float) -> np.ndarray:
        if not formula.has(*SPACE):
            uniform = {name: value for name, value in self._given.items() if not value.ndim}
            return values_at(formula, np.zeros((1, 3)), time, **uniform)
        points = self._loop.points
        parts = (slice(start, start + _POINTS_AT_ONCE) for start in range(0, max(len(points), 1), _POINTS_AT_ONCE))
        return np.concatenate([values_at(formula, points[some], time, **self._given_at(some)) for some in parts])

    def _given_at(self, some: slice) -> dict[str, np.ndarray]:
        return {name: values[some] if values.ndim else values for name, values in self._given.items()}


class Sites:
    """For coupled fields. A site is a place in space, where each field that is present has one of the loop's points."""

    def __init__(self, loop: Loop, nodes: np.ndarray, cell_numbers: np.ndarray, fields: np.ndarray) -> None:
        """`nodes` are the grid's under the owned unknowns. `cell_numbers` and `fields` are by piece."""
        self._loop = loop
        self._piece_fields = fields
        if loop.collocated or not isinstance(loop, CellLoop):
            found, self.of_point = distinct(nodes)
            self.count = len(found)
        else:
            cells, places = distinct(cell_numbers)
            width = len(loop.reference.points)
            self.count = len(cells) * width + 1  # the last is for the padding
            sites = loop.by_point(places[:, None] * width + np.arange(width, dtype=np.int32))
            self.of_point = np.where(loop.weights > 0, sites, np.int32(self.count - 1))

    def by_site(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each site's points start in a list of them, that list, and their fields, which rise in a site."""
        loop = self._loop
        count = self.count
        if loop.collocated or not isinstance(loop, CellLoop):
            fields = loop.space.unknown_fields
        else:
            fields = loop.by_point(self._piece_fields[:, None])
            count = count - 1
        points = np.lexsort((fields, self.of_point))
        starts = np.searchsorted(self.of_point[points], np.arange(count + 1))
        return starts, points[: starts[-1]], fields[points[: starts[-1]]]

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_point, values, self.count)[self.of_point]


class PointwiseTerms:
    """All arrays are at the points, and all methods local once `move_to` has been called."""

    def __init__(self, kernel: Kernel, loop: Loop, sites: Sites | None) -> None:
        self.kernel = kernel
        self.sites = sites
        self._weights = loop.weights
        self._library = kernel.library
        self._squares, self._old_squares = (np.zeros(len(loop.weights) if sites else 0) for _ in range(2))
        self._by_site = np.empty(sites.count if sites else 0)
        #: (term, point), if the grains are unequal.
        self._pairs = np.zeros((len(PAIRS), len(loop.weights) if kernel.pairs else 0))
        self._old_pairs = np.zeros(self._pairs.shape)
        densities = None
        if kernel.pairs and sites:
            starts, points, fields = sites.by_site()
            densities = StoredDensities(kernel.pairs, fields)
            tables = starts, points, densities.values, kernel.pairs.rows(starts, fields)
            self._pair_terms = self._library.bound("pair_terms", len(loop.weights), len(starts) - 1, *tables)
        self._coefficients = CoefficientValues(kernel, loop, densities=densities)

    def move_to(self, time: float, with_source: bool = True) -> None:
        """Collective. Only `residual` needs the source."""
        self._coefficients.move_to(time, with_source)

    def residual(
        self,
        factors: Factors,
        old: np.ndarray,
        increment: np.ndarray,
        lag: np.ndarray,
        constant: np.ndarray,
        result: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        squares = self._squares_at(old, increment, factors.end)
        given = np.array(factors), self._weights, old, increment, lag, squares, self._pairs, constant
        flops = self.kernel.flops
        samples = 1 if factors.start == factors.end else self.kernel.secant_count
        of_a_sample = 12 + flops["FORCE"] + flops["CURVATURE"] + flops["MULTIPLIED"] + flops["SLOPE"]
        with event("PointResidual", len(old) * (13 + flops["DRAG"] + flops["SOURCE"] + samples * of_a_sample)):
            self._call("residual", *given, result, slopes)

    def drags(self, old: np.ndarray) -> np.ndarray:
        """The nominal mobility over the local one. It is the residual's slope if only the inertia is left."""
        inertia_alone = Factors(1.0, *[0.0] * (len(Factors._fields) - 1))
        unused, slopes = np.empty((2, len(old)))
        given = np.array(inertia_alone), np.ones(len(old)), old, old, old, self._squares_at(old, old, 0.0)
        self._call("residual", *given, self._pairs, old, unused, slopes)
        return slopes

    def couple(
        self, strength: float, old: np.ndarray, increment: np.ndarray, out: np.ndarray, slopes: np.ndarray
    ) -> None:
        """After `residual`: the Jacobian's term c cᵀ, in the single precision that is enough for it."""
        given = self._weights, old, increment, self._squares, self._pairs, strength, tuning.WEAKEST_COUPLING
        with event("PointCoupling", 13 * len(old)):
            self._library.call("coupling", len(old), *given, out, slopes)

    def multiplied(self, old: np.ndarray, increment: np.ndarray, along: float) -> np.ndarray:
        result = np.empty(len(old))
        with event("PointResidual", len(old) * (3 + self.kernel.flops["MULTIPLIED"])):
            self._call("multiplied", self._weights, old, increment, float(along), result)
        return result

    def step_sums(self, old: np.ndarray, increment: np.ndarray) -> np.ndarray:
        """This rank's part of the integrals of F(v), v, drag d² and (f(v) − f(u)) d."""
        integrals = np.zeros(4)
        squares = self._squares_at(old, increment, 1.0)
        old_squares = self._old_squares if self.sites else old
        given = self._weights, old, increment, old_squares, squares, self._old_pairs, self._pairs
        flops = self.kernel.flops
        with event("PointSums", len(old) * (13 + flops["DENSITY"] + flops["DRAG"] + 2 * flops["FORCE"])):
            self._call("step_sums", *given, integrals)
        return integrals

    @property
    def pair_drags(self) -> np.ndarray | float:
        """The inverse of the grains' relative mobility at the points, as of the last residual or `step_sums`."""
        return self._pairs[PAIRS.index(PAIRS.drag)] if self.kernel.pairs else 1.0

    def accept(self) -> None:
        """The v of the last `step_sums` is the u of the next."""
        self._old_squares, self._squares = self._squares, self._old_squares
        self._old_pairs, self._pairs = self._pairs, self._old_pairs

    def _squares_at(self, old: np.ndarray, increment: np.ndarray, along: float) -> np.ndarray:
        """Σ (u + along d)² over the fields, which a scalar model's formulas do not read. Also sets the pair terms."""
        if self.sites is None:
            return old
        given = self.sites.of_point, old, increment, along, self.sites.count
        with event("PointCoupling", 4 * len(old)):
            self._library.call("site_squares", len(old), *given, self._by_site, self._squares)
            if self.kernel.pairs:
                self._pair_terms(old, increment, float(along), self._pairs)
        return self._squares

    def _call(self, name: str, *arguments: object) -> None:
        self._library.call(name, len(self._weights), self._coefficients.addresses, *arguments)

"""The keys of a case's start, stepping, solver and output, with their defaults."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Annotated, Self

import sympy
from pydantic import Field, PrivateAttr, model_validator

from .. import tuning
from ..errors import InputError
from ..formulas.boundary_laws import NAMED_ENERGIES, NAMED_MOBILITIES, BoundaryLaws, parsed_law
from ..formulas.parser import VARIABLES, Scope
from ..images.keys import BY_FORMAT, EULER_FRAMES, LabelKeys
from ..keys.kinds import (
    Count,
    FieldFormula,
    Fraction,
    NonNegative,
    Number,
    Positive,
    Seed,
    Whole,
    formula_in,
    listed,
    one_of,
)
from ..keys.section import Section
from ..model.recovery import recovery_law
from .rules import SCHEMES
from .values import (
    Blocks,
    ByGrain,
    ExistingPath,
    Interval,
    Orientations,
    Points,
    ShareLeft,
    boundary_law,
    of_a_grain,
    table_column,
)

ACCELERATORS = ("anderson", "picard", "lemarechal", "delta")
HISTORY_COLUMNS = (
    "step", "time", "dt", "energy", "mean", "min", "max", "coarse_iterations", "fine_iterations", "rejected", "volume",
)  # fmt: skip


def petsc_text(options: Mapping[str, object]) -> dict[str, str]:
    """As PETSc's database wants them. `true` is a bare flag, since to a monitor it would name a file."""
    return {
        name.lstrip("-"): {"True": "", "False": "false", "None": ""}.get(str(value), str(value))
        for name, value in options.items()
    }


class Initial(Section):
    u: FieldFormula | None = None
    checkpoint: ExistingPath | None = None
    image: ExistingPath | None = None
    array: str | None = None
    levels: list[Number] | None = None
    noise: NonNegative = 0.0
    seed: Seed = 1

    @model_validator(mode="after")
    def _one_field(self) -> Self:
        self.at_most_one("u", "checkpoint", "image")
        if self.levels is not None and (len(self.levels) != 2 or not self.image):
            raise InputError("levels goes with image, and has two entries: u at black, and u at white.")
        return self


class Grains(Section):
    count: Annotated[Whole, Field(ge=2, le=10**8)] | None = None
    points: Points | None = None
    image: ExistingPath | None = None
    array: str | None = None
    zero_is_grain: bool | None = None
    disorientation_threshold: Annotated[Number, Field(gt=0, lt=180)] = BY_FORMAT.disorientation_threshold
    least_points: Count = BY_FORMAT.least_points
    euler_frame: Annotated[str, one_of(*EULER_FRAMES)] | None = None
    shapes: list[Annotated[str, formula_in("x", "y", "z")]] | None = None
    blocks: Blocks = None
    seed: Seed = 1
    particles: Annotated[list[Annotated[Whole, Field(ge=0, le=10**9)]], listed] = []
    particle_fraction: Annotated[Number, Field(gt=0, le=0.3)] | None = None
    particle_radius: Positive | None = None
    orientations: Orientations | None = None
    angle_unit: Annotated[str, one_of("degrees", "radians")] | None = None
    symmetry: Annotated[str, one_of("cubic", "hexagonal", "none")] | None = None
    boundary_energy: Annotated[str, boundary_law(NAMED_ENERGIES)] | None = None
    boundary_mobility: Annotated[str, boundary_law(NAMED_MOBILITIES)] | None = None
    stored_energy: ByGrain | None = None
    recovery: ShareLeft | None = None

    @property
    def label_keys(self) -> LabelKeys:
        return LabelKeys(**{field.name: getattr(self, field.name) for field in dataclasses.fields(LabelKeys)})

    def laws(self, scope: Scope) -> BoundaryLaws:
        energy = parsed_law(self.boundary_energy or 1, NAMED_ENERGIES, scope)
        return BoundaryLaws(energy, parsed_law(self.boundary_mobility or 1, NAMED_MOBILITIES, scope))

    def recovery_law(self, scope: Scope) -> sympy.Expr | None:
        given = self.stored_energy
        formula = of_a_grain(given, scope) if isinstance(given, str) and not table_column(given) else None
        return recovery_law(formula, of_a_grain(self.recovery or 1, scope))

    def blocks_file(self, mesh_file: str | None) -> str | None:
        if self.blocks is True and not mesh_file:
            raise InputError("grains.blocks = true needs mesh.file. On any other mesh, give the file's name instead.")
        return mesh_file if self.blocks is True else self.blocks or None

    @property
    def is_given(self) -> bool:
        return bool(self.given("count", "points", "image", "shapes", "blocks"))

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        self.at_most_one("count", "points", "image", "shapes", "blocks")
        if len(self.given("particle_fraction", "particle_radius")) == 1:
            raise InputError("particle_fraction and particle_radius go together. Give both.")
        if not self.is_given and self.model_dump(exclude_defaults=True):
            raise InputError("no grains are described. Give one of count, points, image, shapes and blocks.")
        if self.recovery and self.stored_energy is None:
            raise InputError("recovery is the share of the stored energy that is left, so give stored_energy too.")
        if len(self.shapes or ()) == 1:
            raise InputError("shapes needs a formula for each grain, the surrounding one too. Add 1 less the first.")
        return self


class ListedSeed(Section):
    at: list[Number]
    time: NonNegative = 0.0
    radius: Positive | None = None


class NucleationKeys(Section):
    radius: Positive | None = None
    seeds: list[ListedSeed] = []
    count: Annotated[Whole, Field(ge=1, le=10**7)] | None = None
    during: list[NonNegative] | None = None
    rate: FieldFormula | None = None
    sites: Annotated[str, one_of("anywhere", "boundaries")] | None = None
    seed: Seed = 1

    @property
    def is_given(self) -> bool:
        return bool(self.given("seeds", "count", "rate"))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.is_given and self.given("radius", "during", "sites"):
            raise InputError("no seeds are described. Give seeds, count or rate.")
        if not self.radius and (self.given("count", "rate") or not all(seed.radius for seed in self.seeds)):
            raise InputError("radius is missing. Give that of the seeds; below the critical one, they vanish.")
        if self.during is not None and (not self.count or len(self.during) != 2 or self.during[0] > self.during[1]):
            raise InputError("during goes with count, and is [first, last]: the times between which its seeds fall.")
        return self


class Stepping(Section):
    """How steps are taken. These are also the keyword arguments of `Simulation`."""

    scheme: Annotated[str, one_of(*SCHEMES)] = "auto"
    step: Positive | None = None
    tolerance: Annotated[Number, Field(ge=1e-10, lt=1)] = tuning.TOLERANCE
    max_step: Positive | None = None
    stabilization: NonNegative = 1.0


class Time(Stepping):
    end: Positive
    steady: Positive | None = None
    _chosen_scheme: str | None = PrivateAttr(None)

    @property
    def is_scheme_named(self) -> bool:
        return self.scheme != self._chosen_scheme

    def choose_scheme(self, scheme: str) -> None:
        """For a case that names none."""
        self.scheme = self._chosen_scheme = scheme


class Solver(Section):
    accelerator: Annotated[str, one_of(*ACCELERATORS)] = "anderson"
    kappa: Annotated[Whole, Field(ge=1, le=100)] = 2
    depth: Annotated[Whole, Field(ge=1, le=100)] = 10
    restart: Count | None = None
    shift: NonNegative | None = None
    tolerance: Fraction | None = None
    max_iterations: Count = 1000
    quadrature_degree: Annotated[Whole, Field(ge=1, le=30)] | None = None
    active_cells: bool = True


class Output(Section):
    fields: bool = True
    fields_every: Positive | None = None
    format: Annotated[str, one_of("vtu", "vti")] = "vtu"
    checkpoints: bool = True
    checkpoint_every: Interval = "15min"
    integrals: dict[str, Annotated[str, formula_in(*VARIABLES)]] = {}
    probes: dict[str, list[Number]] = {}
    particles: bool = False

    @model_validator(mode="after")
    def _distinct_columns(self) -> Self:
        taken = {*HISTORY_COLUMNS, "error"} - {"volume"}  # users may define the volume their own way
        for name in [*self.integrals, *self.probes]:
            if not re.fullmatch(r"\w[\w .-]*", name):
                raise InputError(
                    f"{name!r} cannot name a history column. A name may have only letters, digits, spaces, _, . and -, "
                    "and begins with a letter, a digit or _."
                )
            if name in taken:
                raise InputError(f"'{name}' cannot name a new history column, since one has it. Choose an unused word.")
            taken.add(name)
        return self

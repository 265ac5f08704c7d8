"""A whole case: its sections, and the equation that they state. docs/case-file.md describes every key."""

import functools
import re
from typing import Annotated, Self

import sympy
from pydantic import Field, field_validator, model_validator

from ..errors import InputError
from ..formulas.pace import factored
from ..formulas.parser import VARIABLES, Scope
from ..formulas.wells import U
from ..json_types import JsonDict
from ..keys.kinds import (
    Angle,
    FieldFormula,
    Scalar,
    Whole,
)
from ..keys.section import Section
from ..model.sections import Equation, Model, ModelSection
from .consistency import check_discretisation, check_keys
from .discretisation import complete_discretisation
from .mesh_section import Coarse, Mesh
from .rules import EXPLICIT, default_scheme
from .sections import ACCELERATORS, HISTORY_COLUMNS, Grains, Initial, NucleationKeys, Output, Solver, Time, petsc_text
from .time_tables import TableFile, read_tables

__all__ = ["ACCELERATORS", "CASE_VERSION", "HISTORY_COLUMNS", "Case", "Mesh"]

CASE_VERSION = 1


class Case(Section):
    """A checked case. Formulas stay text; `formula` parses one with the case's parameters."""

    version: Annotated[Whole, Field(ge=1)] = CASE_VERSION
    parameters: dict[str, Scalar] = {}
    tables: dict[str, TableFile] = {}
    model: Model
    mesh: Mesh
    coarse: Coarse = Field(default_factory=Coarse)
    initial: Initial = Field(default_factory=Initial)
    grains: Grains = Field(default_factory=Grains)
    nucleation: NucleationKeys = Field(default_factory=NucleationKeys)
    boundary: dict[str, FieldFormula] = {}
    contact_angle: dict[str, Angle] = {}
    time: Time
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)
    petsc: JsonDict = {}

    @functools.cached_property
    def scope(self) -> Scope:
        constants = {"epsilon": self.model.epsilon, "mobility": self.model.mobility}
        return Scope(self.parameters | constants, tables=read_tables(self.tables))

    def formula(self, text: str) -> sympy.Expr:
        return self.scope.parse(text, VARIABLES)

    @classmethod
    def model_names(cls) -> list[str]:
        """Of the sections that are models of their own."""
        return [name for name, kind in cls.subsections().items() if issubclass(kind, ModelSection)]

    @property
    def models(self) -> dict[str, ModelSection]:
        """Those of them that this case gives."""
        return {name: getattr(self, name) for name in self.given(*self.model_names())}

    @property
    def equation(self) -> Equation:
        """That of [model], as any further models change it. The solver and the default grid both take it from here."""
        model = self.model
        equation = Equation(
            density=self.formula(model.potential),
            mobility=self.formula(model.mobility) if isinstance(model.mobility, str) else model.mobility,
            source=self.formula(model.source) if model.source else sympy.S.Zero,
        )
        for name, section in self.models.items():
            equation = section.applied(equation, self.scope)
            if any(sympy.S(term).has(U) for term in (equation.source, equation.mobility)):
                raise InputError(
                    f"[{name}] makes the source or the mobility depend on u, which only the density may. "
                    "Write a source s(u) as the density −(ε²/M) ∫ s du."
                )
        return equation

    def field_formulas(self) -> dict[str, str]:
        """The formulas in space and time, by key."""
        texts = {"model.source": self.model.source, "model.exact": self.model.exact, "initial.u": self.initial.u}
        texts |= {"model.potential": self.model.potential, "model.mobility": str(self.model.mobility)}
        texts |= {"nucleation.rate": self.nucleation.rate}
        texts |= {f"grains.shapes: formula {n}": text for n, text in enumerate(self.grains.shapes or (), 1)}
        texts |= {f"boundary.{name}": text for name, text in self.boundary.items()}
        texts |= {f"output.integrals.{name}": text for name, text in self.output.integrals.items()}
        return {key: text for key, text in texts.items() if text is not None}

    @property
    def takes_stages(self) -> bool:
        """Whether a run begins with explicit stages on a lattice, as far as the keys tell. For plans, not for runs."""
        density, mobility, source = self.equation
        terms = [
            density,
            mobility if source != 0 else factored(sympy.S(mobility))[1],
            source,
            self.formula(self.model.exact or "0"),
        ]
        names = [{symbol.name for symbol in sympy.S(term).free_symbols} for term in terms]
        varies_in_both = any("t" in used and used & set("xyz") for used in names)
        names_a_solver = self.coarse.is_given or self.solver.model_dump(exclude_defaults=True, exclude={"active_cells"})
        is_implicit = self.time.step or self.model.conserve or names_a_solver or varies_in_both
        is_explicit = self.time.scheme == EXPLICIT or (self.time.scheme == "auto" and not is_implicit)
        return self.mesh.is_lattice and is_explicit

    def check_dimension(self, dimension: int) -> None:
        for key, text in self.field_formulas().items():
            if dimension == 2 and sympy.Symbol("z") in self.formula(text).free_symbols:
                raise InputError(f"{key} depends on z, but the mesh is two-dimensional. Use x and y.")
        if dimension == 2 and self.models and any(sympy.S(term).has(sympy.Symbol("z")) for term in self.equation):
            sections = " or ".join(f"[{name}]" for name in self.models)
            raise InputError(f"{sections} depends on z, but the mesh is two-dimensional. Use x and y.")
        for name, point in self.output.probes.items():
            if len(point) != dimension:
                raise InputError(f"output.probes.{name} needs {dimension} coordinates.")

    @field_validator("petsc")
    @classmethod
    def _plain_options(cls, options: JsonDict) -> JsonDict:
        for name, value in options.items():
            if not re.fullmatch(r"-?[A-Za-z]\w{0,200}", name) or not isinstance(value, str | int | float):
                raise InputError(f"'{name}' is not a PETSc option with one value. Write fine_ksp_rtol = 1e-6.")
        return petsc_text(options)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "scheme" not in self.time.model_fields_set:
            self.time.choose_scheme(default_scheme(self.coarse.is_given))
        check_keys(self)
        if self.mesh.shape:
            self.check_dimension(self.mesh.dimension)
            complete_discretisation(self)
        check_discretisation(self)
        return self

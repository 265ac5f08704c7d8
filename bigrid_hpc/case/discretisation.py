"""Fills in the element, degree and cells that a case leaves open. The sizes come from defaults.py."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.boundary_laws import layer_share
from ..formulas.pace import pacing
from ..json_types import JsonDict
from . import defaults
from .consistency import against_lattice
from .mesh_section import ELEMENTS, LATTICE
from .rules import ON_A_LATTICE, SECOND_ORDER

if TYPE_CHECKING:
    from .schema import Case


def complete_discretisation(case: "Case") -> None:
    """Of a built-in shape."""
    mesh = case.mesh
    is_free = not (mesh.names_discretisation or case.coarse.is_given) and case.time.scheme in SECOND_ORDER
    if is_free or (mesh.is_lattice and not mesh.given("cells", "spacing")):
        mesh.choose(_default_keys(case))
    _resolve_spacing(case)


def _default_keys(case: "Case") -> JsonDict:
    mesh = case.mesh
    model = case.model
    equation = case.equation
    low, sides = mesh.bounding_box
    times = np.linspace(0, case.time.end, 9)
    initial = case.formula(text) if (text := case.initial.u or model.exact) else None
    potential = defaults.landscape(equation.density, initial, model.wells, low, sides, times)
    if model.source or equation.source != 0 or case.grains.stored_energy is not None:
        potential = dataclasses.replace(potential, is_driven=True)
    fastest = 1.0  # the speed of the fastest grain boundary, over that of a plain one
    if not (laws := case.grains.laws(case.scope)).are_plain:
        energies, mobilities = laws.samples
        potential = dataclasses.replace(potential, scale=layer_share(float(energies.max())))
        fastest = float((energies * mobilities).max())

    suits_lattice = case.time.scheme in ON_A_LATTICE and not (against_lattice(case) or potential.is_singular)
    if not (mesh.is_lattice or (mesh.is_grid and suits_lattice)):
        return _element_keys(case, potential, sides)
    mobility = sympy.S(equation.mobility)
    paced = mobility.has(sympy.Symbol("t")) and pacing(
        mobility, np.cumsum([low, sides], axis=0), model.epsilon, case.time.end
    )
    if paced:
        duration = fastest * paced.time.between(0, case.time.end) or model.epsilon**2
    else:
        duration = case.time.end * float(fastest * defaults.samples(mobility, low, sides, times).max(initial=0) or 1)
    is_drawn = bool(case.grains.given("image", "shapes", "blocks"))
    size = defaults.lattice_cell_size(model.epsilon, potential, sides, duration, case.grains.is_given, is_drawn)
    if mesh.is_lattice:
        return {"cells": mesh.counts(size)}
    return {"degree": defaults.DEGREE, "quadrature": "lobatto", "cells": mesh.counts(size), "element": LATTICE}


def _element_keys(case: "Case", potential: defaults.Landscape, sides: list[float]) -> JsonDict:
    mesh = case.mesh
    points = case.grains.points
    grain_count = case.grains.count or (len(points) if isinstance(points, list) else None)
    spacing = defaults.element_size(case.model.epsilon, potential, sides, grain_count)
    is_lumped = mesh.is_grid and not case.solver.quadrature_degree
    keys = {"degree": defaults.DEGREE, "quadrature": "lobatto" if is_lumped else "gauss"}
    if mesh.is_grid:
        return keys | {"cells": mesh.counts(spacing), "element": ELEMENTS[mesh.dimension][1]}
    return keys | {"spacing": spacing}


def _resolve_spacing(case: "Case") -> None:
    mesh = case.mesh
    if mesh.cells is None:
        mesh.spacing = mesh.spacing or case.model.epsilon * mesh.degree / 2
        if mesh.is_grid:
            mesh.cells = mesh.counts(mesh.spacing)
            mesh.spacing = None
    if case.coarse.cells and len(case.coarse.cells) == 1:
        case.coarse.cells = case.coarse.cells * mesh.dimension
    for key, cells in (("mesh.cells", mesh.cells), ("coarse.cells", case.coarse.cells)):
        if cells and any(count < least for count, least in zip(cells, mesh.least_cells, strict=False)):
            raise InputError(f"{key}: a periodic direction needs at least 3 cells.")

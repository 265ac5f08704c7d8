"""The keys of a case, or the arguments of a simulation, that cannot change its run."""

from pathlib import Path

from pydantic import BaseModel

from ..images.formats import is_raw_scan
from .rules import EXPLICIT, NONLINEAR, STABILIZED, WITH_COARSE_GRID, WITH_RESTING_CELLS
from .schema import Case
from .sections import Solver, Stepping

#: For a key, the circumstance in which it has no effect, if that holds.
Circumstances = dict[str, object]


def idle_keys(case: Case) -> list[str]:
    """A sentence for each key that differs from its default, and has no effect."""
    scheme = case.time.scheme
    has_two_grids = scheme in WITH_COARSE_GRID and scheme in STABILIZED
    writes_nothing = not (case.output.fields or case.grains.is_given)
    without_image = not (case.initial.image or case.grains.image) and "without an image"
    has_angles = case.grains.orientations not in (None, "random")
    is_scan = bool(case.grains.image) and is_raw_scan(Path(case.grains.image or ""))
    of_image: Circumstances = {
        "array": not case.grains.blocks and without_image,
        "zero_is_grain": without_image or (is_scan and "with a raw scan, which has no labels"),
        **dict.fromkeys(("disorientation_threshold", "least_points"), not is_scan and "without a raw scan"),
        "euler_frame": (not is_scan or case.grains.orientations is not None) and "without a raw scan's orientations",
    }
    sentences = [
        *_sentences(
            "grains", case.grains, {"angle_unit": not has_angles and "without a list or table of orientations"}
        ),
        *idle_solver_keys(case.time, case.solver),
        *_sentences("coarse", case.coarse, {"levels": has_two_grids and f"with {scheme}, which has two grids"}),
        *_sentences("initial", case.initial, {"seed": not case.initial.noise and "without initial.noise"}),
        *_sentences("initial", case.initial, {"array": without_image}),
        *_sentences("grains", case.grains, of_image),
        *_sentences("output", case.output, {"fields_every": writes_nothing and "with output.fields = false"}),
        *_sentences("output", case.output, {"format": not case.output.fields and "with output.fields = false"}),
    ]
    if case.coarse.is_given and scheme not in WITH_COARSE_GRID:
        sentences.append(
            f"[coarse] has no effect with time.scheme = {scheme}. To solve on it, use time.scheme = bigrid."
        )
    return sentences


def idle_solver_keys(stepping: Stepping, solver: Solver) -> list[str]:
    scheme = stepping.scheme
    accelerator = solver.accelerator
    with_scheme = f"with time.scheme = {scheme}"
    with_accelerator = f"with solver.accelerator = {accelerator}"
    without_snes = scheme not in NONLINEAR and f"{with_scheme}, which solves no nonlinear equation by SNES"
    without_solves = scheme == EXPLICIT and f"{with_scheme}, which solves no equation"
    of_time: Circumstances = {
        "stabilization": scheme not in STABILIZED and with_scheme,
        "max_step": stepping.step and "with a fixed time.step",
    }
    of_solver: Circumstances = {
        "accelerator": without_snes,
        "kappa": without_snes or (accelerator != "delta" and with_accelerator),
        "depth": without_snes or (accelerator != "anderson" and with_accelerator),
        "restart": without_snes or (accelerator != "anderson" and with_accelerator),
        "shift": without_solves,
        "max_iterations": without_solves,
        "active_cells": scheme not in WITH_RESTING_CELLS and f"{with_scheme}, under which no cell rests",
    }
    return [*_sentences("time", stepping, of_time), *_sentences("solver", solver, of_solver)]


def is_changed(section: BaseModel, key: str) -> bool:
    return getattr(section, key) != type(section).model_fields[key].default


def _sentences(name: str, section: BaseModel, circumstances: Circumstances) -> list[str]:
    return [
        f"{name}.{key} has no effect {circumstance}."
        for key, circumstance in circumstances.items()
        if circumstance and is_changed(section, key)
    ]

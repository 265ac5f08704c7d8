"""The paper's section 4.4: stabilising all modes, or the high ones alone."""

import numpy as np

from ....json_types import JsonDict
from ....plots.drawing import Curves
from ..solving import Solution
from .bench import Bench

_SCHEME_41 = "bigrid-stabilized"
_SCHEME_42 = "bigrid-linearized"
_LOW_MODE = {"initial.u": "cos(pi * x) * cos(pi * y)"}
_HIGH_MODE = {"initial.u": "cos(8 * pi * x) * cos(7 * pi * y)"}
#: The settings, and whether the paper finds the one-grid and the bi-grid scheme stable.
_TABLES: list[tuple[str, JsonDict, bool, bool]] = [
    ("P2, Δt = 0.007, S = 0.1", {"time.stabilization": 0.1}, True, True),
    ("P2, Δt = 0.007, S = 0.05", {"time.stabilization": 0.05}, False, True),
    ("P2, Δt = 0.007, S = 0.01", {"time.stabilization": 0.01}, False, True),
    ("P1, Δt = 0.01, S = 10", {"time.stabilization": 10, "mesh.degree": 1, "time.step": 0.01}, True, True),
    ("P2, Δt = 0.007, S = 0.1, cos 8πx cos 7πy", {"time.stabilization": 0.1, **_HIGH_MODE}, False, False),
]


def _compare(bench: Bench, figure: str, settings: dict[str, tuple[str, JsonDict]]) -> bool:
    """Whether, in every setting, the bi-grid scheme stays nearer to `implicit` than `stabilized` does."""
    rows: list[tuple[str, str, str, float, float]] = []
    panels = {}
    references: dict[str, Solution] = {}
    for title, (bigrid, changes) in settings.items():
        unstabilised = {key: value for key, value in changes.items() if key != "time.stabilization"}
        if repr(unstabilised) not in references:  # `implicit` has no S, so settings that differ in it share one run
            references[repr(unstabilised)] = bench.solve(unstabilised, {"time.scheme": "implicit"})
        runs = {"implicit": references[repr(unstabilised)]}
        runs |= {name: bench.solve(changes, {"time.scheme": name}) for name in ("stabilized", bigrid)}
        reference = runs["implicit"].history["energy"]
        global_gap, bigrid_gap = [
            np.inf if run.failure else float(np.abs(run.history["energy"] - reference).mean() / reference[0])
            for run in (runs["stabilized"], runs[bigrid])
        ]
        sizes = [solver.equation.space.size for solver in runs[bigrid].stepper.scheme.solvers.values()]
        rows.append((title, bigrid, "{1}/{0}".format(*sizes), global_gap, bigrid_gap))
        lines = {name: (run.history["time"], run.history["energy"]) for name, run in runs.items()}
        panels[title] = Curves("time", "energy", lines)
    bench.report.text("A gap is the mean distance of the energy from `implicit`'s, over E(0).")
    bench.report.table(("setting", "bi-grid scheme", "unknowns", "gap of stabilized", "gap of bi-grid"), rows)
    bench.report.curves(figure, panels)
    return all(bigrid_gap < global_gap for *_, global_gap, bigrid_gap in rows)


def global_against_high_mode(bench: Bench) -> None:
    bench.begin("Global against high-mode stabilisation")
    settings = {}
    for bigrid, strengths in ((_SCHEME_41, (2,)), (_SCHEME_42, (1.5, 10))):
        for strength in strengths:
            for name, start in (("cos πx cos πy", _LOW_MODE), ("cos 4πx cos 4πy", {})):
                settings[f"S = {strength}, {name}"] = bigrid, {"time.stabilization": strength, **start}
    holds = _compare(bench, "stabilization.png", settings)
    bench.judge("global stabilisation slows the dynamics, and high-mode stabilisation does not", holds)


def stability_tables(bench: Bench) -> None:
    bench.begin("Stability tables")

    def is_stable(run: Solution) -> bool:
        return not run.failure and bool(run.history["energy"].max() <= run.history["energy"][0])

    found = {
        scheme: [is_stable(bench.solve(changes, {"time.scheme": scheme})) for _, changes, *_ in _TABLES]
        for scheme in ("stabilized", _SCHEME_41, _SCHEME_42)
    }
    titles, _, one_grid, bigrid = map(list, zip(*_TABLES, strict=True))
    columns = [one_grid, found["stabilized"], bigrid, found[_SCHEME_41], found[_SCHEME_42]]
    bench.report.text("A run is stable if its energy never exceeds E(0) up to t = 0.21.")
    bench.report.table(
        ("setting", "paper, one grid", "stabilized", "paper, bi-grid", "Scheme 4.1", "Scheme 4.2"),
        zip(titles, *(["yes" if stable else "no" for stable in column] for column in columns), strict=True),
    )
    bench.judge(
        "the one-grid column",
        found["stabilized"] == one_grid,
        "In a pure phase f' = 2, so the scheme needs 1/Δt + τ ≥ 1/ε², which is S ≥ 0.87 at Δt = 0.007. With "
        "S = 0.1 its energy swings from the second step and blows up after about 15, which a shorter run would miss.",
    )
    bench.judge("the bi-grid column for cos 4πx cos 4πy, read as Scheme 4.2", found[_SCHEME_42][:4] == bigrid[:4])
    bench.judge(
        "the bi-grid scheme is unstable for cos 8πx cos 7πy",
        not found[_SCHEME_42][4],
        "Scheme 4.1 is, but it also fails the other rows with small S, so no one scheme fits the whole table. "
        "Scheme 4.2 needs a converged coarse step, which it gets here from safeguarded Anderson.",
    )


def two_degrees(bench: Bench) -> None:
    bench.begin("P1 and P2 on one mesh")
    bench.report.text("The paper's annulus has 1606/424 unknowns, and its square 14641/3721.")
    shared = {"model.epsilon": 0.1, "coarse": {"ratio": 1, "degree": 1}}
    ring = {"mesh": {"shape": "annulus", "radii": [1, 3], "spacing": 0.28}}
    ring_start = {"initial.u": "cos((x^2 + y^2 - 1) * (x^2 + y^2 - 9))^2"}
    settings = {
        f"annulus, S = {s}": (_SCHEME_42, shared | ring | ring_start | {"time.stabilization": s}) for s in (0.01, 2)
    }
    settings["square, S = 0.1"] = _SCHEME_42, shared | {"mesh.cells": 60, "time.stabilization": 0.1}
    bench.judge(
        "high-mode stabilisation keeps the dynamics with two degrees too",
        _compare(bench, "two-degrees.png", settings),
        "It does on the annulus. On the square, u first decays onto the unstable state u = 0, and only the mesh's "
        "asymmetry starts its escape. That is larger for P1, whose own `implicit` run leaves first, and the "
        "bi-grid scheme follows its coarse grid. The time of escape belongs to the mesh, not to the equation.",
    )

"""Recrystallisation, against ideal disks that grow from the same nuclei by the law of a sharp circle."""

import numpy as np
import scipy.integrate
from mpi4py import MPI

from ...case.reading import load_case
from ...plots.drawing import Curves
from ..report import Report
from .solving import solve

#: With ε = M = 1. The nuclei start at twice the critical radius 1/E.
_STORED_ENERGY, _RADIUS = 0.1, 20.0
_AREA_PER_NUCLEUS = 150.0**2
#: One deformed grain fills the square. Boundaries there would add to the driving force, which the disks do not know.
_DEFORMED = [1, 0]
#: Of the points at which the disks' union is sampled.
_SPACING = 2.0
_END = 1800.0


def report_recrystallisation(report: Report, quick: bool, comm: MPI.Comm) -> None:
    count = 6 if quick else 60
    rows = []
    curves: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for name, last_birth in (("all at once", 0.0), ("spread in time", _END / 2)):
        times, ours, ideal = _fractions(count, last_birth, comm)
        rows.append((name, float(np.abs(ours - ideal).max()), float(ours[-1]), float(ideal[-1])))
        curves |= {name: (times, ours), f"{name}: ideal disks": (times, ideal)}
    report.text(
        f"{count} nuclei of radius {_RADIUS:g}ε grow into a grain with the stored energy {_STORED_ENERGY:g}/ε, in a "
        "periodic square. The ideal disks start from the same nuclei, follow dR/dt = M (E − 1/R), and overlap freely. "
        "A nucleus that falls inside an earlier disk does not form."
    )
    report.table(("nuclei", "largest difference in the fraction", "last fraction", "of the disks"), rows)
    report.csv("recrystallisation.csv", ("nuclei", "largest_difference", "last_fraction", "last_of_disks"), rows)
    report.curves("recrystallisation.png", {"Recrystallisation": Curves("time", "recrystallised fraction", curves)})


def _fractions(count: int, last_birth: float, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of the steps, and at each our fraction and that of the disks."""
    side = float(np.sqrt(count * _AREA_PER_NUCLEUS))
    case = {
        "model": {"epsilon": 1},
        "mesh": {"size": [side, side], "periodic": ["x", "y"]},
        "grains": {"shapes": _DEFORMED, "stored_energy": _STORED_ENERGY},
        "nucleation": {"count": count, "radius": _RADIUS, "during": [0, last_birth]},
        "time": {"end": _END},
    }
    solution = solve(load_case(case), comm)
    nucleation = solution.stepper.nucleation
    times = solution.history["time"]
    assert nucleation is not None
    arrivals = np.sort(_arrival_times(nucleation.seeds[:, 0], nucleation.seeds[:, 2:], side), axis=None)
    return times, solution.history["recrystallised"], np.searchsorted(arrivals, times, side="right") / arrivals.size


def _arrival_times(births: np.ndarray, centres: np.ndarray, side: float) -> np.ndarray:
    """When the first disk covers each of some evenly spread points."""
    count = round(side / _SPACING)
    along = (np.arange(count) + 0.5) * side / count
    radii = np.linspace(_RADIUS, side, 4000)
    ages = scipy.integrate.cumulative_trapezoid(1 / (_STORED_ENERGY - 1 / radii), radii, initial=0)
    arrivals = np.full((count, count), np.inf)
    for birth, centre in zip(births, centres, strict=True):
        if arrivals[tuple((centre * count / side).astype(int))] < birth:  # a phantom
            continue
        dx, dy = (along - centre[:, None] + side / 2) % side - side / 2
        arrivals = np.minimum(arrivals, birth + np.interp(np.hypot(dx[:, None], dy), radii, ages))
    return arrivals

"""What the bi-grid step gains, on the plate and the bracket of meshes/, with their independent coarse meshes."""

import io
import itertools
import math
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import launch

from bigrid_hpc.studies.report import Report

MESHES = launch.HERE.parents[1] / "meshes"
_QUIET = "output.fields=false", "output.fields_every=", "output.checkpoints=false"
_LARGE = "mesh.refine=4", "coarse.refine=2", *_QUIET
_ROUNDS = 5
#: In the last energy. Both cases end while it still falls fast, and so still depends on the step.
_ERROR = 0.005
_REFERENCE = "time.scheme=extrapolated", "time.step=", "time.tolerance=1e-5"
_FIRST_RELEASE = "af88d2b"


def _interleaved(case: Path, variants: dict[str, tuple[str, ...]]) -> dict[str, tuple[float, launch.Result]]:
    """The least seconds in the time loop, since a shared machine only adds to them; and one of the runs."""
    rounds = [{name: launch.bigrid(case, *settings) for name, settings in variants.items()} for _ in range(_ROUNDS)]
    return {name: (min(runs[name].summary["seconds"]["loop"] for runs in rounds), rounds[0][name]) for name in variants}


def _compare(report: Report, case: Path, variants: dict[str, tuple[str, ...]], reference: launch.Result) -> None:
    runs, rows = _interleaved(case, variants), []
    first_seconds = next(iter(runs.values()))[0]
    for name, (seconds, run) in runs.items():
        work, error = run.summary["work"], _error(run, reference)
        coarse = " + ".join(str(grid["iterations"]) for grid in run.summary["coarse_grids"])
        counts = run.summary["last"]["step"], work["fine_solves"], work["fine_iterations"], coarse
        rest = work["dropped_predictions"], run.peak_bytes / 1e6
        rows.append((name, seconds, seconds / first_seconds, f"{error:+.3%}", *counts, *rest))
    report.text(f"{run.summary['unknowns']['fine']:,} fine unknowns.")
    columns = "steps", "fine solves", "fine iterations", "coarse iterations", "dropped", "peak MB"
    report.table(("run", "seconds in the loop", "over the first", "error in the energy", *columns), rows)


def _error(run: launch.Result, reference: launch.Result) -> float:
    return run.summary["last"]["energy"] / reference.summary["last"]["energy"] - 1


def _best_step(case: Path, settings: tuple[str, ...], reference: launch.Result) -> tuple[str, ...]:
    """The fewest fixed steps, or the loosest tolerance, that keep within `_ERROR`: whichever is faster."""
    end = reference.summary["last"]["time"]
    seconds = {}
    count = 32
    while count not in seconds:
        run = launch.bigrid(case, *settings, f"time.step={end / count!r}")
        excess = abs(_error(run, reference)) / _ERROR
        seconds[count] = run.summary["seconds"]["loop"] if excess <= 1 else math.inf
        count = math.ceil(count * math.sqrt(excess))  # the schemes are of order 2
        while seconds.get(count) == math.inf:
            count += 1
    count = min(count for count in seconds if seconds[count] < math.inf)
    fixed: tuple[str, ...] = (f"time.step={end / count!r}",)
    found = {fixed: seconds[count]}
    for halvings in itertools.count():
        adaptive = "time.step=", f"time.tolerance={1e-3 / 2**halvings}"
        run = launch.bigrid(case, *settings, *adaptive)
        if abs(_error(run, reference)) <= _ERROR:
            found[adaptive] = run.summary["seconds"]["loop"]
        if adaptive in found or run.summary["seconds"]["loop"] > found[fixed]:
            break
    return min(found, key=found.__getitem__)


def _at_one_error(report: Report, case: Path, settings: tuple[str, ...]) -> None:
    reference = launch.bigrid(case, *settings, *_REFERENCE)
    variants = {}
    for scheme in ("bigrid", "extrapolated", "midpoint"):
        chosen = (*settings, f"time.scheme={scheme}")
        step = _best_step(case, chosen, reference)
        variants[scheme if len(step) == 1 else f"{scheme}, {step[-1]}"] = (*chosen, *step)
    _compare(report, case, variants, reference)


def plate(report: Report) -> None:
    """Separation in 2D, with each scheme at its best step for 0.5% in the energy. Errors are against shorter steps."""
    _at_one_error(report, MESHES / "plate-separation.toml", (*_LARGE, "time.end=12 * epsilon^2"))


def bracket(report: Report) -> None:
    """The same in 3D; and with thinner interfaces, which need a finer coarse mesh, at one step."""
    case = MESHES / "bracket-separation.toml"
    _at_one_error(report, case, _QUIET)
    report.heading("ε = 0.06")
    thin = *_QUIET, "model.epsilon=0.06", "coarse.refine=1"
    variants = {scheme: (*thin, f"time.scheme={scheme}") for scheme in ("bigrid", "extrapolated")}
    _compare(report, case, variants, launch.bigrid(case, *thin, *_REFERENCE))


def long_steps(report: Report) -> None:
    """On the plate: separation with steps of ε², and a moving front with adaptive ones."""
    case, settings = MESHES / "plate-separation.toml", (*_LARGE, "time.end=12 * epsilon^2")
    reference = launch.bigrid(case, *settings, *_REFERENCE)
    report.heading("Separation")
    variants = {
        scheme: (*settings, f"time.scheme={scheme}") for scheme in ("bigrid", "auto", "extrapolated", "midpoint")
    }
    _compare(report, case, variants, reference)
    report.heading("A moving front")
    case, settings = MESHES / "plate.toml", (*_LARGE, "model.epsilon=0.01", "time.end=0.01")
    reference = launch.bigrid(case, *settings, "time.tolerance=2.5e-4", "time.scheme=auto")
    _compare(report, case, {scheme: (*settings, f"time.scheme={scheme}") for scheme in ("auto", "bigrid")}, reference)


def levels(report: Report) -> None:
    """Two, three and four grids in separation, with a first coarse grid that is small, and one that is large."""
    case, settings = MESHES / "plate-separation.toml", (*_LARGE, "time.end=12 * epsilon^2")
    for refine in (2, 3):
        variants = {
            f"{count} levels": (*settings, f"coarse.refine={refine}", f"coarse.levels={count}") for count in (2, 3, 4)
        }
        report.heading(f"coarse.refine = {refine}")
        _compare(report, case, variants, launch.bigrid(case, *variants["2 levels"]))


def first_release(report: Report) -> None:
    """Seconds a step of separation on 256² cells, beside release 0.1.0 from this repository's history."""
    archive = subprocess.run(["git", "archive", _FIRST_RELEASE, "bigrid_hpc"], capture_output=True, cwd=MESHES.parent)
    if archive.returncode:
        sys.exit(f"this benchmark needs a clone with the commit {_FIRST_RELEASE}.")
    rows = []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
        for steps in (10, 20, 80):
            times = [
                [
                    launch.ours("separation", 256, steps, source=folder).per_step,
                    launch.ours("separation", 256, steps).per_step,
                    launch.ours("separation", 256, steps, "time.scheme=bigrid").per_step,
                ]
                for _ in range(_ROUNDS)
            ]
            old, auto, bigrid = map(statistics.median, zip(*times, strict=True))
            rows.append((steps, old, auto, bigrid, auto / old, bigrid / old))
    report.table(("steps", "0.1.0", "auto", "bigrid", "auto over 0.1.0", "bigrid over 0.1.0"), rows)

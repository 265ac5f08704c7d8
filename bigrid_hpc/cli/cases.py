"""The commands `run`, `check` and `examples`."""

import argparse
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..case import catalogue
from ..case.reading import load_case, parse_override
from ..case.schema import Case
from ..case.values import seconds
from ..errors import InputError
from ..json_types import JsonDict
from ..runtime import machine, stack
from . import world
from .progress import progress

if TYPE_CHECKING:
    from mpi4py import MPI

STOPPED = 75
_STARTED = time.monotonic()


def read_case(arguments: argparse.Namespace) -> Case:
    overrides = dict(map(parse_override, arguments.set))
    petsc = {f"petsc.{name}": value for name, value in _petsc_options(arguments.petsc).items()}
    return load_case(arguments.case, overrides | petsc)


def start_stack(case: Case | None = None) -> "MPI.Comm":
    """Start PETSc and return the communicator. Options such as log_view only work from the start."""
    world.join()
    machine.target()  # a bad BIGRID_CPU is refused before any output
    options = case.petsc if case else {}
    words = [word for name, value in options.items() for word in (f"-{name}", value) if word]
    stack.load_for_command(words)
    return stack.require("mpi4py.MPI").COMM_WORLD


def default_folder(arguments: argparse.Namespace, pattern: str = "{}") -> Path:
    return arguments.out or Path("results") / pattern.format(Path(arguments.case).stem)


def run(arguments: argparse.Namespace) -> int:
    with stack.importing():
        case = read_case(arguments)
        folder = default_folder(arguments)
        limit = None if arguments.walltime is None else seconds(arguments.walltime)
        comm = start_stack(case)
        from ..runs.run import run as run_case

    scheme = "" if arguments.resume else f"{case.time.scheme} "  # a stored run may have its own
    world.say(f"{arguments.case}: {scheme}to t = {case.time.end:g} on {comm.size} rank(s)")
    with progress(case.time.end) as report:
        summary = run_case(
            case,
            folder,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            walltime=limit and limit - (time.monotonic() - _STARTED),
            on_step=report,
        )
    last = summary["last"]
    resumed = summary["resumed_from_step"]
    world.say(
        f"{summary['status']} ({summary['reason']}) at t = {last['time']:g}, step {last['step']}"
        + ("" if resumed is None else f", resumed from step {resumed}")
        + f": {summary['case']['time']['scheme']}, {summary['unknowns']['fine']:,} unknowns, "
        + f"{summary['seconds']['total']:.1f} s"
    )
    for line in _work_done(summary):
        world.say(line)
    world.say(
        "  ".join(f"{name} = {last[name]:.7g}" for name in ("energy", "grains", "volume", "error") if name in last)
    )
    if summary["status"] == "stopped":
        world.say(f"A checkpoint is in {folder}. Run the same command with --resume to go on.")
        return STOPPED
    world.say(f"Results are in {folder}: history.csv, summary.json, fields.pvd. Draw them: bigrid plot {folder}")
    return 0


def _work_done(summary: JsonDict) -> Iterator[str]:
    """A line for each grid."""
    work = summary["work"]
    resumed = summary["resumed_from_step"]
    if resumed == summary["last"]["step"]:
        yield "No step was left to take. To run it again, use --overwrite in place of --resume."
        return
    if resumed is not None:
        yield f"since step {resumed}:"
    stages = f"{work['stages']:,} explicit stages; " if work["stages"] else ""
    yield (
        f"fine grid:   {summary['unknowns']['fine']:,} unknowns; {stages}{work['fine_solves']:,} solves, "
        f"{work['fine_iterations']:,} iterations"
    )
    for use in summary["preconditioners"]:
        if use["grid"] == "fine":
            yield f"{'':<12} {use['solves']:,} solves by {use['text']}, from {use['setups']:,} set-ups"
    depth = 1
    for grid in summary["coarse_grids"]:
        depth += grid["transfer"] != "lower degree"
        label = f"grid {depth}:" if depth > 2 else "coarse grid:"
        yield (
            f"{label:<12} {grid['unknowns']:,} unknowns; {grid['solves']:,} SNES solves, {grid['iterations']:,} "
            f"iterations; {grid['prolongations']:,} prolongations ({grid['transfer']}), {grid['dropped']:,} dropped"
        )
    if not summary["coarse_grids"]:
        yield "coarse grid: not used"


def check(arguments: argparse.Namespace) -> int:
    case = read_case(arguments)
    comm = start_stack(case)
    from ..runs.inspection import inspect_case

    for label, text in inspect_case(case, comm).items():
        world.say(f"{label:<12} {text}")
    world.say(f"{arguments.case} is valid.")
    return 0


def examples(arguments: argparse.Namespace) -> int:
    if arguments.name:
        world.say(catalogue.example_path(arguments.name).read_text(encoding="utf-8").rstrip())
        return 0
    for name, purpose in catalogue.examples().items():
        world.say(f"{name:<14} {purpose}")
    world.say("\nStart from one: bigrid examples circle > my-case.toml")
    return 0


def _petsc_options(words: list[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    name = None
    for word in words:
        if re.match(r"--?[A-Za-z]", word):
            name, _, value = word.lstrip("-").partition("=")
            options[name] = value
        elif name and not options[name]:
            options[name] = word
        else:
            raise InputError(f"'{word}' after -- belongs to no PETSc option. Write them as -name value.")
    return options

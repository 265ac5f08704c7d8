"""The commands `scales`, `scaling` and `verify`."""

import argparse
import datetime
import functools
import itertools
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..case.schema import Case
from ..errors import InputError, warn
from . import world
from .cases import default_folder, read_case, start_stack

if TYPE_CHECKING:
    from mpi4py import MPI

    from ..studies.report import Report
    from ..studies.scaling.study import Study

_PUBLISHED = {
    "paper": "paper:report_paper",
    "grains": "grain_laws:report_grains",
    "recrystallisation": "recrystallisation:report_recrystallisation",
    "pfhub7": "pfhub:report_pfhub7",
    "pfhub8": "pfhub:report_pfhub8",
    **{f"pfhub{part}a": f"pfhub:report_pfhub{part}" for part in (7, 8)},
    **{f"pfhub{part}": f"pfhub_scale:report_pfhub{part}" for part in ("7b", "7c", "8b", "8c")},
}


def scales(arguments: argparse.Namespace) -> int:
    case = read_case(arguments)
    if not 1 <= arguments.modes <= 2000:
        raise InputError("--modes must lie between 1 and 2000.")
    comm = start_stack(case)
    from ..studies.scales.separation import report_scales

    folder = default_folder(arguments, "{}-scales")
    report = _shared_report(folder, f"Scale separation of {arguments.case}", comm, case)
    report_scales(case, arguments.modes, report, comm)
    return _done(report)


def verify(arguments: argparse.Namespace) -> int:
    folder = default_folder(arguments, "verify-{}")
    if arguments.case in _PUBLISHED:
        if arguments.set or arguments.petsc:
            raise InputError(
                f"`verify {arguments.case}` runs as published, and takes no --set or PETSc options. "
                "To vary a case, save it with `bigrid examples`, and verify that file."
            )
        comm = start_stack()
        report = _shared_report(folder, f"bigrid verify {arguments.case}{' --quick' * arguments.quick}", comm)
        pkgutil.resolve_name(f"bigrid_hpc.studies.verification.{_PUBLISHED[arguments.case]}")(
            report, arguments.quick, comm
        )
        return _done(report)
    case = read_case(arguments)
    comm = start_stack(case)
    from ..studies.verification.convergence import report_convergence

    report = _shared_report(folder, f"Convergence of {arguments.case}", comm, case)
    report_convergence(case, arguments.refine, arguments.levels, report, comm)
    return _done(report)


def scaling(arguments: argparse.Namespace) -> int:
    from ..studies.scaling import launch
    from ..studies.scaling.cases import study_cases
    from ..studies.scaling.results import report_study

    if arguments.kind == "report":
        if arguments.dry_run:
            raise InputError("`bigrid scaling report` starts no runs, and has no dry run. Remove --dry-run.")
        return _done(report_study(Path(arguments.case)))
    study = _study(arguments)
    case = read_case(arguments)
    if missing := launch.missing_tool(arguments.launcher, arguments.submit):
        if not arguments.dry_run:
            raise InputError(missing)
        warn(missing)  # the study may be meant for another machine
    study.check_is_new()
    cases = study_cases(case, study.kind, study.ranks, arguments.steps)
    if arguments.dry_run:
        return _dry_run(study, cases, arguments)
    study.write(cases)
    if arguments.submit:
        jobs = launch.submit(study, arguments.launcher, arguments.sbatch)
        world.say(f"Submitted jobs {' '.join(jobs)}. The last one writes {study.folder / 'report.md'}.")
        return 0
    for run in launch.run_here(study, arguments.launcher):
        world.say(f"running on {run}")
    return _done(report_study(study.folder))


def _study(arguments: argparse.Namespace) -> "Study":
    from ..studies.scaling.study import Study

    if world.is_launched():
        raise InputError("`bigrid scaling` starts its own MPI jobs. Run it without mpirun or srun.")
    words = " ".join(arguments.ranks).replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise InputError("--ranks takes positive whole numbers, such as --ranks 1 2 4.")
    if arguments.steps < 2:
        raise InputError("--steps must be at least 2, since the first step is not timed.")
    if not 1 <= arguments.repeats <= 100:
        raise InputError("--repeats must lie between 1 and 100.")
    folder = default_folder(arguments, f"{{}}-{arguments.kind}")
    ranks = sorted(set(map(int, words)))
    changed = "".join(f", {assignment}" for assignment in arguments.set)
    return Study(folder, arguments.kind, ranks, arguments.repeats, arguments.case + changed, str(datetime.date.today()))


def _dry_run(study: "Study", cases: Mapping[int, Case], arguments: argparse.Namespace) -> int:
    comm = start_stack()
    from ..studies.scaling import launch
    from ..studies.scaling.sizes import print_sizes

    world.say(f"A {study.kind} study in {study.folder}: {len(study.runs)} run(s) of {arguments.steps} steps.")
    print_sizes(cases, comm)
    world.say("The unknowns and the memory are estimates. It would start:\n")
    if arguments.submit:
        world.say("\n".join(launch.commands_in_jobs(study, arguments.launcher, arguments.sbatch)))
    else:
        world.say("\n".join(launch.commands_here(study, arguments.launcher)))
    world.say("\nThis was a dry run: nothing was started or written.")
    return 0


def _shared_report(folder: Path, title: str, comm: "MPI.Comm", case: Case | None = None) -> "Report":
    from ..runs.inputs import files_read
    from ..runtime.parallel import on_root
    from ..studies.report import Report

    inputs = on_root(comm, lambda: files_read(case.model_dump())) if case else {}
    return Report(folder, title, functools.partial(on_root, comm), itertools.chain(*inputs.values()))


def _done(report: "Report") -> int:
    world.say(f"The report is {report.path}, with its figures and CSV files beside it.")
    return 0

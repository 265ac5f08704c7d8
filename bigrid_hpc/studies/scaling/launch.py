"""Starts the runs of a scaling study, here or as SLURM jobs.

Nothing here starts MPI, since a process that has started it cannot launch MPI jobs.
"""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, SolverError
from ...output.files import replace_text, writing
from .study import Run, Study

_BIGRID = (sys.executable, "-m", "bigrid_hpc")
_MAY_OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class _Job(NamedTuple):
    name: str
    options: list[str]
    lines: list[str]

    @property
    def script(self) -> str:
        return f"{self.name}.sbatch"

    @property
    def submission(self) -> list[str]:
        """The command, for the study's folder."""
        names = [f"--job-name=bigrid-{self.name}", f"--output={self.name}.log"]
        return ["sbatch", "--parsable", *names, *self.options, self.script]


def missing_tool(launcher: str | None, submit: bool) -> str | None:
    """What to tell the user, if the program that starts the runs is not there."""
    words = _words(launcher)
    program = "sbatch" if submit else (words or ["mpirun"])[0]
    if shutil.which(program):
        return None
    return f"{program} is not on the PATH. Load its module, or use --launcher or --submit to match."


def run_here(study: Study, launcher: str | None) -> Iterator[Run]:
    """Yields each run before it starts."""
    for run in study.runs:
        yield run
        log = study.folder / f"{run.name}.log"
        with writing(log), log.open("w") as stream:
            command = _run_command(study, run, launcher or "mpirun")
            code = subprocess.run(command, stdout=stream, stderr=stream, env=_MAY_OVERSUBSCRIBE | os.environ).returncode
        if code:
            said = [line for line in log.read_text(errors="replace").splitlines() if line.startswith("error")]
            failure = InputError if code == InputError.exit_code else SolverError
            raise failure(f"the run on {run} failed; see {log}. {' '.join(said[:1])}")


def commands_here(study: Study, launcher: str | None) -> list[str]:
    """What `run_here` would start."""
    return [shlex.join(_run_command(study, run, launcher or "mpirun")) for run in study.runs]


def submit(study: Study, launcher: str | None, options: Sequence[str]) -> list[str]:
    """One job for each run, and one that writes the report when they have ended. Returns their ids."""
    ids = [_sbatch(study.folder, job) for job in _run_jobs(study, launcher, options)]
    return [*ids, _sbatch(study.folder, _report_job(study, options, ids))]


def commands_in_jobs(study: Study, launcher: str | None, options: Sequence[str]) -> list[str]:
    """What `submit` would start, each followed by the lines of its script."""
    jobs = [*_run_jobs(study, launcher, options), _report_job(study, options, ["JOBS"])]
    return ["\n    ".join([shlex.join(job.submission), *job.lines]) for job in jobs]


def _run_jobs(study: Study, launcher: str | None, options: Sequence[str]) -> Iterator[_Job]:
    for run in study.runs:
        lines = ["source bigrid-job-environment.sh", shlex.join(_run_command(study, run, launcher or "srun"))]
        yield _Job(run.name, [f"--ntasks={run.ranks}", *options], lines)


def _report_job(study: Study, options: Sequence[str], after: Sequence[str]) -> _Job:
    waiting = [*options, "--nodes=1", "--ntasks=1", f"--dependency=afterany:{':'.join(after)}"]
    return _Job("report", waiting, [shlex.join([*_BIGRID, "scaling", "report", str(study.folder.resolve())])])


def _run_command(study: Study, run: Run, launcher: str) -> list[str]:
    case = study.case_file(run.ranks).resolve()
    out = study.folder.resolve() / run.name
    return [*_words(launcher), "-n", str(run.ranks), *_BIGRID, "run", str(case), "--out", str(out), "--overwrite"]


def _words(command: str | None) -> list[str]:
    try:
        return shlex.split(command or "")
    except ValueError as failure:
        raise InputError(f"--launcher {command}: {failure}.") from None


def _sbatch(folder: Path, job: _Job) -> str:
    search_path = f'export PATH={shlex.quote(str(Path(sys.executable).parent))}:"$PATH"'
    replace_text(folder / job.script, "\n".join(["#!/usr/bin/env bash", search_path, *job.lines, ""]))
    result = subprocess.run(job.submission, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise InputError(
            f"sbatch refused {folder / job.script}: {' '.join(result.stderr.split())}. Pass what your site needs with "
            "--sbatch, and use a new --out; any jobs before this one are queued."
        )
    return result.stdout.strip().partition(";")[0]

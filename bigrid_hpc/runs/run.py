"""A whole run of a case: from the folder's lock to the summary."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..case.idle_keys import idle_keys, is_changed
from ..case.reading import load_case
from ..case.schema import Case
from ..case.time_tables import outrun_tables
from ..case.values import seconds
from ..errors import BigridError, BigridWarning, InputError, OutputError, SolverError, warn
from ..grids.pairs import GridPair, plan_grids
from ..json_types import JsonDict, JsonMapping
from ..keys.kinds import real_number
from ..model.grains import GrainGrowth
from ..output.summary import write_summary
from ..runtime.parallel import on_root, private, together
from ..runtime.signals import catching_signals, received_signal
from ..runtime.timing import seconds_by_phase
from ..simulation.from_case import build_model, build_problem, build_start
from ..simulation.memory import check_fits
from ..simulation.stepper import Stepper, begin
from ..starts.initial import Sampled
from ..stepping.stability import warn_if_unstable
from . import costs
from .deadline import Deadline, slurm_seconds_left
from .folder import RunFolder, newest_checkpoint
from .provenance import as_stored, check_same_problem, provenance
from .recorder import Recorder


def run(
    case: Case | str | Path | JsonMapping,
    out: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | str | None = None,
    comm: MPI.Comm | None = None,
    on_step: Callable[[dict[str, float]], None] | None = None,
) -> JsonDict:
    """Do what `bigrid run` does, silently, and return the summary.

    Its "status" is "finished", or "stopped" after a signal or at `walltime` (seconds, or text such as
    "23:50:00"). `on_step` gets the history row of the starting state and of each step, on every rank.
    """
    comm = private(_communicator(comm))
    launched = time.monotonic()
    phases_before = seconds_by_phase()
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other. Keep one.")
    with together(comm):
        checked = load_case(case)
        limit = _wall_seconds(walltime)
    deadline = Deadline(on_root(comm, slurm_seconds_left) if limit is None else limit)
    folder = RunFolder(Path(out), comm)
    with catching_signals(), _collecting_warnings() as notes, folder.locked():
        stepper, last_step = _prepare(checked, folder, resume, overwrite, comm)
        recorder = Recorder(checked, stepper, folder, last_step)
        folder.prove_writable(stepper)
        summary = {
            "status": "running",
            "reason": None,
            **folder.provenance,
            **costs.setting(stepper),
            "warnings": notes,
        }
        if isinstance(stepper.model, GrainGrowth) and stepper.model.crystals.orientations is not None:
            summary["symmetry"] = stepper.model.crystals.symmetry
        summary["resumed_from_step"] = last_step if last_step >= 0 else None

        def report(status: str, reason: str | None) -> None:
            now = time.monotonic()
            summary.update(status=status, reason=reason, last=recorder.row, work=stepper.work)
            times = {"total": now - launched, "loop": now - looping, "per_step": deadline.mean_step}
            summary.update(costs.sizes(stepper) | costs.spent(comm, phases_before), seconds=times)
            on_root(comm, lambda: write_summary(folder.path, summary))

        looping = time.monotonic()
        folder.rewind(last_step, has_orientations="symmetry" in summary)
        report("running", None)
        try:
            recorder.open()
            if last_step < 0:
                recorder.record(with_field=True)
            looping = time.monotonic()
            report(*_loop(checked, stepper, recorder, deadline, on_step or (lambda row: None)))
        except BigridError as failure:  # raised on all ranks alike
            with contextlib.suppress(OutputError):
                if isinstance(failure, SolverError) and checked.output.checkpoints:
                    recorder.checkpoint()
            with contextlib.suppress(OutputError):
                report("failed", str(failure))
            raise
        except Exception as failure:  # perhaps on this rank alone, so nothing here may communicate
            with contextlib.suppress(OutputError):
                write_summary(folder.path, {**summary, "status": "failed", "reason": repr(failure)})
            raise
    return comm.bcast(summary)


def _communicator(given: object) -> MPI.Comm:
    if isinstance(given, PETSc.Comm):
        given = given.tompi4py()
    if given is None:
        return MPI.COMM_WORLD
    if not isinstance(given, MPI.Intracomm) or given == MPI.COMM_NULL:
        raise InputError("`comm` is no communicator that holds this rank. Call run only on the ranks that it holds.")
    return given


def _wall_seconds(walltime: float | str | None) -> float | None:
    if walltime is None:
        return None
    return seconds(walltime) if isinstance(walltime, str) else real_number(walltime, "walltime")


def started(case: Case, grids: GridPair, comm: MPI.Comm) -> Stepper:
    """At t = 0."""
    return begin(build_problem(case, grids), build_start(case, grids, stored_initial_field(case, comm)))


def planned(case: Case, comm: MPI.Comm) -> GridPair:
    """The grids of a case, if they fit."""
    grids = plan_grids(case, comm)
    check_fits(case, grids, build_model(case, grids), comm)
    return grids


def stored_initial_field(case: Case, comm: MPI.Comm) -> Sampled | None:
    if not case.initial.checkpoint:
        return None
    checkpoint = newest_checkpoint(Path(case.initial.checkpoint), comm)
    if checkpoint is None:
        raise InputError(f"initial.checkpoint: {case.initial.checkpoint} holds no checkpoint. Give a run's folder.")
    return Sampled(checkpoint.field_at)


def _prepare(case: Case, folder: RunFolder, resume: bool, overwrite: bool, comm: MPI.Comm) -> tuple[Stepper, int]:
    """The stepper and the step that it resumes from, or −1. Nothing in the folder has changed yet."""
    checkpoint = folder.inspect(case, resume, overwrite)
    case, inherited = as_stored(case, checkpoint.header) if checkpoint else (case, {})
    folder.provenance = on_root(comm, lambda: provenance(case)) | inherited
    warn_of_idle_keys(case)
    if checkpoint is None:
        return started(case, planned(case, comm), comm), -1
    check_same_problem(checkpoint.header, folder.provenance, folder.path)
    if (reached := checkpoint.header["state"]["record"]["time"]) > case.time.end:
        raise InputError(f"time.end = {case.time.end:g}, but {folder.path} has reached t = {reached:g}. Raise it.")
    stepper = checkpoint.restored(build_problem(case, plan_grids(case, comm)))
    return stepper, stepper.record.step


def _loop(
    case: Case, stepper: Stepper, recorder: Recorder, deadline: Deadline, on_step: Callable[[dict[str, float]], None]
) -> tuple[str, str]:
    """Returns the status and its reason."""

    def completion() -> str | None:
        if stepper.time >= case.time.end:
            return "end time"
        return "steady state" if case.time.steady and stepper.is_steady(case.time.steady, case.time.end) else None

    first_step = stepper.record.step
    on_step(recorder.row)
    reason = completion()
    while not reason:
        began = time.monotonic()
        stop = recorder.next_stop()
        stepper.advance(stop)
        reason = completion()
        recorder.record(with_field=stepper.time == stop or reason is not None)
        on_step(recorder.row)
        if stepper.record.step == first_step + 1:  # deeper multigrid levels may only appear at longer steps
            _warn_of_unused([name for name in stepper.unused_options if "mg_" not in name])
        else:  # the first step also pays for set-up
            deadline.note_step(time.monotonic() - began)
        votes = np.array([received_signal(), deadline.is_near(), recorder.checkpoint_is_due()], dtype=np.int32)
        stepper.grid.comm.Allreduce(MPI.IN_PLACE, votes, op=MPI.MAX)
        if votes.any():
            began = time.monotonic()
            recorder.checkpoint()
            deadline.longest_checkpoint = max(deadline.longest_checkpoint, time.monotonic() - began)
        if votes[:2].any() and not reason:
            return "stopped", signal.Signals(votes[0]).name if votes[0] else "wall time"
    if case.output.checkpoints:
        recorder.checkpoint()
    if stepper.record.step > first_step:
        _warn_of_unused([name for name in stepper.unused_options if "mg_" in name])
    if stepper.record.step > first_step == 0:  # the counts of a resumed run leave out its earlier launches
        _warn_of_unused_coarse_grid(case, stepper)
    warn_if_unstable(stepper.state, stepper.time)
    return "finished", reason


def warn_of_idle_keys(case: Case) -> None:
    for sentence in (*idle_keys(case), *outrun_tables(case)):
        warn(sentence)


def _warn_of_unused_coarse_grid(case: Case, stepper: Stepper) -> None:
    if stepper.stepping.scheme != "auto" or stepper.coarse_grids:
        return
    named = ["[coarse]"] if case.coarse.is_given else []
    named += [f"solver.{key}" for key in ("accelerator", "kappa", "depth", "restart") if is_changed(case.solver, key)]
    if named:
        warn(
            f"{' and '.join(named)} had no effect, since the scheme auto found no step in which a coarse solve would "
            "pay. For one in every step, use time.scheme = bigrid."
        )


def _warn_of_unused(options: list[str]) -> None:
    if options:
        warnings.warn(
            f"PETSc has not used the option {', '.join(options)}. Check its spelling and its prefix: coarse_ "
            "for the coarse SNES, fine_ for the fine KSP or a one-grid scheme's SNES, transfer_ for mass solves.",
            BigridWarning,
            stacklevel=1,
        )


@contextlib.contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Each of ours is shown once a run, and kept for the summary."""
    notes: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: object) -> None:
        if category is BigridWarning:
            if str(message) in notes:
                return
            notes.append(str(message))
        show(message, category, *place)  # type: ignore[arg-type]  # they pass on as Python gave them

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=BigridWarning, append=True)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield notes

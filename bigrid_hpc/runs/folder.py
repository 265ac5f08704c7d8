"""A run's folder: its lock, its checkpoints, and the rule that nothing in it is overwritten unasked."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..case.schema import Case
from ..errors import BigridWarning, InputError, OutputError, warn
from ..json_types import JsonMapping
from ..output import grain_table, summary
from ..output.checkpoint import Checkpoint, checkpoint_size, write_checkpoint
from ..output.files import reserve, writing
from ..output.lock import locked
from ..output.own_files import not_own, set_aside
from ..output.store import Damaged, Rows, write_store
from ..runtime.parallel import on_root
from ..simulation.stepper import Stepper
from . import ownership
from .inputs import files_read
from .ownership import CHECKPOINTS
from .provenance import as_stored, check_same_problem, provenance

KEPT_CHECKPOINTS = 2


def newest_checkpoint(place: Path, comm: MPI.Comm) -> Checkpoint | None:
    """The newest whole one in a run's folder, or the file itself. None only if there is none at all."""
    failures = []
    for path in on_root(comm, lambda: [place] if place.is_file() else _checkpoints(place)[::-1]):
        try:
            checkpoint = Checkpoint(path, comm)
        except Damaged as damage:
            failures.append(str(damage))
            continue
        for failure in failures:
            warnings.warn(f"{failure} Falling back to {path.name}.", BigridWarning, stacklevel=1)
        return checkpoint
    if failures:
        raise InputError(f"{failures[0]} No whole one is left. Restore one from a backup, or start a new run.")
    return None


class RunFolder:
    """All methods are collective; rank 0 touches the disk."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self._comm = comm
        #: What checkpoints record of the case.
        self.provenance: JsonMapping = {}
        #: The header of the checkpoint that the run goes on from, if any.
        self.resumed: JsonMapping = {}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            on_root(self._comm, lambda: held.enter_context(locked(self.path)))
            yield

    def inspect(self, case: Case, resume: bool, overwrite: bool) -> Checkpoint | None:
        """Refuse what would lose a run or a user's file, and return the checkpoint to resume from. Changes nothing."""
        checkpoint = newest_checkpoint(self.path, self._comm) if resume else None
        self.resumed = checkpoint.header if checkpoint else {}

        def check() -> None:
            with writing(self.path):
                if checkpoint:
                    self._check_resume(case, checkpoint.header["state"]["record"]["step"])
                else:
                    self._check_start(case, resume, overwrite)

        on_root(self._comm, check)
        return checkpoint

    def rewind(self, step: int, has_orientations: bool) -> None:
        """Put away the checkpoints beyond `step`: damaged ones on a resume, or all on a fresh start.

        Of the files that a resume writes anew, keep any that the user has changed.
        """
        rewritten = (summary.NAME, grain_table.ORIENTATIONS) if has_orientations else (summary.NAME,)

        def clear() -> list[str]:
            with writing(self.path):
                for path in _checkpoints(self.path):
                    if step < 0:
                        path.unlink()
                    elif path.name > _checkpoint_name(step):
                        path.replace(path.with_suffix(".damaged"))
                if step < 0:
                    for name in ownership.GRAIN_TABLES:
                        (self.path / name).unlink(missing_ok=True)
                for leftover in ownership.leftovers(self.path):
                    leftover.unlink()
                present = (path for path in ownership.records(self.path) if path.name in rewritten)
                changed = [path for path in present if not ownership.is_own(path)]
            return [f"{path} is not as the run wrote it, and is written anew. {set_aside(path)}" for path in changed]

        for warning in on_root(self._comm, clear):
            warn(warning)

    def prove_writable(self, stepper: Stepper) -> None:
        """Before the first step, rather than after hours: there is room, and all ranks can write and read."""
        trial = self.path / CHECKPOINTS / ownership.TRIAL
        size = checkpoint_size(stepper)

        def make_room() -> None:
            with writing(trial.parent):
                trial.parent.mkdir(exist_ok=True)
            reserve(trial, size)

        def remove() -> None:
            with writing(trial):
                trial.unlink()

        try:
            on_root(self._comm, make_room)
            write_store(trial, {}, {"ranks": Rows.of(np.full(1, float(self._comm.rank)))}, self._comm)
            on_root(self._comm, remove)
        except OutputError as failure:
            raise OutputError(f"no step was taken, since a trial checkpoint failed: {failure}") from None

    def save(self, stepper: Stepper, rows: dict[str, int]) -> None:
        """`rows` counts those of each table."""
        folder = self.path / CHECKPOINTS

        def prune() -> None:
            with writing(folder):
                for path in filter(ownership.is_own, _checkpoints(self.path)[:-KEPT_CHECKPOINTS]):
                    path.unlink()

        write_checkpoint(folder / _checkpoint_name(stepper.record.step), stepper, {**self.provenance, "rows": rows})
        on_root(self._comm, prune)

    def _check_start(self, case: Case, resume: bool, overwrite: bool) -> None:
        at_risk = [*ownership.records(self.path), *ownership.fields_after(self.path, -1)]
        at_risk += _checkpoints(self.path) if (self.path / CHECKPOINTS).is_dir() else []
        inputs = files_read(case.model_dump())
        if case.initial.checkpoint:
            source = Path(case.initial.checkpoint)
            inputs["initial.checkpoint"] = [source] if source.is_file() else _checkpoints(source)
        _check_inputs_are_safe(inputs, at_risk)
        foreign = [path for path in at_risk if not ownership.is_own(path)]
        if not overwrite and set(at_risk + _checkpoints(self.path)) - set(foreign):
            self._check_may_start_again(case, resume)
        if foreign:
            raise not_own(foreign[0])

    def _check_resume(self, case: Case, step: int) -> None:
        """A table that has been changed does not stop a resume, which keeps it under another name."""
        later = ownership.fields_after(self.path, step)
        _check_inputs_are_safe(files_read(case.model_dump()), [*ownership.records(self.path), *later])
        for path in later:
            if not ownership.is_own(path):
                raise not_own(path)

    def _check_may_start_again(self, case: Case, resume: bool) -> None:
        earlier = summary.read_summary(self.path)
        had_checkpoint = earlier.get("resumed_from_step") is not None
        if resume and earlier.get("status") in ("running", "failed") and "files" in earlier and not had_checkpoint:
            # It died before its first checkpoint.
            check_same_problem(earlier, provenance(as_stored(case, earlier)[0]), self.path)
            return
        way_on = "It has no checkpoint to resume from" if resume else "Add --resume to continue it"
        raise InputError(f"{self.path} holds a run. {way_on}; use --overwrite to replace it, or another --out.")


def _check_inputs_are_safe(inputs: dict[str, list[Path]], at_risk: Sequence[Path]) -> None:
    """By what the paths lead to, since either may be a link."""
    threatened = {_identity(path) for path in at_risk if path.exists()}
    for key, paths in inputs.items():
        for path in paths:
            if path.exists() and _identity(path) in threatened:
                raise InputError(f"{key}: this run would write over {path}. Move it, or choose another --out.")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _checkpoint_name(step: int) -> str:
    return f"step_{step:010d}.h5"


def _checkpoints(place: Path) -> list[Path]:
    """Unlike a glob, this never takes a folder that it cannot read for an empty one."""
    try:
        folder = place / CHECKPOINTS if (place / CHECKPOINTS).is_dir() else place
        return sorted(path for path in folder.iterdir() if re.fullmatch(ownership.CHECKPOINT_NAME, path.name))
    except OSError as failure:
        raise OutputError(f"cannot list {place}: {failure.strerror}. Check the disk, then use --resume.") from None

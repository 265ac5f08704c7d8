"""Writes each accepted step: its history row, then its field, then its checkpoint.

In that order, a checkpoint is never ahead of the rest, so a resume leaves no gap. It records how many rows each
table had, by which a resume tells whether any were lost since.
"""

import math
import time

from ..case.schema import Case
from ..case.values import seconds
from ..errors import warn
from ..output import grain_table, history, series
from ..output.growing_tables import Due
from ..output.snapshots import write_snapshot
from ..runtime.parallel import on_root
from ..runtime.timing import phase
from ..simulation.stepper import Stepper
from .folder import RunFolder
from .grain_records import GrainRecords
from .measures import Measures


class Recorder:
    """`last_step` is that of the checkpoint resumed from, or −1."""

    @phase("output")
    def __init__(self, case: Case, stepper: Stepper, folder: RunFolder, last_step: int) -> None:
        self._settings = case.output
        self._end = case.time.end
        self._stepper = stepper
        self._folder = folder
        self._comm = stepper.grid.comm
        self._measures = Measures(case, stepper)  # may still refuse the case, so it comes before any change
        self._has_grains = case.grains.is_given
        self.row = self._measures.row()
        self._saved_step = last_step
        self._saved_at = time.monotonic()

    def open(self) -> None:
        def open_files() -> list[str]:
            path = self._folder.path
            self._history = history.History(path, self._measures.columns, self._due(history.NAME))
            if self._history.last_step < self._saved_step:  # the checkpoint's own row is at hand
                self._history.append(self.row)
            self._series = series.Series(
                path, self._saved_step, self._folder.resumed.get("rows", {}).get(series.NAME, 0)
            )
            return self._history.warnings + self._series.warnings

        for warning in on_root(self._comm, open_files):
            warn(warning)
        if self._has_grains:
            self._grains = GrainRecords(self._folder.path, self._stepper.state, self._due)

    def next_stop(self) -> float:
        """The next time that a step must land on."""
        if not (every := (self._settings.fields or self._has_grains) and self._settings.fields_every):
            return self._end
        due = float(f"{(math.floor(self._stepper.time / every + 1e-9) + 1) * every:.15g}")  # 0.3, not 3 × 0.1
        return due if due < self._end - 1e-9 * every else self._end

    @phase("output")
    def record(self, with_field: bool) -> None:
        stepper = self._stepper
        self.row = self._measures.row()
        on_root(self._comm, lambda: self._history.append(self.row))
        if with_field and self._has_grains:
            self._grains.append(stepper.time)
        if with_field and self._settings.fields:
            path = series.field_path(self._folder.path, stepper.record.step, self._settings.format)
            write_snapshot(path, stepper.state, stepper.time)
            on_root(self._comm, lambda: self._series.add(stepper.time, path))

    def checkpoint_is_due(self) -> bool:
        """By this rank's clock."""
        if not self._settings.checkpoints:
            return False
        if isinstance(every := self._settings.checkpoint_every, int):
            return self._stepper.record.step % every == 0
        return time.monotonic() - self._saved_at >= seconds(every)

    @phase("checkpoint")
    def checkpoint(self) -> None:
        if self._stepper.record.step != self._saved_step:
            self._folder.save(self._stepper, on_root(self._comm, self._sync))
        self._saved_step = self._stepper.record.step
        self._saved_at = time.monotonic()

    def _sync(self) -> dict[str, int]:
        """Returns the number of rows in each table."""
        self._history.sync()
        self._series.sync()
        rows = {history.NAME: self._history.rows, series.NAME: len(self._series)}
        return rows | self._grains.sync() if self._has_grains else rows

    def _due(self, name: str) -> Due | None:
        """What a table must hold on a resume."""
        if not (header := self._folder.resumed):
            return None
        rows = header.get("rows", {})
        if name == history.NAME:
            return Due(self._saved_step, rows.get(name, self._saved_step + 1))
        now = self._stepper.time
        if name in rows or (name == grain_table.BOUNDARIES and self.row["grains"] < 2):
            return Due(now, rows.get(name, 0))
        # Release 0.3 and those before did not count the rows, but their case tells when the last ones were written.
        every = header["case"]["output"].get("fields_every") or header["case"]["time"]["end"]
        last = now if now >= header["case"]["time"]["end"] else math.floor(now / every) * every
        return Due(now, least_key=last * (1 - 1e-9))

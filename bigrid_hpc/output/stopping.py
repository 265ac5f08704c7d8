"""Reasons to stop early with a checkpoint: signals, and the end of the wall time."""

import contextlib
import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..case.values import seconds
from ..errors import InputError

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []


@contextlib.contextmanager
def catching_signals() -> Iterator[None]:
    """May be nested, so that a signal during start-up is kept for the run."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = [signal.signal(number, _note) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, previous, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        if previous[0] is not _note:
            _received.clear()


def received_signal() -> int:
    """On this rank; 0 if there was none."""
    return _received[0] if _received else 0


def _note(number: int, _: Any) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt
    _received.append(number)


def slurm_seconds_left() -> float:
    """Less a reserve, since the last checkpoint may be the first and so of unknown cost."""
    left = math.inf
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        left = int(end) - time.time()
    elif job := os.environ.get("SLURM_JOB_ID"):
        with contextlib.suppress(OSError, subprocess.SubprocessError, InputError):  # UNLIMITED is no time either
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%L"]
            left = seconds(subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout)
    return left - min(120.0, 0.1 * left)


class Deadline:
    """Passes when there may not be time for two more steps and two checkpoints."""

    def __init__(self, seconds_left: float) -> None:
        self._end = time.monotonic() + seconds_left
        self._steps, self._in_steps, self._longest_step = 0, 0.0, 0.0
        self.longest_checkpoint = 0.0

    @property
    def mean_step(self) -> float:
        return self._in_steps / self._steps if self._steps else math.nan

    def note_step(self, duration: float) -> None:
        self._steps += 1
        self._in_steps += duration
        self._longest_step = max(self._longest_step, duration)

    def is_near(self) -> bool:
        return time.monotonic() + 2 * (self._longest_step + self.longest_checkpoint) >= self._end

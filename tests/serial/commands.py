"""Starts the command as users do."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
BIGRID = (sys.executable, "-m", "bigrid_hpc")
SMALL = ("circle", "--set=mesh.cells=24", "--set=model.epsilon=0.04")
for name, value in (
    ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
    ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
    ("OMPI_MCA_rmaps_base_oversubscribe", "1"),
):
    os.environ.setdefault(name, value)


def launch(*words, ranks=1, program=BIGRID, **options):
    launcher = ("mpirun", "-n", ranks) if ranks > 1 else ()
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    return subprocess.Popen(list(map(str, (*launcher, *program, *words))), **(streams | options))


def finish(process, code=0, timeout=240):
    """Its output and its errors."""
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.terminate()
    assert process.returncode == code, output + errors
    assert "Traceback" not in errors
    return output, errors


def bigrid(*words, code=0, **options):
    return finish(launch(*words, **options), code)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def rows_written(folder):
    path = folder / "history.csv"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def wait_until(condition, timeout=180, pause=0.02):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def children(pid):
    return [int(child) for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()]

"""Shared file systems, by mocks of what they do."""

import errno
import fcntl
import os
import subprocess
import sys

import h5py
import pytest
from support import SMOOTH, case_with

from bigrid_hpc import OutputError, read_history, run

pytestmark = pytest.mark.mpi
SHORT = case_with(SMOOTH, time__end=0.02, output__checkpoint_every=2)


def failing(code):
    def call(*_, **__):
        raise OSError(code, os.strerror(code))

    return call


def test_the_lock_is_one_that_holds_across_nodes(folder, comm):
    """On GPFS, another node sees only lockf."""
    rival = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    answers = []

    def try_the_lock(row):
        if comm.rank == 0 and row["step"] == 1:
            answers.append(subprocess.run([sys.executable, "-c", rival, folder / ".lock"], capture_output=True).stderr)

    run(SHORT, folder, on_step=try_the_lock)
    assert b"BlockingIOError" in comm.bcast(answers)[0]


@pytest.mark.filterwarnings("always::bigrid_hpc.BigridWarning")
def test_without_locks_or_fallocate(folder, comm, monkeypatch):
    open_file = h5py.File

    def refusing_locks(*arguments, **options):
        return open_file(*arguments, **options) if options.get("locking") is False else failing(errno.ENOLCK)()

    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, failing(errno.ENOLCK))
    monkeypatch.setattr(h5py, "File", refusing_locks)
    monkeypatch.setattr(os, "posix_fallocate", lambda *_: pytest.fail("glibc would write block by block"))
    assert "has no locks" in run(SHORT, folder)["warnings"][0]
    assert run(SHORT, folder, resume=True)["resumed_from_step"] == 4


@pytest.mark.parametrize("failure", [OSError(errno.ESTALE, "Stale file handle"), MemoryError()], ids=repr)
def test_a_passing_error_condemns_no_checkpoint(failure, folder, comm, monkeypatch):
    run(SHORT, folder)
    open_file, failures_left = h5py.File, [0]

    def flaky(path, *arguments, **options):
        if comm.rank == comm.size - 1 and path.name == "step_0000000004.h5" and failures_left[0]:
            failures_left[0] -= 1
            raise failure
        return open_file(path, *arguments, **options)

    monkeypatch.setattr(h5py, "File", flaky)
    monkeypatch.setattr("time.sleep", lambda _: None)
    failures_left[0] = 99
    with pytest.raises(OutputError, match="could not be read.*left as it is"):
        run(SHORT, folder, resume=True)
    failures_left[0] = 2
    assert run(SHORT, folder, resume=True)["resumed_from_step"] == 4
    assert not list(folder.rglob("*.damaged"))


@pytest.mark.parametrize("name", ["ufs:12:30", "d" * 250 + "/" + "e" * 250], ids=["colons", "long"])
def test_awkward_paths(name, folder):
    run(SHORT, folder / name)
    assert run(case_with(SHORT, time__end=0.03), folder / name, resume=True)["resumed_from_step"] == 4


def test_no_step_is_taken_where_a_checkpoint_cannot_be_written(folder, comm, monkeypatch):
    run(SHORT, folder)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "pwrite", failing(errno.EROFS))
    with pytest.raises(OutputError, match="no step was taken.*Read-only"):
        run(case_with(SHORT, output__fields=False), folder, overwrite=True, on_step=lambda _: pytest.fail("it began"))
    assert len(read_history(folder)["step"]) == 5

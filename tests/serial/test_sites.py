"""What differs from site to site: signals, pipes, MPI-IO, memory limits and the stack that is borrowed."""

import os
import signal
import sys

import pytest
from commands import ROOT, SMALL, bigrid, finish, launch, rows_written, summary, wait_until

from bigrid_hpc.runtime.machine import memory_limit


def test_sigterm_checkpoints_a_run_on_a_mesh_file(tmp_path):
    process = launch("run", ROOT / "meshes/plate.toml", "--set=time.step=1e-6", "--out", tmp_path)
    wait_until(lambda: rows_written(tmp_path) > 3)
    process.send_signal(signal.SIGTERM)
    assert "stopped (SIGTERM)" in finish(process, code=75)[0]


@pytest.mark.parametrize("words", [("run", ROOT / "meshes/plate.toml", "--set=time.end=1e-3"), ("verify", *SMALL)])
def test_a_closed_pipe_ends_nothing(words, tmp_path):
    process = launch(*words, *["--refine=time"] * (words[0] == "verify"), "--out", tmp_path)
    process.stdout.readline()
    process.stdout.close()
    assert process.wait(timeout=200) == 0


def test_a_colon_under_romio(tmp_path):
    bigrid("run", *SMALL, "--out", "at 12:30", cwd=tmp_path, env=os.environ | {"OMPI_MCA_io": "romio321"})
    assert summary(tmp_path / "at 12:30")["status"] == "finished"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": "123456", "slurm/job/step/memory.max": "max"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/",
            {"memory/slurm/job/memory.limit_in_bytes": "123456", "memory/memory.limit_in_bytes": str(2**63 - 4096)},
        ),
    ],
    ids=["v2", "v1"],
)
def test_memory_limits_of_cgroups(membership, limits, tmp_path):
    for name, text in {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{k}": v for k, v in limits.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 123456


def pretend_stack(place, version, scalar):
    """Just enough of another Firedrake to be found first."""
    for package in ("firedrake", "petsc4py", f"firedrake-{version}.dist-info"):
        (place / package).mkdir()
    (place / f"firedrake-{version}.dist-info/METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    (place / "firedrake/__init__.py").touch()
    (place / "petsc4py/__init__.py").write_text("def init(*arguments): pass")
    (place / "petsc4py/PETSc.py").write_text(f"from numpy import {scalar} as ScalarType")
    return os.environ | {"PYTHONPATH": str(place)}


@pytest.mark.parametrize(
    ("version", "scalar", "cause"),
    [("2025.4.1", "float64", "Firedrake 2025.4.1"), ("2026.10.0", "complex128", "complex")],
)
def test_another_firedrake_is_refused_at_install_and_at_start(version, scalar, cause, tmp_path):
    environment = pretend_stack(tmp_path, version, scalar)
    assert cause in bigrid("run", *SMALL, code=2, env=environment, cwd=tmp_path)[1]
    (borrowed := tmp_path / "checkout").mkdir()
    for part in ("jobs", "bigrid_hpc"):
        (borrowed / part).symlink_to(ROOT / part)
    install = launch(program=(borrowed / "jobs/install/install.sh",), env=environment | {"PYTHON": sys.executable})
    assert cause in finish(install, code=1)[1]
    assert not (borrowed / ".venv").exists()


def test_extra_petsc_options_are_added_to_ours(tmp_path):
    script = 'here=$0; source "$here/common.sh"; petsc_options'
    environment = os.environ | {"PETSC_EXTRA_OPTIONS": "--with-64-bit-indices", "BIGRID_CACHE": str(tmp_path)}
    options = finish(launch(script, ROOT / "jobs/install", program=("bash", "-c"), env=environment))[0]
    assert "--with-64-bit-indices" in options and "--with-hdf5-include" in options
    assert "--download-ptscotch" in options and "mumps" not in options  # Debian's have 32-bit indices


def test_a_cpu_without_wide_vectors_gets_the_same_result(tmp_path):
    script = "import sys, bigrid_hpc.runtime.machine as m; m.vector_lanes = lambda: 8; import bigrid_hpc.__main__"
    finish(launch("run", "medium", "--out", tmp_path, program=(sys.executable, "-c", script)))
    bigrid("run", "medium", "--out", tmp_path / "native")
    assert summary(tmp_path)["last"]["volume"] == pytest.approx(
        summary(tmp_path / "native")["last"]["volume"], rel=1e-6
    )

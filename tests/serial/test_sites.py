"""What differs from site to site: signals, pipes, MPI-IO, memory limits, and the route of the install."""

import os
import shutil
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
    bigrid("run", *SMALL, "--out", "at 12:30", cwd=tmp_path, env=os.environ | {"OMPI_MCA_io": "^ompio"})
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


@pytest.fixture
def install(tmp_path):
    """`make install` in an empty clone, on a machine with these tools. They print how they were called, and fail."""
    (tools := tmp_path / "tools").mkdir()
    for name in ("make", "bash", "cat", "dirname", "grep", "mkdir", "sleep", "tail"):
        (tools / name).symlink_to(shutil.which(name))
    for part in ("jobs", "Makefile", "setup.cfg"):
        (tmp_path / part).symlink_to(ROOT / part)

    def run(names, *words, user=1000):
        for name in (*names.split(), "apt-get", "id"):
            (tools / name).write_text(f"#!/bin/sh\necho {user if name == 'id' else name + ' $*; exit 1'}\n")
            (tools / name).chmod(0o755)
        environment = {"PATH": str(tools), "HOME": str(tmp_path)}
        return "".join(finish(launch("install", *words, program=("make",), cwd=tmp_path, env=environment), code=2))

    return run


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_without_root_the_stack_comes_from_conda_forge_alone(tool, install, tmp_path):
    assert f"{tool} create --yes --prefix {tmp_path}/.venv --override-channels --channel conda-forge " in install(tool)


@pytest.mark.parametrize(
    ("tools", "words", "user", "expected"),
    [
        ("conda", [], 0, "using Debian's packages"),
        ("conda mpicc", [], 1000, "using this machine's MPI"),
        ("conda mpicc", ["BIGRID_ROUTE=conda"], 0, "conda create"),
        ("conda", ["BIGRID_ROUTE=debian"], 1000, "using Debian's packages"),
        ("conda", ["PYTHON=python3.12"], 1000, "PYTHON is not used"),
        ("", [], 1000, "or put micromamba, mamba or conda on the PATH"),
        ("", ["BIGRID_ROUTE=conda"], 1000, "needs micromamba, mamba or conda"),
        ("conda", ["BIGRID_ROUTE=firedrake"], 1000, "has no Firedrake"),
        ("conda", ["BIGRID_ROUTE=spack"], 1000, "names no route"),
    ],
)
def test_the_route_that_is_taken(tools, words, user, expected, install):
    assert expected in install(tools, *words, user=user)


@pytest.mark.parametrize(
    ("mark", "tools", "kept", "other"),
    [
        ("conda-meta/history", "conda mpicc", "conda install", "debian"),
        ("pyvenv.cfg", "conda", "using Debian's packages", "conda"),
    ],
)
def test_an_environment_stays_on_its_route(mark, tools, kept, other, install, tmp_path):
    (tmp_path / ".venv" / mark).parent.mkdir(parents=True)
    (tmp_path / ".venv" / mark).touch()
    assert kept in install(tools)
    (tmp_path / ".venv/installed").touch()
    assert f"another route than {other}" in install(tools, f"BIGRID_ROUTE={other}")


def test_extra_petsc_options_are_added_to_ours(tmp_path):
    script = 'here=$0; source "$here/common.sh"; petsc_options'
    environment = os.environ | {"PETSC_EXTRA_OPTIONS": "--with-64-bit-indices", "BIGRID_CACHE": str(tmp_path)}
    environment["PATH"] = "/usr/bin:/bin"  # no MPI but Debian's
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

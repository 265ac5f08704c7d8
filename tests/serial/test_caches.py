"""Damaged compile caches, faulty kernels, and the CPU that kernels are built for. Each test has a cache of its own."""

import os
import platform
import shlex
import shutil
import sys
import tarfile

import pytest
from commands import ROOT, SMALL, bigrid, finish, launch

from bigrid_hpc import BigridWarning
from bigrid_hpc.runtime import compiler, machine

OURS = """
import pathlib, sys
from mpi4py import MPI
from bigrid_hpc.runtime import machine, native
source = pathlib.Path(sys.argv[1], "answer.c")
for number in range(int(sys.argv[2])):
    assert native.Library(source, {"NUMBER": number}, MPI.COMM_WORLD).call("answer") == number
print(machine.vector_bytes(), native.Library(source, {"NUMBER": 0}, MPI.COMM_WORLD).call("width"))
"""
SOURCE = "int answer(void) { return NUMBER; }\nint width(void) { return __BIGGEST_ALIGNMENT__; }\n"
EACH_FILE = """
import pathlib, sys
from mpi4py import MPI
from bigrid_hpc import BigridError
from bigrid_hpc.runtime import native
for name in sys.argv[2:]:
    try:
        print(native.Library(pathlib.Path(sys.argv[1], name), {}, MPI.COMM_WORLD).call("answer"))
    except BigridError as refusal:
        print(refusal)
"""
DEFINED = "int Py_IsInitialized(void) { return 1; }"
FIREDRAKES = """
from bigrid_hpc.runtime import stack
stack.load_for_command([])
fd = stack.firedrake()
assert abs(fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(2))) - 1) < 1e-12
"""
DAMAGES = (
    lambda content: content[: len(content) // 2],
    lambda content: content[:4096] + bytes(len(content) - 4096),
    lambda content: content[:5000] + bytes([content[5000] ^ 1]) + content[5001:],
    lambda content: b"",
)
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="the targets are those of x86")


def python(script, place, *words, ranks=1, **variables):
    (place / "answer.c").write_text(SOURCE)
    cache = {"FIREDRAKE_CACHE_DIR": str(place), "XDG_CACHE_HOME": str(place)}
    environment = os.environ | cache | {"OMPI_MCA_pml": "ob1", "OMPI_MCA_ess_singleton_isolated": "1"} | variables
    return finish(launch(script, place, *words, program=(sys.executable, "-c"), ranks=ranks, env=environment))


def script_named(path, *lines):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["#!/bin/sh", *lines, ""]))
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def cpu(monkeypatch):
    """Pretends that the CPU has these features."""

    def pretend(features, target="native"):
        monkeypatch.setattr(machine, "_features", lambda: set(features.split()))
        monkeypatch.setenv("BIGRID_CPU", target)
        machine.target.cache_clear()

    yield pretend
    machine.target.cache_clear()


@pytest.mark.parametrize(
    ("faulty", "cause", "mended"),
    [
        ("{} int answer(void) {{ return getpid() > 0; }}", "implicit", "#include <unistd.h>\n"),
        # Python has loaded this function, so the kernel would run here.
        ("int Py_IsInitialized(void); {} int answer(void) {{ return Py_IsInitialized(); }}", "undefined", DEFINED),
    ],
    ids=["implicit declaration", "undefined symbol"],
)
def test_a_kernel_that_works_by_chance_is_refused(faulty, cause, mended, tmp_path):
    (tmp_path / "faulty.c").write_text(faulty.format(""))
    (tmp_path / "mended.c").write_text(faulty.format(mended))
    refusal, answer = python(EACH_FILE, tmp_path, "faulty.c", "mended.c")[0].splitlines()
    assert "could not build a kernel" in refusal and cause in refusal
    assert answer == "1"


def test_damaged_kernels_are_rebuilt_once(tmp_path):
    python(OURS, tmp_path, len(DAMAGES))
    for path, damage in zip(list(tmp_path.rglob("*.so")), DAMAGES, strict=True):
        path.write_bytes(damage(path.read_bytes()))
    python(OURS, tmp_path, len(DAMAGES), ranks=2)
    mended = {path: path.stat().st_ino for path in tmp_path.rglob("*.so")}
    python(OURS, tmp_path, len(DAMAGES))
    assert {path: path.stat().st_ino for path in tmp_path.rglob("*.so")} == mended


def test_firedrakes_cut_files_are_rebuilt_though_the_compiler_rejects_native(tmp_path):
    python(FIREDRAKES, tmp_path)
    files = [path for kind in ("so", "pickle", "sqlite") for path in tmp_path.rglob(f"*.{kind}")]
    assert {path.suffix for path in files} == {".so", ".pickle", ".sqlite"}
    halves = {path: path.stat().st_size // 2 for path in files}
    for path, half in halves.items():
        os.truncate(path, half)
    picky = script_named(tmp_path / "picky", 'case "$*" in *-march=native*) exit 1; esac', 'exec mpicc "$@"')
    setting = f"import petsctools; petsctools.get_petscvariables()['CC'] = {picky!r}\nassert"
    python(FIREDRAKES, tmp_path)
    assert all(path.stat().st_size > half for path, half in halves.items())
    assert "no working code with -march=native" in python(FIREDRAKES.replace("assert", setting), tmp_path)[1]


def test_a_job_takes_nothing_from_a_cut_archive_and_replaces_it(tmp_path):
    node, shared = tmp_path / "a node's cache", tmp_path / "shared: $cache"
    places = {"BIGRID_NODE_CACHE": str(node), "BIGRID_CACHE": str(shared), "SLURM_JOB_ID": "1"}

    def job(work):
        script = f'set -e; srun() {{ "${{@:4}}"; }}; source "$0"; cd "${{FIREDRAKE_CACHE_DIR:?}}"; {work}'
        words = script, ROOT / "jobs/slurm/bigrid-job-environment.sh"
        return finish(launch(*words, program=("bash", "-c"), env=os.environ | places))

    job("head -c 90000 /dev/zero > old.so")
    (archive,) = shared.iterdir()
    shutil.rmtree(node)
    assert job("ls -A") == ("old.so\n", "")
    os.truncate(archive, 50000)
    shutil.rmtree(node)
    listing, errors = job("ls -A; touch new.so unfinished.tmp")
    assert listing == "" and "could not be unpacked" in errors
    with tarfile.open(archive) as published:
        assert published.getnames() == [".", "./new.so"]
    assert list(shared.iterdir()) == [archive]


@on_x86
def test_the_vector_width_and_the_cache_follow_the_override(tmp_path):
    targets = machine._supported()
    for name in targets:
        width = {"avx512": "64", "avx2": "32", "generic": "16"}[name]
        assert python(OURS, tmp_path, 0, BIGRID_CPU=name)[0].split() == [width, width]
    assert len(list(tmp_path.rglob("*.so"))) == len(targets)


def test_a_compiler_that_takes_no_target_is_only_tried_on_a_cold_cache(tmp_path):
    picky = script_named(tmp_path / "picky", 'case "$*" in *-march=*|*-mcpu=*) exit 1; esac', 'exec cc "$@"')
    assert "built with its default target" in python(OURS, tmp_path, 2, PYOP2_CC=shlex.quote(picky))[1]
    (tmp_path / "picky").unlink()
    assert python(OURS, tmp_path, 2, PYOP2_CC=shlex.quote(picky))[1] == ""


@on_x86
def test_a_cpu_that_rejects_native_code_gets_the_next_best(cpu, tmp_path):
    cpu("avx2 fma bmi2")
    illegal = script_named(tmp_path / "illegal", "kill -ILL $$")
    pretend = f'for last; do :; done; case "$*" in *native*) cp "{illegal}" "$last";; *) cp /bin/true "$last"; esac'
    with pytest.warns(BigridWarning, match="built with -march=haswell"):
        assert compiler.working_flags(script_named(tmp_path / "cc", pretend)) == ("-march=haswell",)


def test_a_target_beyond_the_cpu_gives_way(cpu):
    cpu("avx2 fma bmi2", "avx512")
    with pytest.warns(BigridWarning, match="built for avx2"):
        assert machine.vector_bytes() == 32


def test_an_unknown_target_is_refused(tmp_path):
    errors = bigrid("run", *SMALL, code=2, cwd=tmp_path, env=os.environ | {"BIGRID_CPU": "fast"})[1]
    assert "BIGRID_CPU=fast" in errors and "generic" in errors
    assert not any(tmp_path.iterdir())

"""The job scripts under a real, private SLURM on the loopback interface."""

import contextlib
import csv
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest
from commands import BIGRID, ROOT, SMALL, bigrid, rows_written, summary, wait_until

from bigrid_hpc import read_history
from bigrid_hpc.runtime.cache_files import cache_root, is_intact

# The job scripts find their shared part on the PATH, where an installed copy may be older.
SEARCH_PATH = os.pathsep.join(
    [str(ROOT / "jobs/slurm"), str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]
)
DAEMONS = [shutil.which(name, path=SEARCH_PATH) for name in ("munged", "slurmctld", "slurmd")]
pytestmark = [
    pytest.mark.skipif(not all(DAEMONS), reason="SLURM is not installed: it needs Debian's slurm-wlm and munge"),
    pytest.mark.skipif(os.geteuid() != 0, reason="a private SLURM can only be started by root"),
]

LATE_EXIT = """
import ctypes, os
if os.environ.get("SLURM_PROCID") == "1" and not os.environ.get("SLURM_RESTART_COUNT"):
    libc = ctypes.CDLL(None)  # C's exit handlers run after MPI has ended, so the other rank does not wait
    libc.__cxa_atexit(libc.sleep, ctypes.c_void_p(4), None)
"""
# SLURM's shortest limit is a minute, and a run that sleeps through a part of it leaves the cores to other tests.
SLOW_START = """
import sys, time
if "--resume" in sys.orig_argv:
    time.sleep(25)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def configuration(place):
    host = socket.gethostname().partition(".")[0]
    return f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={place}/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation={place}/state
SlurmdSpoolDir={place}/spool
SlurmctldPidFile={place}/slurmctld.pid
SlurmdPidFile={place}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
MailProg=/bin/true
KillOnBadExit=1
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture(scope="module")
def cluster():
    """The environment that reaches it."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as running:
        place = Path(name)
        place.chmod(0o755)
        (place / "slurm.conf").write_text(configuration(place))
        (place / "munge.key").write_bytes(os.urandom(128))
        (place / "munge.key").chmod(0o600)
        environment = os.environ | {"SLURM_CONF": f"{place}/slurm.conf", "PATH": SEARCH_PATH}
        environment |= {"BIGRID_CACHE": f"{place}/shared", "BIGRID_NODE_CACHE": f"{place}/node"}
        munge = [
            f"--{kind}={place}/munge.{kind.partition('-')[0]}"
            for kind in ("socket", "key-file", "pid-file", "seed-file")
        ]
        for program, arguments in zip(DAEMONS, (["--foreground", "--force", *munge], ["-D"], ["-D"]), strict=True):
            log = running.enter_context((place / f"{Path(program).name}.log").open("w"))
            daemon = running.enter_context(
                subprocess.Popen([program, *arguments], env=environment, stdout=log, stderr=log)
            )
            running.callback(daemon.terminate)
            wait_until((place / "munge.socket").exists, timeout=20)
        wait_until(lambda: slurm(environment, "sinfo", "-h", "-o", "%t") == "idle", timeout=60, pause=0.3)
        yield environment
        slurm(environment, "scancel", "--partition=all")
        drain(environment)


def slurm(environment, *words, **options):
    return subprocess.run(
        list(map(str, words)), env=environment, capture_output=True, text=True, **options
    ).stdout.strip()


def submit(cluster, place, script, *words, limit=10, ranks=2, options=()):
    sbatch = "sbatch", "--parsable", "-n", ranks, "-t", limit, *options
    return slurm(cluster, *sbatch, ROOT / "jobs/slurm" / script, *words, cwd=place, check=True)


def drain(cluster):
    wait_until(lambda: not slurm(cluster, "squeue", "-h"), timeout=250, pause=0.5)


def scaling_rows(folder):
    with (folder / "scaling.csv").open() as stream:
        return list(csv.DictReader(stream))


def test_a_signalled_job_requeues_and_finishes_though_a_rank_exits_late(cluster, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LATE_EXIT)
    cluster = cluster | {"PYTHONPATH": str(tmp_path)}
    out = tmp_path / "a run; with $odd 'name'"
    job = submit(cluster, tmp_path, "requeue.sbatch", *SMALL, "--set=time.step=1e-4", "--out", out)
    wait_until(lambda: rows_written(out) > 10)
    slurm(cluster, "scancel", "--signal=USR1", job, check=True)
    drain(cluster)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert "stopped (SIGUSR1)" in log and "finished (end time)" in log, log
    assert "Restarts=1" in slurm(cluster, "scontrol", "show", "job", job)
    assert summary(out)["ranks"] == 2
    assert list(read_history(out)["step"]) == list(range(401))
    assert any(Path(cluster["BIGRID_CACHE"]).glob("kernels-*.tar"))


def test_an_array_sweeps_a_parameter_and_its_tasks_stop_alone(cluster, tmp_path):
    """The last task has the array's own job id."""
    rows = "# radii\r\nparameters.r0=0.3\r\n\r\n\"parameters.r0 = 0.2 + 0.2\" 'output.integrals.one=1 + 0 * u'\r\n"
    (tmp_path / "a table").write_text(rows)
    words = "a table", "my $sweep", *SMALL, "--set=time.step=4e-5"
    job = submit(cluster, tmp_path, "sweep.sbatch", *words, ranks=1, options=["--array=1-2"])
    first, second = (tmp_path / f"my $sweep/task-{task}" for task in (1, 2))
    wait_until(lambda: min(rows_written(first), rows_written(second)) > 10)
    slurm(cluster, "scancel", "--signal=USR1", f"{job}_2", check=True)
    drain(cluster)
    assert [summary(folder)["status"] for folder in (first, second)] == ["finished"] * 2
    assert summary(first)["resumed_from_step"] is None and summary(second)["resumed_from_step"] > 0
    volumes = [read_history(folder)["volume"][0] for folder in (first, second)]
    assert volumes == pytest.approx([3.1416 * (radius**2 + 0.04**2 * 1.645) for radius in (0.3, 0.4)], rel=0.02)
    assert read_history(second)["one"][-1] == pytest.approx(1)


@pytest.mark.sleeps
def test_a_task_stops_by_itself_before_its_time_limit(cluster, tmp_path):
    """Another task waits in the queue, so that the array's job id names two."""
    (tmp_path / "sitecustomize.py").write_text(SLOW_START)
    cluster = cluster | {"PYTHONPATH": str(tmp_path)}
    words = "run.sbatch", *SMALL, "--set=time.step=1e-9", "--out", tmp_path
    job = submit(cluster, tmp_path, *words, limit=1, ranks=1, options=["--array=1-2", "--hold"])
    slurm(cluster, "scontrol", "update", f"JobId={job}_1", "Comment=split off", check=True)
    slurm(cluster, "scontrol", "release", f"{job}_2", check=True)
    wait_until(lambda: rows_written(tmp_path) > 1)
    slurm(cluster, "scancel", f"{job}_1", check=True)
    drain(cluster)
    assert (summary(tmp_path)["status"], summary(tmp_path)["reason"]) == ("stopped", "wall time")


def test_a_submitted_study_is_reported(cluster, tmp_path):
    out = tmp_path / "a study; with $odd 'name'"
    bigrid("scaling", "strong", *SMALL, "--submit", "--sbatch=--time=5", "--steps=3", "--out", out, env=cluster)
    drain(cluster)
    one, two = scaling_rows(out)
    assert (one["ranks"], two["ranks"]) == ("1", "2")
    assert float(one["energy"]) == pytest.approx(float(two["energy"]), rel=1e-8)
    assert (out / "scaling.png").exists()


@pytest.mark.parametrize(("kind", "growth"), [("strong", 1), ("weak", 2)])
def test_a_study_within_one_job(kind, growth, cluster, tmp_path):
    submit(cluster, tmp_path, f"{kind}-scaling.sbatch", *SMALL, "--steps=3")
    drain(cluster)
    one, two = scaling_rows(tmp_path / f"results/circle-{kind}")
    assert int(two["unknowns"]) / int(one["unknowns"]) == pytest.approx(growth, rel=0.15)


def test_jobs_succeed_after_a_kernel_in_either_cache_was_cut_short(cluster, tmp_path):
    node, shared = tmp_path / "a node's cache", tmp_path / "shared: $cache"
    cluster = cluster | {"BIGRID_NODE_CACHE": str(node), "BIGRID_CACHE": str(shared)}
    words = *SMALL, "--set=time.end=1e-3", "--out"
    bigrid("run", *words, tmp_path / "warm", ranks=2)
    shutil.copytree(cache_root() / "bigrid", node / "bigrid", ignore=shutil.ignore_patterns("tmp*"))
    kernels = list(node.glob("bigrid/exchange-*.so"))  # this CPU's is among them

    def cut_short():
        for path in kernels:
            os.truncate(path, path.stat().st_size // 3)

    def succeeds(name):
        job = submit(cluster, tmp_path, "run.sbatch", *words, name)
        drain(cluster)
        assert "finished (end time)" in (tmp_path / f"slurm-{job}.out").read_text()
        assert any(map(is_intact, kernels))

    cut_short()
    succeeds("same node")

    cut_short()
    (archive,) = shared.iterdir()
    with tarfile.open(archive, "w") as poisoned:
        poisoned.add(node, ".")
    unpacked = set(node.rglob("*.so"))
    shutil.rmtree(node)
    succeeds("fresh node")
    assert set(node.rglob("*.so")) == unpacked


@pytest.mark.sleeps
@pytest.mark.parametrize("interface", ["none", "pmi2"])
def test_srun_without_pmix_is_named_once_before_anything_is_written(interface, cluster, tmp_path):
    errors = bigrid(
        "run", *SMALL, program=("srun", f"--mpi={interface}", "-n2", *BIGRID), code=2, env=cluster, cwd=tmp_path
    )[1]
    assert errors.count("srun started 2 processes") == 1 and "--mpi=pmix" in errors
    assert not any(tmp_path.iterdir())


@pytest.mark.sleeps
def test_a_plain_command_in_a_batch_script_is_one_rank_though_submitted_from_a_step(cluster, tmp_path):
    command = shlex.join([*BIGRID, "check", *SMALL])
    inherited = cluster | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}
    slurm(inherited, "sbatch", "-n", 2, "--output=log", "--wrap", command, cwd=tmp_path, check=True)
    drain(cluster)
    assert "is valid" in (tmp_path / "log").read_text()

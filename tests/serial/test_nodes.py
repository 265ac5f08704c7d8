"""Two pretend nodes on the loopback interface, each with its own host name and compile cache."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from commands import BIGRID, ROOT, bigrid, finish, launch, rows_written, summary, wait_until

from bigrid_hpc import read_history

# A mesh file, with a second one as its coarse grid. This scheme goes through the supermesh at every step.
PLATE = ("run", ROOT / "meshes/plate.toml", "--set=time.scheme=bigrid-linearized", "--set=solver.tolerance=1e-10")
PLATE += ("--set=time.step=2e-4", "--set=time.end=0.02")
API = """
import firedrake, bigrid_hpc
mesh = firedrake.UnitSquareMesh(16, 16)
x, y = firedrake.SpatialCoordinate(mesh)
start = 0.5 * firedrake.cos(firedrake.pi * x) * firedrake.cos(firedrake.pi * y)
run = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.1), firedrake.FunctionSpace(mesh, "CG", 2), start, step=0.005)
assert abs([*run.steps(0.025)][-1].energy / 16.04089517 - 1) < 5e-5
assert abs(firedrake.assemble(run.u * firedrake.dx)) < 1e-3
"""
#: Its daemons refuse the loopback interface, so they get a network of their own that leads nowhere else.
IS_OPEN_MPI_5 = shutil.which("prterun") is not None
PRIVATE_NETWORK = """
ip link add wire type veth peer name far
ip address add 10.0.0.1/24 dev wire
for link in lo wire far; do ip link set $link up; done
exec "$@"
"""
needs_namespaces = pytest.mark.skipif(
    not shutil.which("unshare") or subprocess.run(["unshare", "--uts", "true"], capture_output=True).returncode != 0,
    reason="only root can give a process its own host name",
)


def on_two_nodes(disks, *command):
    settings = {
        "plm_rsh_agent": Path(__file__).with_name("pretend-ssh"),
        "plm_rsh_no_tree_spawn": 1,
        "if_base_do_not_resolve": 1,
        "orte_keep_fqdn_hostnames": 1,
        "pml": "ob1",
        "btl": "self,tcp",
    }
    if not IS_OPEN_MPI_5:
        settings |= {"oob_tcp_if_include": "lo", "btl_tcp_if_include": "lo"}
    options = [word for pair in settings.items() for word in ("--mca", *pair)]
    mpirun = ("mpirun", "--host", "127.0.0.2,127.0.0.3", "-n", 2, "--bind-to", "none", *options)
    network = ("unshare", "--net", "sh", "-ec", PRIVATE_NETWORK, "-") if IS_OPEN_MPI_5 else ()
    return launch(*command, program=(*network, *mpirun), env=os.environ | {"PRETEND_DISKS": str(disks)})


@needs_namespaces
def test_cold_warm_and_mixed_caches_and_a_resume_give_the_one_node_result(tmp_path):
    bigrid(*PLATE, "--out", tmp_path / "one")
    expected = pytest.approx(read_history(tmp_path / "one")["energy"], rel=1e-8)

    finish(on_two_nodes(tmp_path, *BIGRID, *PLATE, "--out", tmp_path / "cold"))
    assert summary(tmp_path / "cold")["nodes"] == 2
    assert read_history(tmp_path / "cold")["energy"] == expected

    words = (*BIGRID, *PLATE, "--resume", "--out", tmp_path / "parts")
    warm = on_two_nodes(tmp_path, *words)
    wait_until(lambda: rows_written(tmp_path / "parts") > 2)
    warm.send_signal(signal.SIGUSR1)
    finish(warm, code=75)
    shutil.rmtree(tmp_path / "3/cache")
    finish(on_two_nodes(tmp_path, *words), timeout=120)
    assert summary(tmp_path / "parts")["resumed_from_step"] > 0
    assert read_history(tmp_path / "parts")["energy"] == expected


@needs_namespaces
def test_the_library_on_mixed_caches(tmp_path):
    command = (sys.executable, "-m", "mpi4py", "-c", API)
    finish(on_two_nodes(tmp_path, *command))
    shutil.rmtree(tmp_path / "2/cache")
    finish(on_two_nodes(tmp_path, *command), timeout=120)

    # Three ranks of one node, of which only the middle one finds its cache empty.
    script = 'FIREDRAKE_CACHE_DIR=$0/$([ $OMPI_COMM_WORLD_RANK = 1 ] && echo empty || echo 3/cache) exec "$@"'
    finish(launch(script, tmp_path, *command, program=("bash", "-c"), ranks=3), timeout=120)


def test_kernels_of_another_cpu_are_never_loaded(tmp_path):
    script = "import sys, bigrid_hpc.runtime.machine as m; m.cpu_name = lambda: sys.argv[-1]\n" + API
    built = []
    for cpu in ("first", "second"):
        environment = os.environ | {"FIREDRAKE_CACHE_DIR": str(tmp_path)}
        finish(launch(script, cpu, program=(sys.executable, "-c"), env=environment))
        built.append(len(list(tmp_path.rglob("*.so"))))
    assert built[1] == 2 * built[0] > 0

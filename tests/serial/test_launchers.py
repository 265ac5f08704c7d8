"""Which environments mean that several ranks were asked for. test_slurm.py has the real srun."""

import os
import types

import pytest
from commands import SMALL, bigrid

from bigrid_hpc.cli import world
from bigrid_hpc.runtime.launcher import launch_of_several

STEP = "SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=3"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        pytest.param(STEP, ("srun", 4, 3), id="srun"),
        pytest.param(f"{STEP} PMI_SIZE=4 PMI_RANK=3", ("srun", 4, 3), id="srun with PMI-2"),
        pytest.param(f"{STEP} SLURM_PTY_PORT=1 SLURM_TASK_PID=SELF", ("srun", 4, 3), id="srun from a terminal"),
        pytest.param("OMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK=1", ("mpirun", 2, 1), id="Open MPI"),
        pytest.param(f"{STEP} MPI_LOCALNRANKS=2 PMI_SIZE=8 PMI_RANK=0", ("mpirun", 8, 0), id="MPICH in a job"),
        pytest.param("SLURM_NTASKS=4 SLURM_PROCID=0", None, id="batch script or salloc"),
        pytest.param(f"{STEP} SLURM_PTY_PORT=1 SLURM_TASK_PID=1", None, id="typed in a terminal"),
        pytest.param("SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1", None, id="one rank of a study"),
        pytest.param(f"{STEP} OMPI_COMM_WORLD_SIZE=1", None, id="mpirun -n 1 in a step"),
        pytest.param(f"{STEP} BIGRID_SEPARATE_RUNS=1", None, id="on purpose"),
        pytest.param("PMI_SIZE=many", None, id="nonsense"),
    ],
)
def test_what_was_launched(variables, expected, monkeypatch):
    words = variables.replace("SELF", str(os.getpid())).split()
    monkeypatch.setattr(os, "environ", dict(word.split("=") for word in words))
    assert launch_of_several() == expected


@pytest.mark.parametrize(
    ("variables", "speaks", "is_cut_off"),
    [
        pytest.param(STEP, False, False, id="srun with PMI-1"),
        pytest.param(f"{STEP} SLURM_PROCID=0", True, False, id="its first rank"),
        pytest.param(f"{STEP} BIGRID_SEPARATE_RUNS=1", True, False, id="MPI may join separate runs too"),
        pytest.param("PMI_PORT=node:1 PMI_ID=2", False, False, id="PMI-1 over a port"),
        pytest.param("SLURM_NTASKS=4 SLURM_PROCID=0", True, True, id="batch script"),
    ],
)
def test_only_a_lone_process_is_cut_off_from_the_network(variables, speaks, is_cut_off, monkeypatch):
    """MPI is a mock, whose communicator is the environment in which it started."""
    mpi = types.SimpleNamespace(COMM_WORLD=types.SimpleNamespace(Dup=lambda: dict(os.environ)))
    monkeypatch.setattr(os, "environ", dict(word.split("=") for word in variables.split()))
    monkeypatch.setattr(world, "require", lambda name: mpi)
    assert world.is_root() == speaks
    assert ("OMPI_MCA_btl" in world._private.__wrapped__()) == is_cut_off


def test_the_mpirun_of_another_mpi_is_named_before_anything_is_written(tmp_path):
    hydra = {"PMI_SIZE": "2", "PMI_RANK": "0", "MPI_LOCALNRANKS": "2"}
    errors = bigrid("run", *SMALL, code=2, cwd=tmp_path, env=os.environ | hydra)[1]
    assert "mpirun started 2 processes" in errors and "another MPI" in errors
    assert not any(tmp_path.iterdir())

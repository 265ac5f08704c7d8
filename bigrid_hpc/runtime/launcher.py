"""What mpirun or srun says that it started, which MPI itself may not have heard."""

import ctypes
import importlib.util
import os
import re
from pathlib import Path
from typing import NamedTuple

#: Those of Open MPI, of PMIx, and of PMI over a descriptor or a port.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PMI_ID")
_SRUN_CURE = (
    "Use srun --mpi=pmix, or export SLURM_MPI_TYPE=pmix before sbatch; `srun --mpi=list` shows the choices, and MPICH "
    "takes pmi2. If none fits, start it with mpirun in the job."
)
_MPIRUN_CURE = (
    "This mpirun belongs to another MPI than mpi4py and PETSc do. Load the module that they were built with, or put "
    "its mpirun first on the PATH."
)


class Launch(NamedTuple):
    program: str
    size: int
    rank: int

    @property
    def cure(self) -> str:
        """For processes that MPI has not joined."""
        return _SRUN_CURE if self.program == "srun" else _MPIRUN_CURE


def launch_of_several() -> Launch | None:
    """None if this process is meant to be alone."""
    launch = _innermost_launch()
    return launch if launch.size > 1 and os.environ.get("BIGRID_SEPARATE_RUNS") != "1" else None


def has_rank() -> bool:
    """Whether a launcher has named this process's rank to MPI."""
    return any(name in os.environ for name in _RANK_VARIABLES)


def may_have_peers() -> bool:
    """Whether MPI may find other ranks. Under SLURM's PMI-1, only the size of the step tells."""
    return has_rank() or _innermost_launch().size > 1


def is_first() -> bool:
    """Whether no launcher has given this process a rank above 0."""
    launch = launch_of_several()
    return not (launch and launch.rank) and all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def variables_fatal_to_mpi() -> list[str]:
    """Open MPI 4 aborts as it starts in a SLURM step that it cannot talk to. Without these it starts alone."""
    if "SLURM_STEP_ID" not in os.environ or {"PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & os.environ.keys():
        return []
    interfaces = _open_mpi_interfaces()
    if not interfaces or interfaces & {"s1", "s2", "cray"}:  # it may do without PMIx
        return []
    return [name for name in os.environ if name.startswith(("SLURM_", "PMI_"))]


def _open_mpi_interfaces() -> set[str]:
    """Its plug-ins for launchers, found without starting it. Other MPIs have none."""
    try:
        extension = importlib.util.find_spec("mpi4py.MPI")
        ctypes.CDLL(extension.origin if extension else None)
        mapped = Path("/proc/self/maps").read_text(errors="replace")
    except (ImportError, OSError, RuntimeError):
        return set()
    return {
        plug_in.stem.removeprefix("mca_pmix_")
        for folder in set(re.findall(r" (/.*)/libmpi\.so", mapped))
        for place in ("openmpi", "openmpi/lib/openmpi*")  # the second is Debian's
        for plug_in in Path(folder).glob(f"{place}/mca_pmix_*.so")
    }


def _innermost_launch() -> Launch:
    """In a SLURM job, mpirun starts its daemons by srun, and its ranks inherit that step's variables."""
    if size := _number("OMPI_COMM_WORLD_SIZE"):
        return Launch("mpirun", size, _number("OMPI_COMM_WORLD_RANK"))
    is_hydra = "MPI_LOCALNRANKS" in os.environ  # MPICH's and Intel's mpirun; srun --mpi=pmi2 sets PMI_SIZE too
    if not is_hydra and (size := _number("SLURM_STEP_NUM_TASKS")):
        return Launch("srun", 1 if _is_in_a_shell_of_the_job() else size, _number("SLURM_PROCID"))
    return Launch("mpirun", _number("PMI_SIZE"), _number("PMI_RANK"))


def _is_in_a_shell_of_the_job() -> bool:
    """A command typed under `srun --pty bash`, or in a batch script that was submitted from a step, runs only once."""
    task = _number("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" in os.environ and task != os.getpid():
        return True
    try:
        parent = Path(f"/proc/{task}/stat").read_bytes().rpartition(b")")[2].split()[1]
        title = Path(f"/proc/{int(parent)}/cmdline").read_bytes()  # such as "slurmstepd: [12.batch]"
    except OSError:
        return False
    return b".batch]" in title or b".interactive]" in title


def _number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0

"""bigrid-hpc: an MPI-parallel bi-grid solver for the Allen–Cahn equation.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from .errors import BigridError, BigridWarning, InputError, OutputError, SolverError

# Ranks are the only parallelism. This must be said before NumPy or PETSc loads a BLAS.
os.environ.setdefault("OMP_NUM_THREADS", "1")
if "pyop2" in sys.modules:  # the user's own kernels would hang on several nodes just as ours
    importlib.import_module(".runtime.stack", __name__).mend_compile_cache()

__version__ = "0.4.0"
__all__ = [
    "AcceleratedSNES",
    "AllenCahn",
    "BigridError",
    "BigridWarning",
    "GrainGrowth",
    "InputError",
    "OutputError",
    "Record",
    "Simulation",
    "SolverError",
    "Supermesh",
    "load_case",
    "load_checkpoint",
    "read_grains",
    "read_history",
    "run",
    "save_checkpoint",
]

if TYPE_CHECKING:
    from .case.reading import load_case
    from .model.allen_cahn import AllenCahn
    from .model.grains import GrainGrowth
    from .output.checkpoint import load_checkpoint, save_checkpoint
    from .output.grain_table import read_grains
    from .output.history import read_history
    from .runs.run import run
    from .simulation.simulation import Simulation
    from .solvers.accelerated_snes import AcceleratedSNES
    from .stepping.records import Record
    from .transfer.supermesh import Supermesh

_WITHOUT_FIREDRAKE = {
    "AcceleratedSNES": "solvers.accelerated_snes",
    "load_case": "case.reading",
    "read_grains": "output.grain_table",
    "read_history": "output.history",
}
_WITH_FIREDRAKE = {
    "AllenCahn": "model.allen_cahn",
    "GrainGrowth": "model.grains",
    "Record": "stepping.records",
    "Simulation": "simulation.simulation",
    "Supermesh": "transfer.supermesh",
    "load_checkpoint": "output.checkpoint",
    "save_checkpoint": "output.checkpoint",
    "run": "runs.run",
}


def __getattr__(name: str) -> Any:
    """Import on first use: Firedrake takes seconds, and reading a case does not need it."""
    if name in _WITH_FIREDRAKE:
        importlib.import_module(".runtime.stack", __name__).firedrake()
    if module := (_WITH_FIREDRAKE | _WITHOUT_FIREDRAKE).get(name):
        return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

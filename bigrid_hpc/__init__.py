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
    importlib.import_module(".stack", __name__).mend_compile_cache()

__version__ = "0.1.0"
__all__ = [
    "AllenCahn",
    "BigridError",
    "BigridWarning",
    "InputError",
    "OutputError",
    "Record",
    "Simulation",
    "SolverError",
    "Supermesh",
    "load_case",
    "load_checkpoint",
    "read_history",
    "run",
    "save_checkpoint",
]

if TYPE_CHECKING:
    from .case.reading import load_case
    from .model.equation import AllenCahn
    from .output.checkpoint import load_checkpoint, save_checkpoint
    from .output.history import read_history
    from .output.run import run
    from .simulation.simulation import Simulation
    from .simulation.stepper import Record
    from .transfer.supermesh import Supermesh

_WITHOUT_STACK = {"load_case": "case.reading", "read_history": "output.history"}
_WITH_STACK = {
    "AllenCahn": "model.equation",
    "Record": "simulation.stepper",
    "Simulation": "simulation.simulation",
    "Supermesh": "transfer.supermesh",
    "load_checkpoint": "output.checkpoint",
    "save_checkpoint": "output.checkpoint",
    "run": "output.run",
}


def __getattr__(name: str) -> Any:
    """Import on first use: Firedrake takes seconds, and reading a case does not need it."""
    if name in _WITH_STACK:
        importlib.import_module(".stack", __name__).firedrake()
    if module := (_WITH_STACK | _WITHOUT_STACK).get(name):
        return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Dispatches a command, and turns any failure into one message and an exit code."""

import contextlib
import os
import pkgutil
import sys
import traceback
import warnings

from ..errors import BigridError, BigridWarning
from ..runtime.signals import catching_signals
from ..runtime.stack import importing
from . import world
from .arguments import parse

# Imported on demand, since most of them need Firedrake or Matplotlib.
_COMMANDS = {
    "run": "cases:run",
    "check": "cases:check",
    "examples": "cases:examples",
    "plot": "results:plot",
    "export": "results:export",
    "scales": "studies:scales",
    "scaling": "studies:scaling",
    "verify": "studies:verify",
}


def main(arguments: list[str] | None = None) -> int:
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    try:
        parsed = parse(sys.argv[1:] if arguments is None else arguments)
        with catching_signals() if parsed.command == "run" else contextlib.nullcontext():
            with importing():
                command = pkgutil.resolve_name(f"{__package__}.{_COMMANDS[parsed.command]}")
            return command(parsed)
    except BigridError as failure:
        return world.fail(str(failure), failure.exit_code)
    except KeyboardInterrupt:
        return world.fail("interrupted.", 130)
    except MemoryError:
        return world.fail("out of memory. Use fewer cells or more nodes; --resume goes on from a checkpoint.", 3)
    except Exception as failure:
        if os.environ.get("BIGRID_DEBUG"):
            traceback.print_exc()
        while failure.__cause__ and isinstance(failure.__cause__, Exception):  # PETSc wraps what a callback raises
            failure = failure.__cause__
        cause = " ".join(str(failure).split())[-400:]
        return world.fail(
            f"{type(failure).__name__}: {cause}. Any checkpoints are intact, so --resume can go on. "
            "Set BIGRID_DEBUG=1 to see where this happened.",
            3,
        )


def _show_warning(message: Warning | str, category: type[Warning], filename: str, line: int, *_: object) -> None:
    is_ours = category is BigridWarning
    text = f"warning: {message}" if is_ours else warnings.formatwarning(message, category, filename, line).rstrip()
    world.say(text, sys.stderr)

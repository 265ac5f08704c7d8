"""Points cached wheels at this environment. They name the libraries of the one that built them, which may be gone."""

import re
import subprocess
import sysconfig
from pathlib import Path

SITE = Path(sysconfig.get_path("platlib"))
LINKED_PACKAGES = ("petsc4py", "firedrake", "pyop2", "tinyasm")


def relocated(path: str) -> str:
    """A cluster's own PETSc has no twin here, and stays."""
    _, found, inside = path.rpartition("/site-packages/")
    return str(SITE / inside) if found and (SITE / inside).exists() else path


for library in (library for package in LINKED_PACKAGES for library in (SITE / package).rglob("*.so")):
    old = subprocess.check_output(["patchelf", "--print-rpath", library], text=True).strip()
    if (new := ":".join(map(relocated, old.split(":")))) != old:
        subprocess.run(["patchelf", "--set-rpath", new, library], check=True)

settings = SITE / "petsc4py/lib/petsc.cfg"
settings.write_text(re.sub(r"(?<== )/.*", lambda path: relocated(path[0]), settings.read_text()))

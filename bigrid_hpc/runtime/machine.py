"""What this node has: its kind of CPU, and the memory that a job may use."""

import contextlib
import functools
import hashlib
import os
import platform
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, warn
from ..json_types import JsonDict

_CPU_KEYS = ("model name", "flags", "CPU part", "Features", "cpu")
_WIDE = "-mprefer-vector-width=512"  # compilers hold back from the widest vectors unless told


class Target(NamedTuple):
    """What kernels are built for."""

    flags: tuple[str, ...]
    vector_bytes: int
    needs: str = ""  # features, as /proc/cpuinfo names them


#: The values of BIGRID_CPU besides "native", best first. NEON and SSE have 16 bytes.
_TARGETS = {
    "avx512": Target(("-march=skylake-avx512", _WIDE), 64, "avx512f avx512vl avx512bw avx512dq avx512cd"),
    "avx2": Target(("-march=haswell",), 32, "avx2 fma bmi2"),
    "generic": Target((), 16),
}


@functools.cache
def _cpu() -> dict[str, str]:
    found = {}
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as stream:
        for line in iter(lambda: stream.readline().strip(), ""):  # the first core's block
            key, _, value = line.partition(":")
            found[key.strip()] = value
    return found


@functools.cache
def cpu_name() -> str:
    """Differs between CPUs that might not run each other's -march=native code."""
    digest = hashlib.sha256(repr([_cpu().get(key) for key in _CPU_KEYS]).encode()).hexdigest()
    return f"{platform.machine()}-{digest[:10]}"


def _features() -> set[str]:
    return set(_cpu().get("flags", "").split())


def _supported() -> list[str]:
    return [name for name, known in _TARGETS.items() if set(known.needs.split()) <= _features()]


@functools.cache
def target() -> Target:
    """This very CPU, unless BIGRID_CPU names another."""
    name = os.environ.get("BIGRID_CPU", "").strip().lower() or "native"
    if name == "native":
        if "avx512f" in _features():
            return Target(("-march=native", _WIDE), 64)
        return Target(("-march=native",), 32 if "avx2" in _features() else 16)
    if name not in _TARGETS:
        raise InputError(f"BIGRID_CPU={name} names no target. Unset it, or choose from: native, {', '.join(_TARGETS)}.")
    if name not in _supported():
        warn(f"this CPU cannot run code for BIGRID_CPU={name}, so kernels are built for {_supported()[0]}.")
        name = _supported()[0]
    return _TARGETS[name]


def fallback_flags() -> list[tuple[str, ...]]:
    """For a compiler that rejects the target's, best first. Those for POWER, and some for ARM, know only -mcpu."""
    by_mcpu = "-march=native" in target().flags and platform.machine() != "x86_64"
    named = [_TARGETS[name].flags for name in _supported() if _TARGETS[name].vector_bytes <= vector_bytes()]
    return [("-mcpu=native",), *named] if by_mcpu else named


def vector_bytes() -> int:
    """The width of a vector register."""
    return target().vector_bytes


def vector_lanes() -> int:
    """How many cells of a mesh go side by side."""
    return max(8, vector_bytes() // 4)


def description() -> JsonDict:
    """This node, for a run's summary. The cores and the memory are all that it has, whatever the job may use."""
    threads = os.cpu_count() or 1
    cores = set()
    for siblings in Path("/sys/devices/system/cpu").glob("cpu*/topology/thread_siblings_list"):
        with contextlib.suppress(OSError):
            cores.add(siblings.read_text())
    return {
        "name": os.environ.get("SLURM_CLUSTER_NAME") or platform.node(),
        "processor": (_cpu().get("model name") or _cpu().get("cpu") or platform.machine()).strip(),
        "cores": len(cores) or threads,
        "threads": threads,
        "memory_bytes": _physical_memory(),
        "vector_bytes": vector_bytes(),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }


def _physical_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def memory_limit(root: Path = Path("/")) -> float:
    """Bytes, within any limit that the scheduler or a container has set through cgroups, version 1 or 2."""
    limits = [float(_physical_memory())]
    memberships = []
    with contextlib.suppress(OSError):
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for _, controllers, group in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(float(int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())))
    return min(limits)

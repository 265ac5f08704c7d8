"""Runs all tests for `make test`, in lanes that each keep to cores of their own.

The ranks of a job wait for each other thousands of times a second. Beside a busy process on their core, each wait
costs that process's whole time slice, and the job crawls. Among themselves they hand the core over at once, so a
job with three ranks loses little on one core.
"""

import os
import queue
import shlex
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_RANKS = 3
SECONDS_FOR_A_SUITE = 1800
MPI_SETTINGS = {
    "OMPI_MCA_mpi_yield_when_idle": "1",  # a rank that waits gives up its core
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # or mpirun would move the ranks out of their lane
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",  # or mpirun would sleep for two seconds after each failed job
    "PRTE_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_pml": "ob1",  # the tests stay on one machine, so each start may skip the search for networks
    "OMPI_MCA_btl": "self,vader",
}
SLEEPING = "pytest -q tests/serial -m sleeps"


def parallel(ranks):
    return f"mpirun -n {ranks} pytest -q --with-mpi tests/parallel"


def suites():
    """The commands, with long ones first, so that the lanes end together.

    The suite on one rank fills the cache of kernels for those on more, so other suites come between.
    """
    files = sorted(path.relative_to(ROOT) for path in ROOT.glob("tests/serial/test_*.py"))
    serial = {path.stem.removeprefix("test_"): f"pytest -q {path} -m 'not sleeps'" for path in files}
    beside_one_rank = ["make lint", serial.pop("caches"), serial.pop("command")]
    long = [serial.pop(name) for name in ("docs", "faults", "nodes", "slurm")]
    return [parallel(1), *beside_one_rank, parallel(3), parallel(2), *long, *serial.values()]


def lanes():
    """Sets of cores. There are two at least, if the machine has as many."""
    cores = sorted(os.sched_getaffinity(0))
    count = min(len(cores), max(2, len(cores) // MOST_RANKS))
    return [set(cores[lane::count]) for lane in range(count)]


def passes(command, started):
    """Runs a suite on the cores of this thread, and prints its output in one piece. Its process joins `started`."""
    began = time.monotonic()
    process = subprocess.Popen(
        ["timeout", str(SECONDS_FOR_A_SUITE), *shlex.split(command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        cwd=ROOT,
        env=os.environ | MPI_SETTINGS,
    )
    started.append(process)
    output, _ = process.communicate()
    print(f"$ {command}  ({time.monotonic() - began:.0f} s)\n{output}", flush=True)
    return process.returncode == 0


def failures():
    """The suites that fail. Ctrl-C or SIGTERM ends them all."""
    free = queue.SimpleQueue()
    for cores in lanes():
        free.put(cores)
    aside = ThreadPoolExecutor(1)
    in_lanes = ThreadPoolExecutor(free.qsize(), initializer=lambda: os.sched_setaffinity(0, free.get()))
    started = []
    try:
        results = {SLEEPING: aside.submit(passes, SLEEPING, started)}
        results |= {command: in_lanes.submit(passes, command, started) for command in suites()}
        return [command for command, result in results.items() if not result.result()]
    finally:
        in_lanes.shutdown(wait=False, cancel_futures=True)
        for process in started:  # Ctrl-C misses the process group of each `timeout`, which passes SIGTERM on to it
            process.terminate()


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        failed = failures()
    except KeyboardInterrupt:
        sys.exit("The tests were interrupted.")
    if failed:
        sys.exit("These suites failed:\n" + "\n".join(failed))
    print("All suites passed.")


if __name__ == "__main__":
    main()

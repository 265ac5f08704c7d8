"""Runs that release 0.3 stopped part way. They are never written again, and every later release must resume them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import on_root

from bigrid_hpc import load_case, read_history, run

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("always::bigrid_hpc.BigridWarning")]
STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.dealt_out
@pytest.mark.parametrize(
    ("name", "energy", "slack"),
    [
        ("supermesh", 13.5112, 2e-3),
        ("lattice", 20.2718, 2e-3),
        ("mobility", 19.0115, 2e-3),
        ("element-grains", 9.96066, 2e-3),
        ("seeds", 166.02, 0.15),  # it depends on where the seeds to come fall
    ],
)
def test_a_run_stopped_by_release_0_3_goes_on(name, energy, slack, folder, comm):
    """The energies are those with which that release itself ended."""
    stored = STORED / f"format-3-{name}"
    before = json.loads((stored / "summary.json").read_text())
    last = before["last"]
    on_root(comm, lambda: shutil.copytree(stored, folder / "run"))
    case = load_case(folder / "run/case.toml")

    # So short a step shows the state as it was opened.
    opened = run(load_case(case, {"time.end": last["time"] * (1 + 1e-6)}), folder / "run", resume=True)
    assert opened["resumed_from_step"] == last["step"]
    assert opened["unknowns"]["fine"] == before["unknowns"]["fine"]
    for column in {"energy", "mean", "volume", "grains", "recrystallised"} & set(last):
        assert opened["last"][column] == pytest.approx(last[column], rel=1e-4), column

    summary = run(case, folder / "run", resume=True)
    assert summary["status"] == "finished"
    assert summary["last"]["energy"] == pytest.approx(energy, rel=slack)
    assert [grid["transfer"] for grid in summary["coarse_grids"]] == ["supermesh"] * (name == "supermesh")
    history = read_history(folder / "run")
    for column, values in read_history(stored).items():
        assert np.array_equal(history[column][: len(values)], values), column
    if name == "seeds":
        assert summary["last"]["grains"] > last["grains"]
        assert summary["last"]["recrystallised"] > last["recrystallised"] > 0

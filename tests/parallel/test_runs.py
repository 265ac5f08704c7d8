import json
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import SCHEMES, SMOOTH, case_with, on_root, signal_at
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from bigrid_hpc import BigridWarning, InputError, OutputError, SolverError, read_history, run
from bigrid_hpc.output.series import read_series

pytestmark = pytest.mark.mpi
STORED = Path(__file__).parents[1] / "stored"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.parametrize(
    "changes",
    [{"time__scheme": scheme} for scheme in SCHEMES]
    + [
        {"time__step": None, "time__tolerance": 1e-2, "initial__noise": 0.2},
        {"time__step": None, "coarse__cells": [5, 7]},
        {"time__scheme": "bigrid-linearized", "coarse__cells": [5, 7], "mesh__periodic": "y"},
        {"mesh__element": "quadrilateral", "boundary": {"left": "t"}},
        {"mesh": {"shape": "disk", "spacing": 0.1}, "time__scheme": "bigrid-stabilized"},
    ],
    ids=str,
)
def test_a_resumed_run_is_the_unbroken_one(changes, folder, comm):
    """It stops on all ranks, goes on alone, and ends on all ranks."""
    case = case_with(SMOOTH, time__end=0.04, output__fields_every=0.01, solver__tolerance=1e-10, **changes)
    alone = MPI.COMM_SELF
    on_root(comm, lambda: run(case, folder / "whole", comm=alone))
    assert run(case, folder / "parts", on_step=signal_at(3, comm))["reason"] == "SIGUSR1"
    on_root(comm, lambda: run(case, folder / "parts", resume=True, comm=alone, on_step=signal_at(5, alone)))
    assert run(case, folder / "parts", resume=True)["resumed_from_step"] == 5
    whole, parts = read_history(folder / "whole"), read_history(folder / "parts")
    for column in ("step", "time", "energy", "min", "max"):
        assert parts[column] == pytest.approx(whole[column], rel=1e-8), column
    assert [time for time, _ in read_series(folder / "parts")] == [0, 0.01, 0.02, 0.03, 0.04]


def test_a_resume_keeps_its_multigrid_and_can_extend_the_end(folder):
    changes = {"mesh__cells": 64, "time__step": 0.002}
    run(case_with(SMOOTH, time__end=0.016, **changes), folder / "whole")
    run(case_with(SMOOTH, time__end=0.008, **changes), folder / "parts", resume=True)
    run(case_with(SMOOTH, time__end=0.016, **changes), folder / "parts", resume=True)
    whole, parts = read_history(folder / "whole"), read_history(folder / "parts")
    assert list(parts["fine_iterations"]) == list(whole["fine_iterations"])
    assert parts["energy"] == pytest.approx(whole["energy"], rel=1e-12)


@pytest.mark.parametrize("damage", ["truncate", "flip a bit", "empty"])
def test_a_damaged_checkpoint_falls_back(damage, folder, comm):
    case = case_with(SMOOTH, output__checkpoint_every=4, output__fields_every=0.01)
    run(case, folder)
    expected = read_history(folder)

    def spoil():
        older, newest = sorted((folder / "checkpoints").iterdir())
        content = bytearray(newest.read_bytes())
        with h5py.File(newest) as store:
            content[store["fields/u"].id.get_offset() + 803] ^= 1
        newest.write_bytes({"truncate": content[:20000], "flip a bit": content, "empty": b""}[damage])
        with (folder / "history.csv").open("a") as history:
            history.write("21,0.10")  # as a kill would leave it

    on_root(comm, spoil)
    with pytest.warns(BigridWarning, match="step_0000000020.h5 is damaged.*Falling back to step_0000000016.h5"):
        run(case, folder, resume=True)
    assert read_history(folder)["energy"] == pytest.approx(expected["energy"], rel=1e-12)
    assert len(read_series(folder)) == len(list((folder / "fields").iterdir())) == 11


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model__epsilon": 0.11}, "model.epsilon was 0.1 and is now 0.11"),
        ({"mesh__cells": 20}, "mesh.cells was"),
        ({"parameters__height": 0.4}, "parameters.height changed, and with it initial.u"),
        ({"boundary__top": 1}, "boundary.top was not set"),
        ({"time__scheme": "implicit"}, "time.scheme"),
        ({"time__end": 0.005}, "has reached t = 0.01"),
    ],
)
@pytest.mark.dealt_out
def test_a_refused_resume_names_the_key_and_loses_nothing(changes, message, folder, comm):
    base = case_with(SMOOTH, parameters__height=0.5, initial__u="height * x^2", time__end=0.01)
    run(base, folder)
    before = on_root(comm, lambda: contents(folder))
    with pytest.raises(InputError, match=message):
        run(case_with(base, **changes), folder, resume=True)
    assert contents(folder) == before
    comm.Barrier()
    respelt = case_with(
        base, initial__u="height*x**2.0", time__end=0.02, time__step=0.001, output__probes={"p": [1, 1]}
    )
    assert run(respelt, folder, resume=True)["last"]["step"] == 12
    assert np.isnan(read_history(folder)["p"]).tolist() == [True] * 3 + [False] * 10


def test_a_run_is_only_overwritten_on_request(folder, comm):
    run(case_with(SMOOTH, output__checkpoint_every=1), folder)
    on_root(comm, (folder / "notes.txt").touch)
    before = on_root(comm, lambda: contents(folder))
    with pytest.raises(InputError, match="holds a run.*--overwrite"):
        run(SMOOTH, folder)
    with pytest.raises(InputError, match="initial field is not finite"):
        run(case_with(SMOOTH, initial__u="1 / x"), folder, overwrite=True)
    assert contents(folder) == before
    run(case_with(SMOOTH, time__end=0.01), folder, overwrite=True)
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["step_0000000002.h5"]
    assert len(read_history(folder)["step"]) == 3
    assert (folder / "notes.txt").exists()


def test_two_runs_cannot_share_a_folder(folder):
    with pytest.raises(InputError, match="is in use by process"):
        run(SMOOTH, folder, on_step=lambda row: run(SMOOTH, folder, overwrite=True))


def test_wall_time_stops_with_a_checkpoint(folder):
    summary = run(SMOOTH, folder, walltime=1e-3)
    assert (summary["status"], summary["reason"]) == ("stopped", "wall time")
    assert run(SMOOTH, folder, resume=True)["resumed_from_step"] == 1


@pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")
def test_a_nan_on_one_rank_keeps_the_last_good_step(folder):
    source = "if(x > 0.9, sqrt(0.0201 - t), 0)"
    with pytest.raises(SolverError, match="at t = 0.020"):
        run(case_with(SMOOTH, model__source=source), folder)
    history = read_history(folder)
    assert np.isfinite(history["energy"]).all()
    assert json.loads((folder / "summary.json").read_text())["status"] == "failed"
    with h5py.File(next((folder / "checkpoints").iterdir()), locking=False) as store:
        assert store["fields/u"][:].max() == history["max"][-1]


@pytest.mark.parametrize("fields", [True, False])
def test_a_full_disk_leaves_the_last_checkpoint_whole(fields, folder):
    case = case_with(SMOOTH, output__checkpoint_every=2, output__fields=fields, output__fields_every=0.005)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(row):
        if row["step"] == 5:
            resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))

    try:
        with pytest.raises(OutputError, match="Free some space"):
            run(case, folder, on_step=fill_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run(case, folder, resume=True)["resumed_from_step"] == 4
    assert list(read_history(folder)["step"]) == list(range(21))


def test_a_new_case_starts_from_an_old_field_on_another_mesh(folder):
    old = run(case_with(SMOOTH, time__end=0.02), folder / "old")["last"]
    changes = {"initial__checkpoint": str(folder / "old"), "mesh__cells": [23, 19], "mesh__degree": 3}
    run(case_with(SMOOTH, time__end=0.005, time__scheme="bigrid-linearized", **changes), folder / "new")
    assert read_history(folder / "new")["energy"][:2] == pytest.approx([old["energy"], 16.09], rel=5e-3)
    with pytest.raises(InputError, match="does not reach the point"):
        run(case_with(SMOOTH, mesh__size=[2, 1], **changes), folder / "wide")


def test_a_run_stored_in_format_1_resumes(folder, comm):
    on_root(comm, lambda: shutil.copytree(STORED / "format-1", folder / "run"))
    summary = run(case_with(folder / "run/case.toml", time__end=0.1), folder / "run", resume=True)
    assert summary["resumed_from_step"] == 5
    assert summary["last"]["energy"] == pytest.approx(15.28651261, rel=5e-5)  # see test_schemes.py
    assert len(read_history(folder / "run")["step"]) == 21


def test_own_columns(folder):
    output = {"integrals": {"free energy": "grad_u_squared / 2 + (u^2 - 1)^2 / (4 * epsilon^2)", "moment": "x * t"}}
    output["probes"] = {"corner": [0, 0], "inside": [0.3, 0.8]}
    run(case_with("manufactured", time__end=0.1, output=output), folder)
    history = read_history(folder)
    growth = np.exp(np.sin(np.pi * history["time"]))
    assert history["corner"] == pytest.approx(growth, rel=1e-3)
    assert history["inside"] == pytest.approx(np.cos(0.3 * np.pi) * np.cos(0.8 * np.pi) * growth, rel=1e-3)
    assert history["free energy"] == pytest.approx(history["energy"], rel=1e-6)
    assert history["moment"] == pytest.approx(history["time"] / 2)
    assert 1e-5 < history["error"].max() < 2e-4
    with pytest.raises(InputError, match=r"\[1.5, 0.5\] lies outside"):
        run(case_with(SMOOTH, output__probes={"far": [1.5, 0.5]}), folder / "other")


def test_a_misspelt_petsc_option_is_reported(folder):
    with pytest.warns(BigridWarning, match="not used the option fine_ksp_rtoll[.]"):
        summary = run(case_with(SMOOTH, petsc={"fine_ksp_rtoll": 1e-9, "fine_ksp_max_it": 99}), folder)
    assert len(summary["warnings"]) == 1


def test_an_unresolved_interface_is_reported(folder):
    with pytest.warns(BigridWarning, match="does not resolve epsilon = 0.02"):
        run(case_with(SMOOTH, model__epsilon=0.02, time__end=1e-4), folder)


@pytest.mark.parametrize(
    "mesh",
    [
        {"cells": [5, 4], "degree": 3, "periodic": "x"},
        {"cells": [1, 1]},
        {"cells": [5, 4], "element": "quadrilateral"},
        {"cells": [3, 2, 2]},
        {"cells": [3, 2, 2], "element": "hexahedron"},
    ],
    ids=str,
)
def test_vtk_reads_the_fields(mesh, folder):
    run(case_with(SMOOTH, mesh=mesh, model__epsilon=1, initial__u="y^2 + x * (1 - x)", time__end=0.005), folder)
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(read_series(folder)[0][1]))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
    assert vtk_to_numpy(grid.GetPointData().GetArray("u")) == pytest.approx(y**2 + x * (1 - x), abs=1e-11)
    measures = vtk_to_numpy(grid.GetCellData().GetArray("Area" if len(mesh["cells"]) == 2 else "Volume"))
    assert measures.min() > 0
    assert measures.sum() == pytest.approx(1)

"""A command touches only what it wrote, and a damaged table is kept and reported."""

import functools
import re
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import case_with, on_root

from bigrid_hpc import BigridWarning, InputError, read_grains, read_history, run
from bigrid_hpc.output.growing_tables import Due, Form, cut_back
from bigrid_hpc.output.own_files import LEDGER
from bigrid_hpc.output.series import read_series
from bigrid_hpc.plots.pictures import draw_runs
from bigrid_hpc.runs.export import export_run
from bigrid_hpc.runtime import parallel
from bigrid_hpc.studies.report import Report
from bigrid_hpc.studies.scaling.study import Study

pytestmark = pytest.mark.mpi
STORED = Path(__file__).parents[1] / "stored"
GRAINS = {
    "model": {"epsilon": 1},
    "mesh": {"size": [30, 30]},
    "grains": {"points": [[8, 8], [22, 10], [15, 23]], "orientations": "random"},
    "time": {"end": 0.4, "step": 0.1},
    "output": {"fields_every": 0.2, "format": "vti"},
}
FRONT = {**GRAINS, "grains": {}, "initial": {"u": "tanh((x - 15) / sqrt(2))"}}
LONGER = case_with(GRAINS, time__end=0.6)
MINE = b"measured by hand\n"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def put(path, content=MINE):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)


def refused(folder, comm, message, case=GRAINS, **options):
    before = on_root(comm, lambda: contents(folder))
    with pytest.raises(InputError, match=message):
        run(case, folder, **options)
    assert on_root(comm, lambda: contents(folder)) == before


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    from mpi4py import MPI

    place = on_root(MPI.COMM_WORLD, lambda: tmp_path_factory.mktemp("finished"))
    run(GRAINS, place)
    return place


@pytest.fixture
def done(finished, folder, comm):
    """A copy of a finished run."""
    return on_root(comm, lambda: shutil.copytree(finished, folder / "run"))


@pytest.mark.parametrize(
    "name",
    [
        *("history.csv", "summary.json", "fields.pvd", "grains.csv", "boundaries.csv", "orientations.csv"),
        *("fields/u_00000002.vti", "checkpoints/step_0000000004.h5"),
    ],
)
def test_a_users_file_with_a_runs_name_is_never_replaced(name, done, folder, comm):
    on_root(comm, lambda: [(folder / "new").mkdir(), put(folder / "new" / name), put(done / name)])
    for options in ({}, {"overwrite": True}, {"resume": True}):
        refused(folder / "new", comm, re.escape(name), FRONT, **options)
    refused(done, comm, f"{name} would be lost", overwrite=True)


def test_files_that_only_resemble_a_runs_are_kept(done, folder, comm):
    names = ("fields/u_1.vtu", "fields/u_00000002_cut.vti", ".notes.partial", ".a.partial/b", ".lock")
    on_root(
        comm, lambda: [put(done / name) for name in (*names, ".history.csv.partial", "fields/.u_00000009.vti.partial")]
    )
    run(FRONT, done, overwrite=True)
    assert all((done / name).read_bytes() == MINE for name in names)
    assert [path.name for path in done.glob("*.csv")] == ["history.csv"]
    assert not (done / "fields/.u_00000009.vti.partial").exists()

    on_root(comm, lambda: put(done / "orientations.csv", b"grain,phi1,Phi,phi2\n1,0,30,45\n"))
    refused(done, comm, "orientations.csv would be lost", overwrite=True)
    run(case_with(FRONT, time__end=0.5), done, resume=True)
    assert (done / "orientations.csv").read_text().endswith("1,0,30,45\n")


def test_a_run_never_writes_over_its_inputs(done, folder, comm):
    snapshot = read_series(done)[-1][1]

    def link():
        with h5py.File(folder / "labels.h5", "w") as file:
            file.create_dataset("grain", (4, 4), "u1", external=[(str(snapshot), 0, 16)])

    on_root(comm, link)
    for key, base, path in (
        ("grains.points", GRAINS, done / "grains.csv"),
        ("grains.image", GRAINS, snapshot),
        ("grains.image", GRAINS, folder / "labels.h5"),
        ("initial.checkpoint", FRONT, done),
    ):
        refused(done, comm, f"{key}: this run would write over", case_with(base, **{key: path}), overwrite=True)


def test_a_run_whose_checkpoints_are_gone_is_not_begun_again(folder, comm):
    assert run(GRAINS, folder, walltime=1e-3)["status"] == "stopped"
    on_root(comm, lambda: shutil.rmtree(folder / "checkpoints"))
    refused(folder, comm, "no checkpoint to resume from", resume=True)


@pytest.mark.parametrize("stored", ["format-1-required-keys", "format-2-grains", "format-3-seeds"])
def test_a_released_run_can_be_overwritten(stored, folder, comm):
    on_root(comm, lambda: shutil.copytree(STORED / stored, folder / "run"))
    run(FRONT, folder / "run", overwrite=True)
    assert [path.name for path in folder.glob("run/*.csv")] == ["history.csv"]
    assert {path.suffix for path in folder.glob("run/fields/*")} == {".vti"}


def without_last_line(content):
    return content[: content.rindex(b"\n", 0, -1) + 1]


DAMAGE = {
    "semicolons": lambda content: content.replace(b",", b";").replace(b".", b","),
    "windows": lambda content: b"\xef\xbb\xbfMy run\r\n" + content.replace(b"\n", b"\r\n"),
    "rounded": lambda content: content.replace(b"0.0,", b"0,"),
    "sorted": lambda content: b"".join([(rows := content.splitlines(True))[0], *rows[:0:-1]]),
    "noted": lambda content: content + b"see the notebook\n",
    "cut in a line": lambda content: content[:-9],
    "cut at a line": without_last_line,
    "emptied": lambda content: b"",
}


@pytest.mark.dealt_out
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_resume_keeps_and_reports_damaged_tables(damage, finished, done, comm):
    names = ("history.csv", "grains.csv", "boundaries.csv")
    spoilt = {name: DAMAGE[damage]((finished / name).read_bytes()) for name in names}
    on_root(comm, lambda: [put(done / name, content) for name, content in spoilt.items()])
    with pytest.warns(BigridWarning, match="The old file is kept"):
        said = run(LONGER, done, resume=True)["warnings"]
    is_whole = damage in ("windows", "rounded", "sorted", "noted")
    for name, warning in zip(names, said, strict=True):
        assert (done / name.replace(".", ".kept.")).read_bytes() == spoilt[name]
        assert name in warning and ("gap" not in warning) == is_whole
    history, grains = read_history(done), read_grains(done)
    first = 4 if damage in ("semicolons", "emptied") else 0
    assert history["step"].tolist() == list(range(first, 7))
    assert history["energy"][: 5 - first] == pytest.approx(read_history(finished)["energy"][first:], rel=1e-12)
    times = {"cut in a line": [0, 0.2, 0.6], "semicolons": [0.6], "emptied": [0.6]}.get(damage, [0, 0.2, 0.4, 0.6])
    assert np.unique(grains["time"]).tolist() == times and (np.diff(grains["time"]) >= 0).all()
    assert run(case_with(GRAINS, time__end=0.7), done, resume=True)["warnings"] == []


@pytest.mark.dealt_out
@pytest.mark.parametrize("name", ["fields.pvd", "orientations.csv", "summary.json"])
def test_a_resume_writes_the_other_files_anew_and_keeps_the_old(name, finished, done, comm):
    whole = (finished / name).read_bytes()
    spoilt = {"fields.pvd": whole[:150], "orientations.csv": whole.replace(b"\n1,", b"\n1,1"), "summary.json": MINE}[
        name
    ]
    on_root(comm, lambda: put(done / name, spoilt))
    with pytest.warns(BigridWarning, match=f"{name} is .*not as the run wrote it"):
        assert len(run(LONGER, done, resume=True)["warnings"]) == 1
    assert (done / name.replace(".", ".kept.")).read_bytes() == spoilt
    assert [time for time, _ in read_series(done)] == [0, 0.2, 0.4, 0.6]
    assert (done / "orientations.csv").read_bytes() == (finished / "orientations.csv").read_bytes()


@pytest.mark.filterwarnings("always::bigrid_hpc.BigridWarning")
def test_a_cut_table_of_a_released_run_is_reported(folder, comm):
    place = on_root(comm, lambda: shutil.copytree(STORED / "format-3-element-grains", folder / "run"))
    on_root(comm, lambda: put(place / "grains.csv", (place / "grains.csv").read_bytes().splitlines(True)[0]))
    case = case_with(place / "case.toml", time__end=read_history(place)["time"][-1])
    with pytest.warns(BigridWarning, match="grains.csv lacks rows from before the checkpoint"):
        run(case, place, resume=True)


@given(cut=st.integers(0, 120), zeros=st.integers(0, 3), last=st.integers(0, 4))
def test_a_table_is_cut_back_in_silence_only_if_nothing_is_lost(tmp_path_factory, cut, zeros, last):
    lines = ["time,grain\n", *(f"{time / 4!r},{grain}\n" for time in range(5) for grain in (9, 10, 11))]
    wanted = "".join(lines[: 4 + 3 * last]).encode()
    path = tmp_path_factory.mktemp("table") / "grains.csv"
    path.write_bytes(left := "".join(lines).encode()[:cut] + bytes(zeros))
    rows, said = cut_back(path, Form("time,grain"), Due(last / 4, 3 * last + 3))
    assert wanted.startswith(path.read_bytes()) and rows == len(path.read_bytes().splitlines()[1:])
    if cut >= len(wanted):
        assert (path.read_bytes(), said) == (wanted, [])
    else:
        assert said and path.with_name("grains.kept.csv").read_bytes() == left


@pytest.mark.parametrize("row", ["0.5,", "0.5,1,234", '0.5,"1,234"', "0.5,#VALUE!"])
def test_a_row_that_may_be_misread_stays_in_the_kept_file_alone(row, tmp_path):
    (path := tmp_path / "grains.csv").write_text(f"time,volume\n0.0,7\n{row}\n1.0,1E-3\n")
    assert "starts with 2 of its 3 rows" in cut_back(path, Form("time,volume"), Due(1.0, 3))[1][0]
    assert path.read_text() == "time,volume\n0.0,7\n1.0,1e-3\n"


def test_plots_and_exports_replace_only_their_own(done, comm):
    if comm.rank:
        return
    out = done / "out"
    out.mkdir()
    PIL.Image.new("L", (4, 4)).save(out / "grains.png")
    with pytest.raises(InputError, match="grains.png would be lost"):
        draw_runs([done], out, "z", None, False)
    assert [path.name for path in out.iterdir()] == ["grains.png"]
    (out / "grains.png").unlink()
    draw_runs([done], out, "z", None, True)
    export_run(done, out)

    (out / LEDGER).unlink()  # as release 0.3 left them
    assert len(draw_runs([done], out, "z", None, True)) == 5
    materials = export_run(done, out).paths[1]
    materials.write_text(filled_in := materials.read_text().replace("grains: null", "grains: {lattice: cF}"))
    for _ in ("by the ledger", "by its looks"):
        with pytest.raises(InputError, match="material.yaml would be lost"):
            export_run(done, out)
        (out / LEDGER).unlink(missing_ok=True)
    assert materials.read_text() == filled_in


def test_an_export_leaves_the_inputs_of_its_run(done, folder, comm):
    keys = on_root(comm, lambda: export_run(done, folder / "export").keys)
    with warnings.catch_warnings(action="ignore"):
        run({**GRAINS, "grains": keys}, folder / "next")
    with pytest.raises(InputError, match="is an input of the case"):
        export_run(folder / "next", folder / "export")


def test_a_report_steps_aside_for_a_users_table(folder, comm):
    def report(*inputs):
        Report(folder, "Test", functools.partial(parallel.on_root, comm), inputs).csv("time.csv", "ab", [(1, 2)])

    report()
    report()
    with pytest.warns(BigridWarning, match="time.new.csv"):
        report(folder / "time.csv")
    on_root(comm, lambda: put(folder / "time.csv"))
    with pytest.warns(BigridWarning, match="time.new.csv"):
        report()
    assert [(folder / name).read_bytes() for name in ("time.csv", "time.new.csv")] == [MINE, b"a,b\n1,2\n"]
    on_root(comm, lambda: put(folder / "report.md", b"# Test\n\nMy own remarks.\n"))
    with pytest.raises(InputError, match="report.md would be lost"):
        report()


@pytest.mark.parametrize("name", ["ranks-2.toml", "ranks-1/history.csv", "ranks-2.log", "report.md"])
def test_a_new_study_replaces_nothing(name, tmp_path):
    put(tmp_path / name)
    with pytest.raises(InputError, match="would be lost"):
        Study(tmp_path, "strong", [1, 2]).check_is_new()

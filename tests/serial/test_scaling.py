"""`bigrid scaling`. test_slurm.py has the studies in jobs."""

import csv
import json
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, SMALL, bigrid, summary

from bigrid_hpc import InputError, __version__
from bigrid_hpc.studies.resizing import file_growths
from bigrid_hpc.studies.scaling.results import report_study

STORED = ROOT / "tests/stored/scaling-1"
ROD = """
[model]
epsilon = 0.2
[mesh]
file = "rod.msh"
degree = 1
[coarse]
file = "rod.msh"
[initial]
u = "tanh((z - 0.4) / (sqrt(2) * epsilon))"
[time]
end = 1
step = 0.002
"""


def table(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def column(rows, name):
    return [float(row[name]) if row[name] else None for row in rows]


def printed_sizes(output):
    """The table of a dry run, by column."""
    return np.array([line.split() for line in output.splitlines() if "".join(line.split()).isdecimal()], int).T


def made_up_study(folder, kind, runs):
    """`runs` has (unknowns, the seconds per step of each repeat) by rank count. None is a run that was killed."""
    repeats = max(len(times) for _, times in runs.values())
    (folder / "study.json").write_text(json.dumps({"version": 1, "kind": kind, "ranks": [*runs], "repeats": repeats}))
    for ranks, (unknowns, times) in runs.items():
        for repeat, seconds in enumerate(times, 1):
            run = summary(STORED / "ranks-1") | {"ranks": ranks, "status": "finished" if seconds else "running"}
            run["unknowns"]["fine"] = unknowns
            run["seconds"] = {"per_step": seconds, "total": seconds and 100 * seconds}
            run["versions"]["petsc"] = "3.26.1" if ranks == 8 else "3.26.0"
            run["preconditioner"] = f"multigrid of {ranks} levels"
            place = folder / (f"ranks-{ranks}" if repeat == 1 else f"ranks-{ranks}-repeat-{repeat}")
            place.mkdir()
            (place / "summary.json").write_text(json.dumps(run))
    return report_study(folder).path.read_text(), table(folder / "scaling.csv")


def test_medians_spreads_and_core_hours(tmp_path):
    runs = {2: (1000, [36, 90, 18]), 4: (1000, [None] * 3), 8: (1000, [None, 9, 27])}
    text, rows = made_up_study(tmp_path, "strong", runs)
    expected = {
        "ranks": [2, 8],
        "repeats": [3, 2],
        "seconds_per_step": [36, 18],
        "fastest": [18, 9],
        "slowest": [90, 27],
        "spread": [2, 1],
        "speedup": [1, 2],
        "efficiency": [1, 0.5],
        "core_hours": [2, 4],
        "core_hours_per_1000_steps": [20, 40],
    }
    for name, values in expected.items():
        assert column(rows, name) == pytest.approx(values), name
    assert column(table(tmp_path / "runs.csv"), "seconds_per_step") == [36, 90, 18, 9, 27]
    assert "The 5 timed run(s) took 16 core-hours" in text
    assert "Not finished: ranks-4, ranks-4-repeat-2, ranks-4-repeat-3, ranks-8." in text
    assert "| petsc | 3.26.0 on 2 rank(s); 3.26.1 on 8 rank(s) |" in text
    assert "multigrid of 8 levels" in text and "not constant" not in text


def test_uneven_work_is_allowed_for_and_pointed_out(tmp_path):
    text, rows = made_up_study(tmp_path, "weak", {1: (100, [4]), 2: (100, [2]), 4: (800, [8]), 8: (800, [5])})
    assert column(rows, "efficiency") == pytest.approx([1, 1, 1, 0.8])
    assert column(rows, "spread") == [None] * 4
    assert "0.5 on 2 ranks and 2 on 4 ranks." in text and "spread of its time is unknown" in text


def test_a_study_stored_by_release_0_3_gives_the_same_table(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "study")
    text = report_study(folder).path.read_text()
    for old, new in zip(table(STORED / "scaling.csv"), table(folder / "scaling.csv"), strict=True):
        assert list(new.items())[: len(old)] == list(old.items())
    assert "| machine | not recorded |" in text and "| bigrid-hpc | 0.3.0 |" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "no scaling"), ("[]", "no scaling"), ('{"version": 1}', "no scaling"), ('{"version": 2}', "later release")],
)
def test_an_unusable_study_is_refused(text, message, tmp_path):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        report_study(tmp_path)


def test_repeats_are_runs_of_their_own_and_the_report_says_what_ran(tmp_path):
    words = *SMALL, "--set=time.scheme=bigrid", "--ranks=1", "--steps=2", "--repeats=2", "--out", tmp_path
    planned, _ = bigrid("scaling", "strong", *words, "--dry-run")
    bigrid("scaling", "strong", *words)
    runs = [summary(tmp_path / name) for name in ("ranks-1", "ranks-1-repeat-2")]
    times = sorted(run["seconds"]["per_step"] for run in runs)
    (row,) = table(tmp_path / "scaling.csv")
    assert float(row["fastest"]) == times[0] < times[1] == float(row["slowest"])
    text = (tmp_path / "report.md").read_text()
    for fact in (f"| bigrid-hpc | {__version__} |", "| case | circle, mesh.cells=24,", "epsilon = 0.04", "24 x 24"):
        assert fact in text
    assert "| bigrid: implicit solves |" in text and f"{os.cpu_count()} hardware threads" in text
    assert runs[0]["machine"]["processor"] in Path("/proc/cpuinfo").read_text() + os.uname().machine
    _, cells, unknowns, _, memory, _ = printed_sizes(planned)
    assert (cells, unknowns) == (2 * 24**2, int(row["unknowns"]))
    assert memory == pytest.approx(int(row["memory_mb"]), rel=0.5)


@pytest.mark.parametrize("submit", [False, True])
def test_a_dry_run_shows_the_commands_and_starts_nothing(submit, tmp_path):
    """The launcher and sbatch are mocks that note their arguments."""
    for name in ("launcher", "sbatch"):
        (tmp_path / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" >> "{tmp_path}/calls"\necho 7\n')
        (tmp_path / name).chmod(0o755)
    out = tmp_path / "a study; $odd"
    words = "scaling", "weak", *SMALL, "--ranks=1,4", "--repeats=2", "--launcher=launcher -x 'a b'", "--out", out
    words += ("--submit", "--sbatch=--time=5") * submit
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    output, _ = bigrid(*words, "--dry-run", env=env)
    assert not out.exists() and not (tmp_path / "calls").exists()
    assert printed_sizes(output)[:3].tolist() == [[1, 4], [2 * 24**2, 2 * 48**2], [49**2, 97**2]]

    bigrid(*words, env=env, code=0 if submit else 2)  # the mock leaves no run to report
    shown = [line for line in output.splitlines() if line.startswith(("launcher", "sbatch"))]
    assert len(shown) == 4 + submit
    arguments = [word.replace("JOBS", "7:7:7:7") for line in shown for word in shlex.split(line)[1:]]
    assert arguments == (tmp_path / "calls").read_text().splitlines()
    if submit:
        assert "    " + (out / "ranks-4-repeat-2.sbatch").read_text().splitlines()[-1] in output.splitlines()


@pytest.mark.parametrize(
    ("wanted", "dimension", "growths"),
    [
        ([1], 3, [1]),
        ([1, 2], 3, [1, 8]),
        ([1, 2, 4, 8, 16, 32, 64], 3, [1, 1, 8, 8, 8, 64, 64]),
        ([1, 1.5, 2, 4, 8, 16], 2, [1, 1, 4, 4, 16, 16]),
    ],
)
def test_a_mesh_file_grows_by_the_nearest_refinement(wanted, dimension, growths):
    assert file_growths(wanted, dimension) == growths


def test_weak_scaling_refines_a_3d_file_and_its_coarse_mesh(tmp_path):
    shutil.copy(ROOT / "meshes/rod.msh", tmp_path)
    (tmp_path / "rod.toml").write_text(ROD)
    planned, errors = bigrid("scaling", "weak", "rod.toml", "--ranks=2,16,128", "--dry-run", cwd=tmp_path)
    cells = printed_sizes(planned)[1]
    assert list(cells / cells[0]) == [1, 8, 64] and errors == ""

    output, errors = bigrid("scaling", "weak", "rod.toml", "--steps=2", cwd=tmp_path)
    assert "For equal work, use --ranks 1 8 64" in errors and "work on a rank is not constant" in output
    one, two = (summary(tmp_path / f"results/rod-weak/ranks-{ranks}") for ranks in (1, 2))
    for grid in ("fine", "coarse"):
        assert 5 < two["unknowns"][grid] / one["unknowns"][grid] < 8  # the surface's nodes grow by only 4
    assert two["last"]["energy"] == pytest.approx(one["last"]["energy"], rel=0.05)


def test_weak_scaling_marks_oversubscription(tmp_path):
    crowd = len(os.sched_getaffinity(0)) + 1
    if crowd > 9:
        pytest.skip("oversubscribing this machine would take too many ranks")
    bigrid("scaling", "weak", *SMALL, "--ranks", f"1,{crowd}", "--steps", 3, "--out", tmp_path)
    with (tmp_path / "scaling.csv").open() as stream:
        one, many = csv.DictReader(stream)
    assert int(many["unknowns"]) / int(one["unknowns"]) == pytest.approx(crowd, rel=0.15)
    assert (one["oversubscribed"], one["speedup"], many["oversubscribed"], many["speedup"]) == (
        "False",
        "1.0",
        "True",
        "",
    )


@pytest.mark.parametrize("mesh", [(), ("--set=mesh.spacing=0.015",)], ids=str)
def test_weak_scaling_adds_grains_of_the_same_size(mesh, tmp_path):
    case = "grains", "--set=grains.count=8", "--set=model.epsilon=0.015", *mesh
    bigrid("scaling", "weak", *case, "--ranks", "1,2", "--steps", 2, "--out", tmp_path)
    one, two = (summary(tmp_path / f"ranks-{ranks}") for ranks in (1, 2))
    assert two["last"]["grains"] == pytest.approx(16, abs=1)
    assert two["last"]["volume"] == pytest.approx(one["last"]["volume"], rel=0.05)
    assert two["unknowns"]["fine"] == pytest.approx(2 * one["unknowns"]["fine"], rel=0.1)

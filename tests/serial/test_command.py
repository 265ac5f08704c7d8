import csv
import os
import pty
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, SMALL, bigrid, finish, launch, summary
from PIL import Image

from bigrid_hpc import read_history
from bigrid_hpc.runtime.machine import memory_limit


@pytest.fixture(scope="module")
def circle(tmp_path_factory):
    place = tmp_path_factory.mktemp("circle")
    output, errors = bigrid("run", "circle", "--", "-log_view", ranks=2, cwd=place)
    return place / "results/circle", output, errors


def test_the_circle_benchmark(circle):
    folder, output, errors = circle
    assert read_history(folder)["volume"][-1] == pytest.approx(0.1338201, rel=2e-3)
    assert output.count("Results are in results/circle") == 1
    assert "\x1b" not in output
    assert "Event Stage" in output and ": fine_solve" in output
    assert re.search(r"^GhostExchange +(\S+ +){6}[1-9]", output, re.M)  # the column of messages
    assert errors == ""
    assert summary(folder)["ranks"] == 2
    assert read_history(folder)["active"].max() < 0.5
    assert summary(folder)["work"]["fine_preconditioner_setups"] < summary(folder)["last"]["step"] / 2


def test_the_circle_through_a_supermesh(tmp_path):
    bigrid("run", "circle", "--set", "coarse.cells=[37, 41]", "--out", tmp_path, ranks=2)
    assert read_history(tmp_path)["volume"][-1] == pytest.approx(0.1338201, rel=2e-3)


def test_a_terminal_gets_a_bar(tmp_path):
    reader, terminal = pty.openpty()
    process = launch(
        "run", *SMALL, "--out", tmp_path, stdout=terminal, ranks=2, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    )
    os.close(terminal)
    shown = b""
    while b"Results" not in shown:
        shown += os.read(reader, 4096)
    finish(process)
    os.close(reader)
    assert b"left" in shown and "━".encode() in shown


def test_a_run_outlives_its_log(tmp_path):
    with Path("/dev/full").open("w") as log:
        process = launch("run", *SMALL, "--set=model.epsilon=0.02", "--out", tmp_path, stdout=log, stderr=log)
    assert process.wait(timeout=120) == 0
    assert summary(tmp_path)["status"] == "finished"
    assert "does not resolve" in summary(tmp_path)["warnings"][0]


def test_the_exit_code_outlives_the_log():
    with Path("/dev/full").open("w") as log:
        assert launch("run", "cirlce", stdout=log, stderr=log).wait(timeout=120) == 2


def test_pictures(circle, tmp_path):
    """The red area of each frame must shrink as the volume does."""
    folder = circle[0]
    bigrid("plot", folder, "--out", tmp_path)
    red = []
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == 9
        for frame in (0, 8):
            animation.seek(frame)
            pixels = np.asarray(animation.convert("RGB"), dtype=int)[:, : int(0.8 * animation.width)]
            red.append(np.sum(pixels[..., 0] > pixels[..., 2] + 20))
    assert red[1] / red[0] == pytest.approx(0.1338 / 0.3854, rel=0.1)


def test_pictures_of_a_solid_beside_another_run(circle, tmp_path):
    bigrid("run", "sphere", "--set=mesh.cells=6", "--set=model.epsilon=0.15", "--out", tmp_path / "ball")
    output, _ = bigrid("plot", tmp_path / "ball", circle[0], "--slice", "y=0", "--no-animation")
    assert [Image.open(line).width > 500 for line in output.splitlines()] == [True, True]
    assert "misses the mesh" in bigrid("plot", tmp_path / "ball", "--slice", "x=3", code=2)[1]


@pytest.mark.parametrize(
    ("words", "ranks", "message"),
    [
        (("run", "cirlce"), 3, "Did you mean 'circle'"),
        (("run", "circle", "-fine_ksp_monitor"), 2, "PETSc options go after --"),
        (("run", "circle", "--set=mesh.cells=200000"), 2, "unknowns need about"),
        (("run", *SMALL, "--set=boundary.north=1"), 3, "no such boundary"),
        (("run", *SMALL, "--out=/dev/null/results"), 2, "cannot write /dev/null/results"),
        (("plot", "."), 1, "Give the folder of a run"),
    ],
)
def test_bad_input_gets_one_message(words, ranks, message, tmp_path):
    _, errors = bigrid(*words, ranks=ranks, code=2, cwd=tmp_path)
    assert errors.count("error") == errors.count(message) == 1


def test_a_blow_up_exits_3(tmp_path):
    unstable = ("--set=time.scheme=semi-implicit", "--set=time.step=0.05", "--set=time.end=5")
    _, errors = bigrid("run", *SMALL, *unstable, "--out", tmp_path, "--", "-fine_ksp_typ", "cg", ranks=2, code=3)
    for message in ("stability limit", "not used the option fine_ksp_typ.", "the energy rose", "blew up"):
        assert errors.count(message) == 1


def test_check_solves_nothing(tmp_path):
    output, errors = bigrid("check", "circle", "--set=mesh.cells=32", cwd=tmp_path)
    assert "4,225 unknowns" in output and "289 unknowns, nested" in output and "GB" in output
    assert "does not resolve" in errors
    assert list(tmp_path.iterdir()) == []


def test_check_foresees_the_memory_and_the_disk_of_grains(tmp_path):
    case = "grains", "--set=grains.count=14000", "--set=model.epsilon=0.0004", "--set=time.end=1e-7"
    case += ("--set=output.format=vti",)
    report = bigrid("check", *case)[0]
    gigabytes = float(re.search(r"memory +about (\S+) GB", report)[1])
    megabytes = float(re.search(r"(\S+) MB a checkpoint", report)[1])
    bigrid("run", *case, "--out", tmp_path)
    assert summary(tmp_path)["peak_memory_bytes"]["total"] / 1e9 == pytest.approx(gigabytes, rel=0.25)
    assert max((tmp_path / "checkpoints").iterdir()).stat().st_size / 1e6 == pytest.approx(megabytes, rel=0.25)


def test_seeds_in_a_vast_domain_are_warned_of_but_not_refused():
    """An active cell is about 3 wide and takes 670 bytes, so all of them would need thrice the memory."""
    side = 3 * (3 * memory_limit() / 670) ** 0.5
    output, errors = bigrid("check", "nucleation", f"--set=mesh.size=[{side}, {side}]")
    assert "GB as seeds grow" in output and "about 0% of the cells" in output
    assert "as the seeds grow" in errors and "would refuse" not in errors


def test_pfhub_nucleation(tmp_path):
    bigrid("verify", "pfhub8", "--quick", "--out", tmp_path, ranks=2)
    small, large = (np.genfromtxt(tmp_path / f"radius-{r}.csv", delimiter=",", names=True) for r in ("4.95", "5.05"))
    assert large.dtype.names == ("time", "fraction", "energy")
    assert abs(small["fraction"][-1]) < 1e-6
    assert np.interp([100, 200], large["time"], large["fraction"]) == pytest.approx([0.015383, 0.096233], rel=5e-3)


def test_pfhub_manufactured_solution(tmp_path):
    bigrid("verify", "pfhub7", "--quick", "--out", tmp_path)
    for name, column, order in (("space", "mesh_size", 3), ("time", "time_step", 2)):
        rows = np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
        assert np.polyfit(np.log(rows[column]), np.log(rows["L2_error"]), 1)[0] == pytest.approx(order, abs=0.2)


def test_pfhubs_thin_interface(tmp_path):
    bigrid("verify", "pfhub7c", "--quick", "--out", tmp_path)
    assert 1e-5 < np.genfromtxt(tmp_path / "cost.csv", delimiter=",", names=True)["L2_error"] < 5e-3


@pytest.mark.parametrize(("name", "least", "most"), [("pfhub8b", 1.5, 2.4), ("pfhub8c", 1.8, 5)])
def test_pfhubs_seeds_grow_as_ideal_disks(name, least, most, tmp_path):
    bigrid("verify", name, "--quick", "--out", tmp_path)
    runs = np.genfromtxt(tmp_path / "avrami.csv", delimiter=",", names=True)
    assert (least < runs["exponent"]).all() and (runs["exponent"] < most).all()  # the disks share the fit
    assert runs["exponent"] == pytest.approx(runs["ideal_exponent"], rel=0.04)
    assert runs["fraction_gap"].max() < 0.02


def test_the_laws_of_grain_growth(tmp_path):
    bigrid("verify", "grains", "--quick", "--out", tmp_path)
    with (tmp_path / "grains.csv").open() as stream:
        figures = {row["quantity"]: float(row["value"]) for row in csv.DictReader(stream)}
    assert figures["slope_over_theory"] == pytest.approx(1, abs=0.1)
    assert figures["pinned_growth_in_last_third"] < 1.1 and figures["pinned_growth"] < figures["free_growth"] / 2
    assert figures["pinned_without_six_neighbours"] > 0 and figures["pinned_fastest_rate"] < 0.1


def test_recrystallisation_follows_ideal_disks(tmp_path):
    bigrid("verify", "recrystallisation", "--quick", "--out", tmp_path)
    runs = np.genfromtxt(tmp_path / "recrystallisation.csv", delimiter=",", names=True)
    assert runs["largest_difference"].max() < 0.03 and runs["last_fraction"].min() > 0.8


def test_each_of_the_papers_claims_keeps_its_verdict(tmp_path):
    bigrid("verify", "paper", "--quick", "--out", tmp_path)
    with (tmp_path / "verdicts.csv").open() as stream:
        verdicts = {row["claim"].partition(" (")[0]: row["verdict"] for row in csv.DictReader(stream)}
    assert verdicts == {
        "z is within 10% of u for P1, and 0.5% for P2": "reproduced",
        "z has little of u's low modes, and carries high ones": "reproduced",
        "Picard needs very short steps, and Lemaréchal allows longer ones": "reproduced",
        "Lemaréchal converges at Δt = 1e-2 and 5e-2": "explained",
        "both give one solution at Δt = 1e-4": "reproduced",
        "the energy curves converge as the mesh is refined": "reproduced",
        "global stabilisation slows the dynamics, and high-mode stabilisation does not": "reproduced",
        "the one-grid column": "explained",
        "the bi-grid column for cos 4πx cos 4πy, read as Scheme 4.2": "reproduced",
        "the bi-grid scheme is unstable for cos 8πx cos 7πy": "explained",
        "high-mode stabilisation keeps the dynamics with two degrees too": "reproduced",
        "Scheme 4.2 stays close to `implicit`": "reproduced",
        "it is over 4 times faster on 40² and 20² cells": "explained",
        "Scheme 4.2 has `implicit`'s small error": "reproduced",
        "it is 3 to 4 times faster": "explained",
    }


def test_a_wheel_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "results", "*.egg-info", "build"))
    install = ("install", "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site", source)
    finish(launch(*install, program=(sys.executable, "-m", "pip")))
    shutil.rmtree(source)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = launch("import bigrid_hpc; print(bigrid_hpc.__file__)", program=(sys.executable, "-c"), **options)
    assert finish(where)[0].startswith(str(tmp_path))
    bigrid("run", "annulus", "--set=time.end=0.01", ranks=2, **options)
    assert summary(tmp_path / "results/annulus")["status"] == "finished"
    for case in ("grains3d", "picture"):
        bigrid("run", case, "--set=time.end=1e-6", "--set=output.fields=false", **options)

    (tmp_path / "site/firedrake.py").write_text("raise ModuleNotFoundError('No module named firedrake')")
    assert "run `make install`" in bigrid("run", "annulus", "--overwrite", code=2, **options)[1]

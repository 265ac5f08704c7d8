"""What docs/architecture.md promises: the direction of imports, and that a new model takes one file and its keys."""

import ast
import json
import math
import os
import re
import shutil
import sys
import textwrap

import pytest
from commands import ROOT, finish, launch

from bigrid_hpc import load_case, read_history

PACKAGE = ROOT / "bigrid_hpc"
PAGE = (ROOT / "docs/architecture.md").read_text()
#: The package's front, which gathers the public names and starts the command.
FRONT = ("__init__", "__main__")


def printed_layers():
    """By package, its place in the page's chain of arrows."""
    chain = " ".join(re.findall(r"^    .*→.*", PAGE.partition("\n## ")[0], re.M))
    return {name.strip(): place for place, layer in enumerate(chain.split("→")) for name in layer.split(",")}


def imported_parts(source, folders):
    """The line and the top-level part of each import of ours, wherever it stands. `folders` lead to the file."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = folders[: len(folders) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            targets = [[*base, *module, alias.name] for alias in node.names]
        else:
            continue
        for top, *below in targets:
            if top == PACKAGE.name and below != ["__version__"]:
                yield node.lineno, below[0] if below else "__init__"


def test_every_form_of_import_is_seen():
    source = """
        import numpy, bigrid_hpc.cli.main
        from .. import __version__, tuning
        from . import fields
        if TYPE_CHECKING:
            from ..case.schema import Case
        def late():
            from bigrid_hpc.runs import run
    """
    found = imported_parts(textwrap.dedent(source), ("bigrid_hpc", "model"))
    assert {part for _, part in found} == {"cli", "tuning", "model", "case", "runs"}


def test_the_page_orders_and_describes_every_package():
    parts = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")} - set(FRONT)
    assert set(printed_layers()) == parts
    first_column = " ".join(re.findall(r"^\| (`.*?) \|", PAGE, re.M))
    assert set(re.findall(r"`(\w+)", first_column)) == parts


def test_imports_point_back_along_the_printed_order():
    layers = printed_layers()
    forward = []
    for path in sorted(PACKAGE.rglob("*.py")):
        names = path.relative_to(ROOT).with_suffix("").parts
        own = names[1]
        if own in FRONT:
            continue
        for line, part in imported_parts(path.read_text(), names[:-1]):
            if part != own and layers.get(part, math.inf) >= layers[own]:
                forward.append(f"{path.relative_to(ROOT)}:{line} imports {part}")
    assert forward == []


@pytest.fixture
def extended(tmp_path):
    """A folder with the page's case, and a copy of the package to which the page's model has been added."""
    steps = PAGE.partition("## Adding a model")[2].partition("\n## ")[0]
    model, additions, case = map(textwrap.dedent, re.findall(r"^ +```\w+\n(.*?)^ +```", steps, re.M | re.S))
    model_path, schema_path = (tmp_path / name for name in re.findall(r"`(bigrid_hpc/\S+)`", steps))
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name)
    model_path.write_text(model)
    new_import, new_key = additions.split("\n\n")
    schema = schema_path.read_text().replace("\nfrom ..model.", f"\n{new_import}\nfrom ..model.", 1)
    schema_path.write_text(schema.replace("    model: Model\n", f"    model: Model\n{new_key}", 1))
    (tmp_path / "front.toml").write_text(case)
    return tmp_path


def python(folder, *arguments, **expected):
    """With the copy of the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return finish(launch(*arguments, program=(sys.executable,), cwd=folder, env=environment), **expected)


@pytest.mark.parametrize("element", ["lattice", "quadrilateral"])
def test_the_pages_model_moves_a_front_at_its_exact_speed(extended, element):
    command = ["-m", "bigrid_hpc", "run", "front.toml", "--out", "out"]
    if element != "lattice":
        command += ["--set", "mesh.element=quadrilateral", "--set", "mesh.degree=4", "--set", "mesh.cells=[24, 2]"]
    python(extended, *command)
    history = read_history(extended / "out")
    amplitude = math.sqrt(0.97)
    speed = 0.6 / (math.sqrt(2) * 0.02)
    assert history["mean"][-1] - history["mean"][0] == pytest.approx(2 * amplitude * speed * 0.015, rel=5e-3)
    assert [history["min"][-1], history["max"][-1]] == pytest.approx([0.1 - amplitude, 0.1 + amplitude], abs=2e-3)
    assert history["active"][-1] < 0.9  # cells rest in the new wells

    _, errors = python(extended, *command, "--resume", "--set", "applied_field.strength=0.1921", code=2)
    assert "applied_field.strength was 'h' and is now '0.1921'" in errors


def test_a_model_whose_source_depends_on_u_is_refused_with_the_cure(extended):
    model = extended / "bigrid_hpc/model/applied_field.py"
    model.write_text(model.read_text().replace("density=equation.density - h * U", "source=h * U"))
    _, errors = python(extended, "-m", "bigrid_hpc", "check", "front.toml", code=2)
    assert "[applied_field] makes the source or the mobility depend on u" in errors and "density" in errors


def test_the_pages_model_is_known_to_the_default_grid_and_to_a_resume(extended):
    script = """
        import json, sys
        from pathlib import Path
        from bigrid_hpc import InputError, load_case
        from bigrid_hpc.runs.provenance import check_same_problem, provenance

        case = load_case("front.toml")
        def refusal(changes):
            try:
                stored = json.loads(json.dumps(provenance(case)))
                changed = load_case("front.toml", changes)
                check_same_problem(stored, provenance(changed), Path("out"))
            except InputError as failure:
                return str(failure)
        refusals = [refusal(changes) for changes in json.loads(sys.argv[1])]
        cells = load_case(case, {"applied_field.strength": "0.3", "model.epsilon": 0.005, "time.end": 100}).mesh.cells
        Path("found.json").write_text(json.dumps([refusals, cells, "mpi4py.MPI" in sys.modules]))
    """
    changes = [
        {"time.end": 0.016},
        {"parameters.h": 0.1921},
        {"applied_field.strenght": 1},
        {"applied_field.strength": "z"},
    ]
    python(extended, "-c", textwrap.dedent(script), json.dumps(changes))
    (longer, by_parameter, misspelt, in_3d), cells, has_mpi = json.loads((extended / "found.json").read_text())
    assert longer is None
    assert "parameters.h changed, and with it applied_field.strength" in by_parameter
    assert "Did you mean 'strength'?" in misspelt
    assert "[applied_field] depends on z" in in_3d
    assert not has_mpi

    # In a long run, a driven front needs a finer lattice than one that only straightens.
    plain = {
        "model": {"epsilon": 0.005},
        "mesh": {"size": [1, 0.25]},
        "initial": {"u": "2 * x - 1"},
        "time": {"end": 100},
    }
    written_out = load_case(plain, {"model.potential": "(u^2 - 1)^2 / 4 - 0.3 * u"})
    assert cells == written_out.mesh.cells != load_case(plain).mesh.cells

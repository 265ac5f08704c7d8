import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigrid_hpc import InputError, load_case
from bigrid_hpc.case import schema
from bigrid_hpc.case.catalogue import examples
from bigrid_hpc.case.reading import parse_override
from bigrid_hpc.case.rules import SCHEMES
from bigrid_hpc.case.schema import Case
from bigrid_hpc.case.values import seconds
from bigrid_hpc.schemes import NAMES
from bigrid_hpc.solvers import settings as solver_settings

CLEAN = """# ε is small
[model]
epsilon = 1.0
[mesh]
cells = [8, 8]
[initial]
u = "x^2"
[time]
end = 2.0
scheme = "semi-implicit"
"""
KEYS = [
    f"{section}.{key}"
    for section, field in Case.model_fields.items()
    for key in getattr(field.annotation, "model_fields", ["name"])
]


def load(tmp_path, content):
    (path := tmp_path / "case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_case(path)


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1253"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("semi-implicit", " Semi_Implicit"),
        CLEAN.replace("[mesh]", "[Mesh]").replace("epsilon", "Epsilon"),
        CLEAN.replace(".0", "").replace("[8, 8]", "[8.0, 8]"),
        CLEAN.replace("2.0", '"2 * epsilon^2"'),
    ],
    ids=range(9),
)
def test_other_spellings_give_the_clean_case(variant, tmp_path):
    assert load(tmp_path, variant).model_dump() == load(tmp_path, CLEAN).model_dump()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.epsilom=1", "unknown key 'model.epsilom'. Did you mean 'epsilon'"),
        ("modle.epsilon=1", "Did you mean 'model'"),
        ("mesh.epsilon=1", r"belongs under \[model\]"),
        ("time.stpe=", "Did you mean 'step'"),
        ("model.epsilon=", "model.epsilon is missing"),
        ("model.epsilon=0", "model.epsilon should be positive"),
        ("model.epsilon=1e-200", "model.epsilon should be at least 1e-100, not 1e-200"),
        ("model.mobility=1e-200", "from 1e-100 to 1e100"),
        ("output.probes.u(left)=[0, 0]", "may have only letters, digits, spaces"),
        ("model.epsilon=1e15", "lost in rounding beside model.epsilon"),
        ("mesh.origin=[0, -1e20]", "lost in rounding beside mesh.origin"),
        ("mesh.spacing=1e-40", "cells of width 1e-40 are too many"),
        ("model.wells=[0, 1e200]", "between -1e100 and 1e100"),
        ("model.epsilon=nan", "finite number"),
        ("model.epsilon=true", "expected a number"),
        ("model.epsilon=x", "must be a constant"),
        ("model=3", "must be a section"),
        ("model.potential=u+grad_u_squared", "model.potential: the formula depends on grad_u_squared"),
        ("mesh.cells=[8.5,8]", "whole number"),
        ("mesh.cells=[8,8,8]", "needs 2 entries in cells"),
        ("mesh.degree=9", "at most 6"),
        ("mesh.radii=[1,2]", "Remove radii"),
        ("mesh.file=absent.msh", "absent.msh does not exist"),
        ("mesh.periodic=z", "no z direction"),
        ("coarse.degree=3", "exceeds mesh.degree"),
        ("initial.u=z", "two-dimensional"),
        ("initial.u=", "initial field is missing"),
        ("parameters.pi=3", "reserved"),
        ("parameters.r0=r0", "in a circle"),
        ("time.scheme=implict", "Did you mean 'implicit'"),
        ("time.step=1e-20", "over 1e10 steps"),
        ("output.checkpoint_every=soon", "not a positive wall time"),
        ("output.integrals.energy=u", "cannot name a new history column"),
        ("output.probes.p=[1]", "needs 2 coordinates"),
        ("version=2", "Upgrade"),
        ("mesh.size=[2]", r"runs on a strip.*cells = \[128, 1\]"),
        ("mesh.quadrature=lobatto", "needs a rectangle or box with element"),
        ("model.wells=[1,1]", "two different values"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        load_case("circle", dict([parse_override(change)]))


def test_broken_toml_shows_its_line(tmp_path):
    with pytest.raises(InputError, match="The line is: 'u = x.2'"):
        load(tmp_path, CLEAN.replace('"x^2"', "x^2"))


@settings(max_examples=500)
@given(
    st.sampled_from(KEYS),
    st.recursive(
        st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
        max_leaves=4,
    ),
)
def test_any_value_is_accepted_or_refused_in_one_line(key, value):
    try:
        case = load_case("circle", {key: value})
    except InputError as refusal:
        assert "\n" not in str(refusal)
    else:
        assert load_case(case).model_dump() == case.model_dump()


def as_numpy(value, whole, real):
    if isinstance(value, dict):
        return {np.str_(key): as_numpy(entry, whole, real) for key, entry in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return tuple(as_numpy(entry, whole, real) for entry in value)
    array = np.array(value)
    return array.astype({"i": whole, "f": real}.get(array.dtype.kind, array.dtype))[()]


@pytest.mark.parametrize(("whole", "real"), [(np.int64, np.float64), (np.uint16, np.float32)])
@pytest.mark.parametrize("name", ["circle", "abnormal", "nucleation", "pfhub7"])
def test_numpy_serves_for_every_key(name, whole, real):
    further = {"petsc": {"fine_ksp_max_it": 40, "log_view": True}, "parameters.spare": 0.3}
    if name == "nucleation":
        further |= {"nucleation.seeds": [{"at": [3, 4], "time": 0.1}], "output.probes.here": [0.2, 0.3]}
    expected = load_case(name, further)
    written = as_numpy(expected.model_dump(exclude_none=True), whole, real)
    for case in (load_case(written), load_case(name, written), load_case(name, as_numpy(further, whole, real))):
        assert case.model_dump_json() == expected.model_dump_json()


def test_paths_are_relative_to_the_case(tmp_path):
    (tmp_path / "plate.msh").touch()
    assert load(tmp_path, CLEAN.replace("cells = [8, 8]", 'file = "plate.msh"')).mesh.file == str(
        tmp_path / "plate.msh"
    )


@pytest.mark.parametrize("name", ["circle", "annulus"])
def test_a_mesh_file_replaces_a_shape(name, tmp_path):
    (path := tmp_path / "plate.msh").touch()
    mesh = load_case(name, {"mesh.file": path, "coarse.ratio": 1}).mesh
    assert (mesh.file, mesh.shape, mesh.cells, mesh.radii) == (str(path), None, None, None)


def test_wall_times():
    texts = ("90s", "15min", "1.5 hours", "30", "2:30", "23:50:00", "1-12", "2-00:00:01")
    assert [seconds(text) for text in texts] == [90, 900, 5400, 1800, 150, 85800, 129600, 172801]


def test_reading_cases_and_help_leave_firedrake_alone():
    script = f"""
import sys, bigrid_hpc
from bigrid_hpc.cli.main import main
ends = [bigrid_hpc.load_case(name).time.end for name in {list(examples())}]
assert main(["examples"]) == main(["examples", "circle"]) == 0 and main(["run", "circle", "--set", "time.end=0"]) == 2
try:
    main(["run", "--help"])
except SystemExit:
    print(len(ends), "firedrake" in sys.modules)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == f"{len(examples())} False"


def test_only_a_case_that_names_no_discretisation_gets_ours():
    def discretisation(changes):
        mesh = load_case(load_case("medium"), changes).mesh
        return mesh.element, mesh.degree, mesh.quadrature, mesh.cells[0]

    assert discretisation({}) == ("lattice", 4, "lobatto", 19)
    assert discretisation({"mesh.element": "lattice", "model.epsilon": 0.01}) == ("lattice", 4, "lobatto", 28)
    assert discretisation({"time.scheme": "bigrid"}) == ("quadrilateral", 4, "lobatto", 27)
    assert discretisation({"boundary.left": 1, "model.epsilon": 0.03}) == ("quadrilateral", 4, "lobatto", 14)
    assert discretisation({"mesh.cells": 50}) == ("triangle", 2, "gauss", 50)
    assert discretisation({"mesh.element": "quadrilateral"}) == ("quadrilateral", 2, "gauss", 67)
    for changes in ({"mesh.degree": 2}, {"coarse.ratio": 2}, {"time.scheme": "bigrid-linearized"}):
        assert discretisation(changes) == ("triangle", 2, "gauss", 67)


def test_the_case_and_the_numerics_know_the_same_names():
    assert set(SCHEMES) == {*NAMES, "chebyshev"}
    assert schema.ACCELERATORS == solver_settings.ACCELERATORS

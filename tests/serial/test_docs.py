import os
import re
import sys
from pathlib import Path

import pytest
from commands import ROOT, finish, launch

import bigrid_hpc
from bigrid_hpc.case.schema import HISTORY_COLUMNS, Case
from bigrid_hpc.formulas.functions import DEFINITIONS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A page's scripts share one job, since Firedrake is slow to import. Each has its own names.
EACH_SCRIPT = """
import runpy, sys
paths, sys.argv = sys.argv[1:], sys.argv[:1]
for path in paths:
    runpy.run_path(path, run_name="__main__")
"""


def examples(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    """In one folder, as a reader would: commands in order, then scripts. A case's first line names its file."""
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}}
    for language, text in examples(page):
        if language == "toml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "sh":
            finish(launch(text, program=("bash", "-ec"), **options))
    if scripts := [text for language, text in examples(page) if language == "python"]:
        paths = [tmp_path / f"example_{number}.py" for number in range(len(scripts))]
        for path, text in zip(paths, scripts, strict=True):
            path.write_text(text)
        finish(launch(EACH_SCRIPT, *paths, ranks=2, program=(sys.executable, "-m", "mpi4py", "-c"), **options))


def test_every_case_key_is_in_its_table():
    page = (ROOT / "docs/case-file.md").read_text()
    for section, field in Case.model_fields.items():
        if keys := getattr(field.annotation, "model_fields", None):
            text = page.partition(f"### [{section}]\n")[2].partition("\n#")[0]
            assert set(re.findall(r"^\| `(\w+)`", text, re.M)) == set(keys), section
    assert [name for name in (*DEFINITIONS, *HISTORY_COLUMNS) if f"`{name}" not in page] == []


def test_every_public_name_is_described():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in bigrid_hpc.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]

"""The Python in the manual, as it stands there."""

import re
import shutil

import pytest

import jaxmotion
from tests.helpers import ROOT, python_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.ipynb"


PRINTED = {
    "docs/trackers.md": "(1, 6, 30) (1, 6, 30, 3)",
    "README.md": "(1, 6, 30, 2)",
    "docs/python.md": "(2, 6, 30, 2)",
    "docs/streams.md": "'b') (2, 6, 30, 2)",
}


@pytest.mark.parametrize(("page", "printed"), PRINTED.items())
def test_the_example_runs(argoverse_run, raw, tmp_path, monkeypatch, capsys, page, printed):
    shutil.move(argoverse_run, tmp_path / "runs" / "mine")
    shutil.move(raw, tmp_path / "home" / "argoverse1")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    code = python_of(page)[-1]
    exec(code, {})
    assert printed in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings], anchor


@pytest.mark.slow
def test_the_tutorial_runs_and_learns(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(TUTORIAL, 4)
    for cell in notebook.cells:
        cell.source = (
            cell.source.replace("(1000,", "(160,").replace("(100,", "(24,").replace('epochs": 12', 'epochs": 6')
        )
    learns = "assert figures['min_fde_6'] < 0.7 * figures['constant_velocity']['min_fde_1'], figures"
    notebook.cells.append(nbformat.v4.new_code_cell(learns))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert "convoy" in (tmp_path / "runs" / "tutorial" / "report.html").read_text()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: jaxmotion\.(\w+)$", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted(jaxmotion.__all__)

"""The examples in the manual run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
import xarray as xr

import jaxmal as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=[page.stem for page in chosen])


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    made = runpy.run_path("example.py")
    for result in made.values():
        if isinstance(result, xr.Dataset) and "kind" in result.attrs:
            assert not result.attrs.get("failed")
            assert jm.plot(result)._repr_png_().startswith(b"\x89PNG")


@pages_with("toml")
def test_scenario_examples(page):
    for text in blocks(page, "toml"):
        assert isinstance(jm.from_toml(text), jm.Model)


def test_links():
    for page in [*PAGES, *ROOT.glob("*/README.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_tutorial_runs_and_shows_its_figures(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "experiments" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6
    assert any("<table>" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert any("303000/303000" in output.get("text", "") for output in outputs)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(jm.__all__) - listed == {"__version__"}

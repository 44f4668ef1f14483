"""The examples in the manual run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import xarray as xr

import jaxmal as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}(?: \S+)?\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def pages_with(*languages):
    chosen = [page for page in PAGES if any(blocks(page, each) for each in languages)]
    return pytest.mark.parametrize("page", chosen, ids=[page.stem for page in chosen])


def write_shown_files(page):
    """A block such as ```csv cases.csv is a file that the page's examples read."""
    for name, text in re.findall(r"```\w+ (\S+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        Path(name).write_text(text, "utf-8")


def commands(page):
    """The arguments of each jaxmal command, the file that its output is sent to, and whether it warns."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        command, _, file = line.partition(" > ")
        program, *arguments = shlex.split(command, comments=True) or [""]
        assert program in ("", "jaxmal", "pip"), (
            f"{page.name} has a command that is not run: {line}"
        )
        if program == "jaxmal":
            yield arguments, file.split()[:1], "# warns" in line


@pytest.mark.slow
@pages_with("sh", "python")
def test_examples(page, cli):
    write_shown_files(page)
    printed = []
    # test_readme.py runs the README's commands.
    for arguments, file, warns in commands(page) if page.stem != "README" else ():
        status, said, errors = cli("", *arguments)
        assert (status, "Warning" in errors) == (0, warns), (arguments, errors)
        printed.append(said)
        for name in file:
            Path(name).write_text(said, "utf-8")
    for shown in blocks(page, "output"):
        assert shown in "".join(printed)
    Path("example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    for result in runpy.run_path("example.py").values():
        if isinstance(result, xr.Dataset) and "kind" in result.attrs:
            assert not result.attrs.get("failed")
            assert jm.plot(result)._repr_png_().startswith(b"\x89PNG")


def test_no_example_is_of_a_kind_that_is_not_run():
    for page in PAGES:
        kinds = set(re.findall(r"```(\w+)", page.read_text("utf-8")))
        # The bash blocks launch clusters, and their page says what was not run.
        assert kinds <= {"sh", "python", "toml", "csv", "output", "bash"}, page.name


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
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 7
    assert any("<table>" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert any("303000/303000" in output.get("text", "") for output in outputs)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(jm.__all__) - listed == {"__version__"}

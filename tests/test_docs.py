"""The manual's examples and the notebooks run as printed."""

import doctest
import inspect
import re
import shlex
import shutil

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main
from tests import abilities, idea, manual, refresh
from tests.helpers import ROOT

PAGES = {path.name: path.read_text("utf-8") for path in manual.PAGES}


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "pycon")])
def test_python_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = manual.without_blank_lines(blocks(page, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, page, page, 0)
    with manual.printed_warnings():
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(examples)
    plt.close("all")
    assert outcome.attempted > 0 == outcome.failed


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_commands_run(page, tmp_path, monkeypatch):
    for folder in ("docs", "orderstat/datasets"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for line in filter(None, blocks(page, "console").replace("\\\n", "").splitlines()):
        result = CliRunner().invoke(main, shlex.split(line.removeprefix("$ orderstat ")), catch_exceptions=False)
        assert (result.exit_code, "Warning" in result.stderr) == (0, False), line


def test_the_printed_plan_is_the_one_that_runs():
    assert blocks("plans.md", "toml") == (ROOT / "docs" / "plan.toml").read_text("utf-8")


@pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_results_and_run_without_warnings(path):
    stored = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in stored)
    assert any("image/png" in output.get("data", {}) for cell in stored for output in cell.outputs)
    notebook = refresh.executed(path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


@pytest.mark.parametrize("name", [name for name in ost.__all__ if inspect.isfunction(getattr(ost, name))])
def test_help_says_what_a_function_returns_and_has_an_example(name):
    text = inspect.getdoc(getattr(ost, name))
    assert "Returns\n-------" in text
    assert ">>> " in text


def test_the_idea_is_drawn_with_the_weights_that_its_page_states():
    shares = np.bincount(idea.projected(np.random.default_rng(0).normal(size=(60_000, 2)))[1]) / 60_000
    assert shares == pytest.approx([1 / 3, 1 / 2, 1 / 6], abs=0.01)
    assert len(idea.figure().axes) == 3
    plt.close("all")


def test_the_citation_has_the_version():
    assert f"version: {ost.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_table_of_what_each_model_can_do_is_that_of_the_declarations():
    assert abilities.table() in PAGES["limits.md"]

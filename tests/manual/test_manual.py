"""The notebooks, and the examples in the README and docs/, run as written."""

import re
import shlex

import nbclient
import nbformat
import pytest
from helpers import ROOT, TINY, TINY_FLAGS, long

import jmf_jax as jmf
from jmf_jax.apps.cli.main import build_parser, main
from jmf_jax.learn.config import ADVANCED, COMMON

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCORES = "MSE|GOSPA|likelihood"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.fixture
def tiny_budget(tmp_path, monkeypatch, request):
    def small_fit(name, model, data, fit=jmf.fit, **named):
        if name == "auto" and "README" not in request.node.name:  # It compiles three filters.
            name = "fitted-imm"
        budget = {"mle": {}, "jpda": {"epochs": 1, "batches": 2}}.get(name, TINY)
        return fit(name, model, data[:16], **named | budget)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jmf, "fit", small_fit)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebooks_code_runs(path, tiny_budget, monkeypatch, capsys):
    monkeypatch.setenv("JMF_SMALL", "1")
    names = {"display": print}
    for cell in nbformat.read(path, as_version=4).cells:
        exec(cell.source if cell.cell_type == "code" else "", names)
    printed = capsys.readouterr().out
    assert re.search(SCORES, printed) and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("path", long(*NOTEBOOKS), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_in_jupyter(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JMF_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    assert re.search(SCORES, printed) and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize(
    "page",
    [long(p)[0] if p.stem in ("data", "parts") else p for p in PAGES],
    ids=lambda page: page.stem,
)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page, tmp_path, tiny_budget):
    """Python and `console` blocks run, on a tiny budget. A block with a file name is saved."""
    text, names = page.read_text(), {}
    for language, file, code in re.findall(r"```(\w+) ?(\S*)\n(.*?)```", text, re.DOTALL):
        commands = [
            shlex.split(line, comments=True)
            for line in code.splitlines()
            if re.match(r"(\$ )?jmf ", line)
        ]
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "console":
            for _, _, *arguments in commands:
                assert main(arguments + TINY_FLAGS * (arguments[0] == "train")) == 0
        else:
            for _, *arguments in commands:
                build_parser().parse_args(arguments)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text()
    names = [*jmf.__all__, *COMMON, *ADVANCED]
    assert not [name for name in names if f"`{name}" not in page]

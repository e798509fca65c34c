"""The manual's examples run, and its links and names exist."""

import csv
import importlib
import re
import runpy
import shlex

import pytest
from support import ROOT, run_python

import risbf_torch as rb
from risbf_torch import baselines, io, subproblems, training
from risbf_torch.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks run in order, then the `risbf` lines of `sh` blocks. A `text` block is not run."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("risbf "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


@every_page
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"""(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)""", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    public = [
        name
        for module in (rb, rb.surfaces, rb.board, rb.sweeps, baselines, io, subproblems, training)
        for name in module.__all__
    ]
    assert [name for name in public if not re.search(rf"\b{name}\b", reference)] == []


def test_the_functions_that_the_equations_map_to_exist():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("algorithms.md", "contributing.md"))
    named = re.findall(r"`((?:steps|loops)[\w.]*)\.(\w+)`", text)
    assert len(named) > 25
    assert [x for module, x in named if not hasattr(importlib.import_module(f"risbf_torch.engine.{module}"), x)] == []


def test_the_network_learns_through_the_solver_and_logs_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples/noisy_estimates.py")["main"](25)
    untrained, trained = map(float, re.findall(r"(-?[\d.]+) dB from", capsys.readouterr().out))
    assert trained > untrained + 0.5
    assert any((tmp_path / "runs/noisy-estimates").rglob("events.*"))


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_the_policy_learns_beside_the_table_and_logs_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples/policy.py")["main"](12, 64)
    gaps = {name: float(gap) for name, gap in re.findall(r"(?m)^([a-z ]+): ([\d.]+) ±", capsys.readouterr().out)}
    assert max(gaps["policy"], gaps["table"]) < gaps["plain start"] - 0.1
    assert {path.name for path in (tmp_path / "runs/policy").iterdir()} == {*gaps, "training"}


@pytest.mark.slow
def test_the_command_behind_the_readmes_table_runs(tmp_path):
    run_python(None, ROOT / "benchmarks/compare.py", "--elements", 4, "--count", 8, "--output", tmp_path)
    rows = list(csv.DictReader((tmp_path / "compare.csv").read_text().splitlines()))
    assert {"joint", "learned", "learned-paper", "paper", "slsqp"} <= {row["method"] for row in rows}
    assert {row["failed"] for row in rows} == {"0"}

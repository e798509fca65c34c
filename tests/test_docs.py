"""The manual's examples run, and its links and names exist."""

import csv
import importlib
import re
import runpy
import shlex

import pytest
from ruamel.yaml import YAML
from support import ROOT, run_python

import risbf_torch as rb
from risbf_torch import distributed
from risbf_torch.cli import main, make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

PUBLIC_MODULES = [
    rb,
    rb.surfaces,
    rb.utilities,
    rb.subproblems,
    rb.baselines,
    rb.io,
    rb.training,
    rb.board,
    rb.sweeps,
    distributed,
]
SHORT_TRAINING = ["--trainer.max_epochs=1", "--data.batches_per_epoch=2", "--data.validation_batches=1"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    """The arguments of each `risbf` line."""
    lines = (line.strip() for line in text.replace("\\\n", "").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("risbf ")]


def assert_parses(arguments):
    options, rest = make_parser().parse_known_args(arguments)
    assert not [flag for flag in rest if options.command != "train" or not flag.startswith(("--model.", "--trainer."))]


@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    """Python and `sh` blocks run in order, on the `yaml` blocks saved under their first line."""
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "yaml"):
        name = block.partition("\n")[0].removeprefix("# ")
        assert name in "".join(blocks(page, "sh"))
        (tmp_path / name).write_text(block, encoding="utf-8")
    names = {}
    for language, block in blocks(page, "(python|sh)"):
        if language == "python":
            exec(block, names)
            continue
        assert len(commands(block)) == len(block.replace("\\\n", "").splitlines())
        for arguments in commands(block):
            assert main(arguments + SHORT_TRAINING * (arguments[0] == "train")) == 0, arguments


@every_page
def test_blocks_that_cannot_run_here_have_real_flags(page):
    """A `text` block needs a GPU, an install or a long time."""
    opened = re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.M)[::2]
    assert {language for language in opened if not language.startswith("{")} <= {"python", "sh", "yaml", "text", "math"}
    for arguments in commands("".join(blocks(page, "text"))):
        assert_parses(arguments)


@pytest.mark.parametrize("command", ["solve", "inspect", "train", "reproduce", "check"])
def test_help_explains_every_flag_and_its_examples_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert text.isascii()  # so that any console can show it
    assert commands(text)
    for arguments in commands(text):
        assert_parses(arguments)
    parser = make_parser()._subparsers._group_actions[0].choices[command]
    assert [action.dest for action in parser._actions if not action.help] == []


def test_the_bare_command_shows_its_help(capsys):
    assert main([]) == 2
    assert "Start with `risbf solve`" in capsys.readouterr().err


@every_page
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"""(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)""", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("module", PUBLIC_MODULES, ids=lambda module: module.__name__)
def test_the_reference_names_everything_public_and_the_site_has_its_docstring(module):
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    site = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.rst"))
    assert [name for name in module.__all__ if f"`{name}`" not in reference] == []
    if f"automodule:: {module.__name__}\n   :members:" not in site:
        assert [name for name in module.__all__ if not re.search(rf"auto\w+:: [\w.]*\b{name}\b", site)] == []


def column_table(heading):
    """The cells of each row of a table of the schedule's columns, by the column's name."""
    section = (ROOT / "docs/api.md").read_text(encoding="utf-8").split(f"### {heading}\n")[1].split("\n#")[0]
    return {name: cells.split(" | ") for name, cells in re.findall(r"^\| `(\w+)` \| (.*) \|$", section, re.M)}


@pytest.mark.parametrize("solver", [rb.AMBF, rb.APSA])
def test_the_reference_lists_the_columns_of_the_papers_step(solver):
    for heading, layers in {
        "The paper's step": solver.paper(),
        "The paper's step, relative": solver.pretrained("paper"),
    }.items():
        listed = [name for name, (owners, *_) in column_table(heading).items() if solver.__name__ in owners]
        assert listed == list(layers.schedule.names)


def test_the_reference_lists_the_columns_of_the_accelerated_step_with_their_first_values():
    listed = {name: float(cells[-1]) for name, cells in column_table("The accelerated step").items()}
    assert listed == {name: values[0] for name, values in rb.APSA.unrolled().schedule.columns().items()}


def test_the_citation_is_of_this_version():
    assert YAML(typ="safe").load(ROOT / "CITATION.cff")["version"] == rb.__version__


def test_the_functions_that_the_equations_map_to_exist():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("algorithms.md", "contributing.md"))
    named = re.findall(r"`((?:steps|loops)[\w.]*)\.(\w+)`", text)
    assert len(named) > 25
    assert [x for module, x in named if not hasattr(importlib.import_module(f"risbf_torch.engine.{module}"), x)] == []


@pytest.mark.parametrize("practical", [False, True])
def test_the_network_learns_through_the_solver_and_logs_it(practical, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples/noisy_estimates.py")["main"](25, practical)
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


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_the_tracking_example_orders_cold_warm_and_trained(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples/tracking.py")["main"](6, (2,), 8)
    cold, warm, trained, shipped_cold, shipped_warm = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert cold > warm > trained
    assert shipped_cold > shipped_warm
    assert (tmp_path / "tracking.png").exists()


@pytest.mark.slow
def test_the_command_behind_the_readmes_table_runs(tmp_path):
    run_python(None, ROOT / "benchmarks/compare.py", "--elements", 4, "--count", 8, "--output", tmp_path)
    rows = list(csv.DictReader((tmp_path / "compare.csv").read_text().splitlines()))
    assert {"joint", "learned", "learned-paper", "paper", "slsqp"} <= {row["method"] for row in rows}
    assert {row["failed"] for row in rows} == {"0"}


@pytest.mark.parametrize("script", sorted(ROOT.glob("benchmarks/*.py")), ids=lambda path: path.name)
def test_each_benchmark_finds_what_it_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    assert runpy.run_path(script)["__doc__"]

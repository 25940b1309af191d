"""The manual's examples run, and its links lead somewhere.

Blocks marked `python` or `yaml` run as they are. In `sh` blocks, the lines that call
`picard-diffusion` run. Examples that need a download or a launcher are marked `text`.
"""

import re
import shlex

import pytest
import torch
from click.testing import CliRunner
from helpers import ROOT

from picard_diffusion.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, True)[1:] for line in lines if line.startswith("picard-diffusion ")]


def pages_with(examples):
    chosen = [page for page in PAGES if examples(page)]
    assert chosen
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pages_with(lambda page: blocks(page, "python"))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_python_examples(page, capsys):
    torch.manual_seed(0)
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {})
    assert capsys.readouterr().out  # Each page prints a report.


@pages_with(commands)
def test_commands(page, tmp_path):
    runs = commands(page)
    for number, settings in enumerate(blocks(page, "yaml")):
        (tmp_path / f"{number}.yaml").write_text(settings)
        runs.append(["generate", "--config", f"{number}.yaml"])
    for arguments in runs:
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, (arguments, result.stderr)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

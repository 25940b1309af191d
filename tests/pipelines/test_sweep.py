"""The sweep tells its outcomes apart, and the published page still holds."""

import re

import pytest
import support_sweep
import zoo
from helpers import ROOT, slow
from support_sweep import FAILS, IN_TURN, PASSES, REFUSED, UNBUILT, Verdict, judge

from picard_diffusion.engine.drafts import Drafts
from picard_diffusion.solver.acceptance import Acceptance

QUICK = "KandinskyPriorPipeline"


def published(name):
    """The outcome in the name's row of docs/sweep.md."""
    lines = (ROOT / "docs/sweep.md").read_text().splitlines()
    row = next(line for line in lines if line.startswith("|") and f"`{name}`" in line)
    return PASSES if re.match(r"\| \d", row) else row.split(" | ")[1]


def test_a_wrong_answer_fails(monkeypatch):
    assert judge(QUICK).outcome == PASSES
    monkeypatch.setattr(Acceptance, "accepts", lambda *_: True)
    assert judge(QUICK).outcome == FAILS


def test_a_run_that_saves_nothing_fails(monkeypatch):
    monkeypatch.setattr(Drafts, "accept", lambda *_: None)
    assert judge(QUICK).detail == "saves nothing: 24 rounds for 24 steps"


@pytest.mark.parametrize(
    ("name", "outcome"),
    [("StableDiffusionSAGPipeline", IN_TURN), slow("LEditsPPPipelineStableDiffusion", REFUSED)],
)
def test_a_sequential_run_and_a_refusal_are_told_apart_as_the_page_says(name, outcome):
    assert judge(name).outcome == published(name) == outcome


@pytest.mark.slow
def test_modular_pipelines_have_a_section_of_their_own():
    verdicts = [Verdict("WanBlocks", PASSES, "9"), Verdict("EchoBlocks", IN_TURN, "a cause")]
    page = support_sweep.page(verdicts)
    section = page.partition("## Modular pipelines")[2].partition("## Schedulers")[0]
    assert "| modular pipelines | 2 | 1 | 0 | 1 | 0 | 0 |" in page
    assert "| 9 | `WanBlocks` |" in section
    assert "| `EchoBlocks` | sequential | a cause |" in section


def test_an_unknown_name_is_refused_at_once(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["support_sweep.py", "WanPipline"])
    with pytest.raises(SystemExit):
        support_sweep.main()
    assert "no recipe for WanPipline" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in zoo.NAMES if name not in zoo.REQUIRED])
def test_the_published_outcome(name):
    if published(name) == UNBUILT:
        pytest.skip("was not built for the page")
    assert judge(name).outcome in (published(name), PASSES)

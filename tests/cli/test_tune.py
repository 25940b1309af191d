"""`picard-diffusion tune`."""

import json
import math
from pathlib import Path

import pytest
from terminal import refusal, run

from picard_diffusion.engine.window.costs import Costs
from picard_diffusion.engine.window.tuning import AutomaticWindow


def test_tune_shows_what_auto_will_choose():
    table = run("--steps 10 --device cpu", "tune").stdout
    window = json.loads(run("'a bag' --steps 10 --device cpu --json").stdout)["window"]
    assert table.splitlines()[1].split()[2:] == ["10", "1.00x"]
    assert f"auto chooses {'sequential' if window == 1 else f'window {window}'}:" in table
    assert run("--steps 10 --device cpu", "tune").stdout == table
    assert run("--steps 10 --device cpu --fresh", "tune").stdout != table


@pytest.mark.parametrize(("fidelity", "verdict"), [("same", "sequential:"), ("close", "window 1:")])
def test_window_1_is_called_sequential_only_when_it_is(fidelity, verdict, monkeypatch):
    monkeypatch.setattr(AutomaticWindow, "survey", lambda *_: True)
    monkeypatch.setattr(Costs, "best_window", lambda *_: 1)
    assert f"chooses {verdict}" in run(f"--steps 4 --fidelity {fidelity}", "tune").stdout


def test_tune_expects_fewer_rounds_than_steps_of_close_at_window_1():
    row = run("--steps 16 --device cpu --fidelity close", "tune").stdout.splitlines()[1].split()
    assert row[0] == "1"
    assert int(row[2]) < 16


def test_tune_writes_a_tolerance_that_generate_meets():
    Path("prompts.txt").write_text("a red bag\na blue dress\n")
    flags = "--psnr 45 --prompts prompts.txt --steps 8 --window 4 --device cpu -o tuned.yaml"
    *_, last_row, verdict, _ = run(flags, "tune").stdout.splitlines()
    tolerance, worst, _ = last_row.split()
    assert f"window 4, tolerance {tolerance} " in verdict
    lines = run("--config tuned.yaml --prompts prompts.txt --seed 0 --compare --json").stdout
    outcomes = [json.loads(line) for line in lines.splitlines()]
    assert min(one["psnr"] or math.inf for one in outcomes) == pytest.approx(float(worst), abs=0.06)
    assert float(worst) >= 45
    assert "--overwrite" in refusal(flags, "tune")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--psnr 40", "--prompts FILE"),
        ("--psnr high", "such as 40"),
        ("--prompts prompts.txt", "--psnr"),
        ("--psnr 40 --prompts prompts.txt -o out.png", ".yaml"),
    ],
)
def test_tune_names_what_is_missing(flags, message):
    Path("prompts.txt").write_text("a bag")
    assert message in refusal(flags, "tune")

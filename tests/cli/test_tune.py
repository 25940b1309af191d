"""`picard-diffusion tune`."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import draw, psnr
from terminal import refusal, run

from picard_diffusion import parallelize
from picard_diffusion.engine.window.costs import Costs
from picard_diffusion.engine.window.tuning import AutomaticWindow

DECODING = 3


def answer(flags):
    return json.loads(run(f"'a bag' --device cpu --json {flags}", "tune").stdout)


@pytest.fixture
def clock(monkeypatch):
    """On it, the network takes a second a row, or a second a call, and the decoder takes three."""
    clock = SimpleNamespace(now=0.0, is_by_row=True)

    def tick(module, arguments):
        if type(module).__name__ == "UNet2DConditionModel":
            clock.now += len(arguments[0]) if clock.is_by_row else 1
        clock.now += DECODING * (type(module).__name__ == "Decoder")

    monkeypatch.setattr("time.perf_counter", lambda: clock.now)
    with torch.nn.modules.module.register_module_forward_pre_hook(tick):
        yield clock


@pytest.fixture
def timed(monkeypatch):
    """Fixed timings of single rounds, from which auto chooses window 1."""

    def survey(automatic, *_):
        automatic.costs.seconds.update({1: 1.0, 2: 2.0, 4: 2.0})
        return True

    monkeypatch.setattr(AutomaticWindow, "survey", survey)
    monkeypatch.setattr(Costs, "best_window", lambda *_: 1)


def test_the_forecast_has_the_rounds_and_the_likeness_of_real_devices(stock, clock):
    rows = answer("--steps 12 --guidance 3 --gpus 4,1,2 --fidelity same")["forecast"]
    call = {"prompt": "a bag", "steps": 12, "guidance_scale": 3}
    real = draw(parallelize(stock, devices=["cpu"] * 4, window=2), **call)
    one, two, four = rows
    alone = 2 * 12 + DECODING
    exact = {"fidelity": "same", "rounds": 12, "psnr": None}
    assert one == exact | {"gpus": 1, "seconds": alone, "speedup": 1}
    assert (two["rounds"], two["seconds"]) == (12, 12 + DECODING)  # Each has half of the pair.
    assert four["rounds"] == real.report.rounds < 12
    assert four["seconds"] == pytest.approx(real.report.rounds + DECODING)
    assert four["speedup"] == round(alone / four["seconds"], 2)
    assert four["psnr"] > 50 < psnr(real.images, draw(stock, **call).images)


def test_the_forecast_gives_both_fidelities_and_calls_itself_a_projection(clock):
    lines = run("--steps 20 --guidance 1 --gpus 1 --device cpu", "tune").stdout.splitlines()
    _, same, close, meaning = map(str.split, lines)
    assert same == ["1", "same", "1", "20", "equal", "23.00", "1.00x", "23.00"]
    assert close[:3] == ["1", "close", "1"]
    assert float(close[5]) == int(close[3]) + DECODING < 23
    assert "projection" in meaning


def test_tune_advises_the_row_that_it_measured_to_be_quickest(stock, clock, timed):
    clock.is_by_row = False
    rounds = draw(parallelize(stock, window=4), "a bag", steps=12).report.rounds
    lines = run("'a bag' --steps 12 --device cpu", "tune").stdout.splitlines()
    seconds, speedup = rounds + DECODING, (12 + DECODING) / (rounds + DECODING)
    assert lines[1].split() == ["1", "12", "equal", "15.00", "1.00x"]
    window, measured, _, *times = lines[2].split()  # Window 2 costs as much a step as window 1.
    assert [window, measured, *times] == ["4", f"{rounds}", f"{seconds:.2f}", f"{speedup:.2f}x"]
    assert lines[4] == f"Window 4 was quicker, at {speedup:.2f}x. Pass --window 4."


def test_tune_shows_what_auto_will_choose(clock):
    def stored_seconds(flags=""):
        chosen = answer(f"--steps 4 {flags}")
        return chosen["auto"], json.loads(Path(chosen["stored"]).read_text())["seconds"]

    window, seconds = stored_seconds()
    assert json.loads(run("'a bag' --steps 4 --device cpu --json").stdout)["window"] == window
    clock.is_by_row = False
    assert stored_seconds()[1] == seconds
    assert stored_seconds("--fresh")[1] != seconds


@pytest.mark.parametrize(("fidelity", "verdict"), [("same", "sequential:"), ("close", "window 1:")])
def test_window_1_is_called_sequential_only_when_it_is(fidelity, verdict, timed, clock):
    assert f"chooses {verdict}" in run(f"--steps 3 --fidelity {fidelity}", "tune").stdout


def test_tune_says_when_it_could_not_store(timed, clock, monkeypatch):
    assert Path(answer("--steps 2")["stored"]).is_file()
    Path("file").touch()
    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", "file/cache")
    assert "could not be stored" in run("--steps 2", "tune").stdout.splitlines()[-1]


def test_tune_writes_a_tolerance_that_generate_meets():
    Path("prompts.txt").write_text("a red bag\na blue dress\n")
    flags = "--psnr 45 --prompts prompts.txt --steps 12 --window 4 --device cpu -o tuned.yaml"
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
        ("-o tuned.yaml", "--psnr"),
        ("--gpus 0,1", "--devices"),
        ("--gpus all", "1,2,4,8"),
        ("--gpus 2 --psnr 40", "leave out --gpus"),
        ("--psnr 40 --prompts prompts.txt -o out.png", ".yaml"),
    ],
)
def test_tune_names_what_is_missing(flags, message):
    Path("prompts.txt").write_text("a bag")
    assert message in refusal(flags, "tune")

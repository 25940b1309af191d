"""`--fidelity close` in the commands and in what they store."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from front_ends import read_settings
from helpers import draw
from PIL import Image
from terminal import EXACT, pixels, refusal, run

from picard_diffusion import parallelize

STEPS = 30
CLOSE = f"'a bag' --steps {STEPS} --seed 1 --device cpu --fidelity close"


def test_window_1_interpolates_and_is_compared_with_the_stock_image(stock):
    outcome = json.loads(run(f"{CLOSE} --window 1 --compare --json -o out.png").stdout)
    fast = parallelize(stock, fidelity="close", window=1)
    close, plain = (draw(pipe, "a bag", 1, STEPS, output_type="pil") for pipe in (fast, stock))
    assert outcome["interpolated"] == close.report.interpolated > 0
    assert np.array_equal(pixels("out.png"), pixels(close.images[0]))
    assert np.array_equal(pixels("out-sequential.png"), pixels(plain.images[0]))
    twin = read_settings(Path("out-sequential.png"))
    assert (twin.fidelity, twin.window) == ("same", 1)


def test_a_png_interpolates_again_and_gives_the_same_image(monkeypatch):
    first = json.loads(run(f"{CLOSE} --json -o out.png").stdout)
    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", "other-timings")
    line = run("--config out.png -o again.png").stdout
    assert first["interpolated"] > 0
    assert f"{first['rounds']} rounds, {first['interpolated']} interpolated, " in line
    assert np.array_equal(pixels("out.png"), pixels("again.png"))


def test_same_overrides_a_file_and_leaves_no_trace_in_the_line_or_the_png():
    Path("close.yaml").write_text("prompt: a bag\nfidelity: close")
    line = run(f"--config close.yaml {EXACT} --fidelity same -o out.png").stdout
    assert re.fullmatch(r"out.png: seed 1, 4 steps, 4 rounds, [\d.]+ seconds\n", line)
    assert "fidelity" not in Image.open("out.png").info["picard-diffusion"]


def test_tune_writes_a_tolerance_at_which_generate_interpolates():
    Path("prompts.txt").write_text("a bag\n")
    flags = "--psnr 10 --prompts prompts.txt --steps 20 --guidance 1 --window 1 --device cpu"
    *_, last_row, verdict, _ = run(
        f"{flags} --fidelity close -o t.yaml", "tune"
    ).stdout.splitlines()
    outcome = json.loads(run("'a bag' --config t.yaml --seed 0 --json").stdout)
    assert verdict.startswith("At fidelity close and window 1, ")
    assert outcome["rounds"] == float(last_row.split()[2])
    assert outcome["interpolated"] > 0


@pytest.mark.parametrize("command", ["generate", "tune", "serve"])
def test_a_bad_fidelity_gets_one_line(command):
    assert "'same' or 'close'" in refusal("--fidelity high", command)
    assert "Pass --fidelity same" in refusal("--config paper --fidelity close", command)

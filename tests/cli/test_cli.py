"""The command line, from arguments to files."""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from helpers import draw, use
from PIL import Image, ImageDraw
from terminal import EXACT, QUICK, assert_stock_image, pixels, refusal, run

from picard_diffusion import Report
from picard_diffusion.cli import job_sampler, main
from picard_diffusion.cli.generate import Outcome
from picard_diffusion.loading import calls
from picard_diffusion.settings.model import Settings


def test_a_prompt_in_and_the_stock_image_out(stock):
    result = run(f"'a bag' -o out.png {EXACT} --negative-prompt red --guidance 4 --size 40x32")
    assert result.stdout.startswith("out.png: seed 1, 4 steps, 4 rounds, ")
    assert result.stderr == ""  # It is no terminal.
    assert_stock_image(
        "out.png", stock, negative_prompt="red", guidance_scale=4, width=40, height=32
    )


def test_flags_override_the_settings_file():
    Path("settings.yaml").write_text("prompt: a bag\nsteps: 5\nseed: 7\nwindow: 2")
    outcome = json.loads(run("--config settings.yaml --steps 3 --json").stdout)
    assert [outcome[key] for key in ("prompt", "steps", "seed", "window")] == ["a bag", 3, 7, 2]


def test_prompts_stay_text():
    prompts = ["../../escape {0} $HOME", "\x1b[31m[bold]zebra"]
    Path("prompts.txt").write_text("\n".join(prompts))
    result = run(f"--prompts prompts.txt -n 2 -o out/ --json {QUICK}")
    outcomes = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(o["prompt"], o["seed"]) for o in outcomes] == [(p, s) for p in prompts for s in (1, 2)]
    assert sorted(map(str, Path().rglob("*.png"))) == [
        f"out/image-000{k}.png" for k in (1, 2, 3, 4)
    ]
    assert "\x1b" not in result.stdout + result.stderr


def test_a_prompt_without_known_words_gets_a_hint():
    assert "sneaker" in run(f"'an astronaut' {QUICK}").stderr
    assert "sneaker" not in run(f"'Astronaut, RED.' {QUICK}").stderr


def test_nothing_is_replaced_unasked():
    Path("out.png").write_text("mine")
    assert "--overwrite" in refusal("'a bag' -o out.png")
    assert Path("out.png").read_text() == "mine"
    run(f"'a bag' -o out.png --overwrite {QUICK}")
    assert pixels("out.png").shape == (32, 32, 3)


def test_ctrl_c_keeps_the_finished_images(monkeypatch):
    arguments = job_sampler.call_arguments

    def interrupted(pipe, settings, *images):
        if settings.seed == 3:
            raise KeyboardInterrupt
        return arguments(pipe, settings, *images)

    monkeypatch.setattr(job_sampler, "call_arguments", interrupted)
    result = CliRunner().invoke(main, shlex.split(f"generate 'a bag' -n 5 -o out.png {QUICK}"))
    assert result.exit_code == 130
    assert sorted(path.name for path in Path().iterdir()) == ["out-0001.png", "out-0002.png"]


def test_help_and_bad_arguments_never_import_torch():
    Path("file").touch()
    program = """
import sys
from click.testing import CliRunner
from picard_diffusion.cli import main
for line in sys.argv[1:]:
    print(CliRunner().invoke(main, line.split()).exit_code, "torch" in sys.modules)
"""
    bad = ["--window 0", "--stepz 1", "-o file/out.png", "--image none.png", "--model ./none"]
    lines = ["--help", "generate --help", "tune --help", *(f"generate bag {flag}" for flag in bad)]
    printed = subprocess.check_output([sys.executable, "-c", program, *lines], text=True)
    assert printed.splitlines() == [f"{code} False" for code in (0, 0, 0, 1, 2, 1, 1, 1)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--size 100x100", "divide by 8, as 96x96"),
        ("--size 8192x8192", "limit"),
        ("--steps 10001", "10000"),
        ("--tolerance nan", "finite"),
        ("--scheduler dim", "ddim"),
        ("--scheduler ddim --depth 3", "picard"),
        ("--scheduler flow-euler", "does not fit this model"),
        ("--scheduler 'Euler a Karras'", "no karras spacing"),
        ("--steps 2000", "at most 999"),
        ("--seed -2", "--seed cannot be"),
        ("--width 100", "multiple of 8"),
        ("--size 32 --width 40", "differ"),
        ("--shift 3", "flow-matching"),
        ("--offload disk", "'group'"),
        ("--timeout 0", "greater than 0"),
        ("--devices gpu", "cuda:0,cuda:1"),
        ("--devices cpu,99", "no device cuda:99"),
        ("--context-parallel 2", "torchrun"),
        ("--frames 5", "takes no frames"),
        ("-o out.mp4", "makes images"),
        ("--config sd-15", "sd15"),
        ("--mask mask.png", "needs --image"),
        ("-o out.gif", ".png, .jpg"),
        ("--prompts prompts.txt", "not both"),
        ("--config missing.yaml", "Cannot read"),
        ("--device cuda:99", "no device"),
        ("--model /no/such/folder", "no such file or folder"),
        ("--model nobody/nothing", "network"),
        ("--model .", "model_index.json"),
        ("--lora missing.safetensors", "no such file"),
    ],
)
def test_bad_input_gets_one_line(flags, message):
    assert message in refusal(f"'a bag' {flags}")


def test_what_people_type(stock):
    Path("mine.yaml").write_text("model: ./gone\nseed: 7\nsize: 48x32\nnum_inference_steps: 4")
    flags = "--model bundled --seed -1 --scheduler 'Euler a' --width 40 --guidance_scale 4"
    outcome = json.loads(
        run(f"--prompt 'a bag' --config mine.yaml {flags} --window 1 --json").stdout
    )
    assert outcome["seed"] not in (7, -1)
    arguments = {"width": 40, "height": 32, "guidance_scale": 4, "output_type": "pil"}
    expected = draw(use(stock, "EulerAncestralDiscrete"), "a bag", outcome["seed"], 4, **arguments)
    assert np.abs(pixels(outcome["path"]) - pixels(expected.images[0])).max() <= 1


def test_one_side_leaves_the_other_to_the_model_or_the_image():
    Image.new("RGB", (200, 100)).save("in.png")
    run(f"'a bag' {EXACT} --height 40 -o tall.png")
    run(f"'a bag' {EXACT} --height 16 --image in.png -o wide.png")
    assert (Image.open("tall.png").size, Image.open("wide.png").size) == ((32, 40), (32, 16))


def test_every_flag_is_a_key():
    Path("job").mkdir()
    Path("job/prompts.txt").write_text("# Monday\na bag\n")
    keys = "prompts: prompts.txt\n--skip-comments: yes\noutput: out/\njson: true\nn: 2"
    Path("job/all.yaml").write_text(keys)
    outcomes = map(json.loads, run(f"--config job/all.yaml {EXACT}").stdout.splitlines())
    assert [(one["prompt"], one["path"]) for one in outcomes] == [
        ("a bag", f"job/out/image-000{k}.png") for k in (1, 2)
    ]


def test_pixels_outside_a_mask_come_back_as_they_were():
    original = np.random.default_rng(0).integers(256, size=(75, 101, 3), dtype="u1")
    inside = np.zeros((75, 101), bool)
    inside[10:50, 33:] = True
    Image.fromarray(original).save("in.png")
    Image.fromarray(inside).save("mask.png")
    run(f"'a bag' {EXACT} --image in.png --mask mask.png -o kept.png")
    run("--config kept.png --raw-output -o raw.png")
    raw = pixels(Image.open("raw.png").resize((101, 75), Image.Resampling.LANCZOS))
    assert not np.array_equal(raw[~inside], original[~inside])
    assert np.array_equal(pixels("kept.png"), np.where(inside[..., None], raw, original))


def test_a_sequential_run_is_not_called_parallel(monkeypatch):
    captions, write = [], ImageDraw.ImageDraw.text
    monkeypatch.setattr(
        ImageDraw.ImageDraw, "text", lambda *given: captions.append(given[2]) or write(*given)
    )
    assert run(f"'a bag' {EXACT} --compare").stdout.endswith("no speed-up to measure\n")
    assert "speed-up" in run(f"'a bag' {QUICK} --compare").stdout.partition("; sequential")[2]
    assert captions[1::3] == ["sequential too", "parallel"]


def test_two_devices_on_one_guidance_pair_do_not_read_like_one():
    report = Report(steps=9, rounds=9, evaluations=9, window=1, devices=2)
    outcome = Outcome(Path("out.png"), Settings(seed=1), report, 1.0)
    assert outcome.line() == "out.png: seed 1, 9 steps, 9 rounds on 2 devices, 1.00 seconds"
    assert (outcome.label, json.loads(outcome.json())["devices"]) == ("on 2 devices", 2)


def test_compare_warms_up_with_two_steps_and_gives_the_speed_up(monkeypatch):
    """On this clock, each call of the network takes a second."""
    sizes = []

    def tick(module, arguments):
        if type(module).__name__ == "UNet2DConditionModel":
            sizes.append(len(arguments[0]))

    monkeypatch.setattr(calls, "time", SimpleNamespace(perf_counter=lambda: len(sizes)))
    flags = "'a bag' --steps 20 --guidance 3 --seed 1 --window 4 --device cpu --compare"
    with torch.nn.modules.module.register_module_forward_pre_hook(tick):
        outcome = json.loads(run(f"{flags} --json").stdout)
        assert len(sizes) <= 3 + outcome["rounds"] + 20
        line = run(flags).stdout
    assert (outcome["seconds"], outcome["sequential_seconds"]) == (outcome["rounds"], 20)
    assert outcome["speedup"] == round(20 / outcome["rounds"], 2) > 1.7
    assert f"speed-up {outcome['speedup']:.2f}x" in line
    assert np.abs(pixels(outcome["path"]) - pixels(outcome["sequential_path"])).mean() < 1

"""Files of JSON lines, and going on with a batch that was stopped."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from front_ends import read_settings
from helpers import slow, use
from PIL import Image
from terminal import EXACT, assert_stock_image, pixels, refusal, run

from picard_diffusion.cli import generate, job_sampler, main

FEW = "--steps 1 --window 1 --device cpu --json"


def write(*lines, name="jobs.jsonl"):
    Path(name).write_text("\n".join(map(json.dumps, lines)))


def test_each_line_has_its_own_settings_and_leaves_none_to_the_next(stock):
    write(
        {"prompt": "a bag", "sampler": "Euler a", "guidance_scale": 2, "width": 40},
        {"prompt": "a boot"},
    )
    run(f"--prompts jobs.jsonl {EXACT} --size 32 --guidance 4 -o out.png")
    assert_stock_image("out-0002.png", stock, "a boot", guidance_scale=4)
    ancestral = use(stock, "EulerAncestralDiscrete")
    assert_stock_image("out-0001.png", ancestral, guidance_scale=2, width=40, height=32)
    assert read_settings(Path("out-0001.png")).scheduler == "euler-a"


def test_each_line_may_have_its_image_beside_the_file():
    Path("job").mkdir()
    for colour in ("red", "blue"):
        Image.new("RGB", (32, 32), colour).save(f"job/{colour}.png")
    write(*({"prompt": "a bag", "image": f"{x}.png"} for x in ("red", "blue")), name="job/a.jsonl")
    run(f"--prompts job/a.jsonl {EXACT} -o out.png")
    run(f"'a bag' --image job/blue.png {EXACT} -o blue.png")
    assert np.array_equal(pixels("out-0002.png"), pixels("blue.png"))
    assert not np.array_equal(pixels("out-0001.png"), pixels("blue.png"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"frames": 5}, "takes no frames"),
        slow({"scheduler": "flow-euler"}, "does not fit this model"),
        ({"depth": 3, "fidelity": "close"}, "cannot go with"),
        ({"image": "in.png"}, "Only some lines"),
    ],
)
def test_a_line_that_cannot_run_is_named_before_any_is_made(settings, words):
    write({"prompt": "a bag"}, {"prompt": "a bag"} | settings)
    said = refusal(f"--prompts jobs.jsonl {FEW}")
    assert said.startswith("Error: jobs.jsonl, line 2: ")
    assert words in said
    assert not [*Path().glob("*.png")]


def made(result):
    outcomes = map(json.loads, result.stdout.splitlines())
    return [(one["path"], one["prompt"], one["seed"]) for one in outcomes]


@pytest.mark.parametrize(
    ("output", "name"), [("out/", "out/image-{}.png"), slow("a.jpg", "a-{}.jpg")]
)
def test_resume_makes_what_is_missing_with_the_seeds_of_the_first_run(output, name, monkeypatch):
    Path("prompts.txt").write_text("a bag\na bag\n")
    flags, save = f"--prompts prompts.txt -n 2 {FEW} -o {output} --resume", generate.save

    def stopped(data, path, overwrite):
        if "0002" in path.name:
            raise KeyboardInterrupt
        return save(data, path, overwrite)

    with monkeypatch.context() as patch:
        patch.setattr(generate, "save", stopped)
        [(_, _, seed)] = made(CliRunner().invoke(main, ["generate", *shlex.split(flags)]))
    rest = [(name.format(f"000{k}"), "a bag", seed + (k - 1) % 2) for k in (2, 3, 4)]
    assert made(run(flags)) == rest
    monkeypatch.delattr(job_sampler, "run_with_pipeline")  # No model is loaded for nothing.
    assert run(flags).stderr == "4 of 4 outputs are finished already.\n"


def test_resume_does_not_take_another_output_for_a_finished_one():
    run(f"'a bag' {FEW} -o image-0001.png")
    changed = f"'a bag' {FEW} --guidance 2 --resume"
    assert "exists with other settings" in refusal(f"{changed} -o image-0001.png")
    assert made(run(changed))[0][0] == "image-0002.png"

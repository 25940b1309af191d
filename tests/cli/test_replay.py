"""An output makes itself again, wherever it has moved, and shows nobody's folders."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from front_ends import read_settings
from helpers import slow
from PIL import Image
from terminal import QUICK, pixels, refusal, run

from picard_diffusion import DEMO_MODEL


@pytest.mark.parametrize(
    "flags",
    [
        slow("--steps 8 --scheduler euler-a"),
        slow("--steps 6 --depth 6 --num-slices 2"),
        slow("--steps 8 --image in.jpg --strength 0.6 --dtype bfloat16"),
        "--steps 6 --image in.jpg --mask mask.png --count 2 --window 3",
    ],
)
def test_a_png_makes_itself_again(flags, monkeypatch, tmp_path):
    Image.new("RGB", (301, 203), "red").save("in.jpg")
    Image.linear_gradient("L").save("mask.png")
    first = json.loads(run(f"'a caf\u00e9 bag' --json {flags}").stdout.splitlines()[-1])["path"]
    first = str(Path(first).resolve())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", "other-timings")
    run(f"--config {first} -o again.png")
    assert np.array_equal(pixels(first), pixels("again.png"))


def test_a_changed_input_image_is_noticed():
    Image.new("RGB", (32, 32), "red").save("in.png")
    run(f"'a bag' {QUICK} --image in.png -o out.png")
    Image.new("RGB", (32, 32), "blue").save("in.png")
    assert "in.png has changed" in run("--config out.png").stderr


def test_a_moved_folder_replays(tmp_path, monkeypatch):
    shutil.copytree(DEMO_MODEL, "models/small/fashion")
    Image.new("RGB", (32, 32), "red").save("in.png")
    run(f"'a bag' {QUICK} --model models/small/fashion --image in.png -o out/first.png")
    assert tmp_path.name.encode() not in Path("out/first.png").read_bytes()
    monkeypatch.chdir(tmp_path)
    Path("work").rename("moved")
    run("--config moved/out/first.png -o again.png")
    assert np.array_equal(pixels("moved/out/first.png"), pixels("again.png"))


def test_a_far_file_shows_only_its_name(tmp_path, monkeypatch):
    far = tmp_path / "alice/clients/in.png"
    far.parent.mkdir(parents=True)
    Image.new("RGB", (32, 32), "red").save(far)
    run(f"'a bag' {QUICK} --image {far} --model {DEMO_MODEL} -o out.png")
    stored = Image.open("out.png").info["picard-diffusion"]
    assert not any(word in stored for word in ("alice", "clients", "fashion"))
    assert read_settings(Path("out.png")).image == str(far)

    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", "another-machine")
    assert "in.png" in refusal("--config out.png")
    shutil.copy(far, ".")
    assert read_settings(Path("out.png")).image == str(Path("in.png").resolve())

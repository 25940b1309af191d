"""What users have stored. These samples must keep opening whole, so never edit one: add another."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from front_ends import read_settings
from PIL import Image, PngImagePlugin

from picard_diffusion import PicardScheduler
from picard_diffusion.cli import main
from picard_diffusion.cli.outputs import encode
from picard_diffusion.loading.video import encode_mp4
from picard_diffusion.settings.model import Settings

SAMPLES = Path(__file__).parent / "samples"
SETTINGS_1 = json.loads("""{
    "prompt": "a bag", "negative_prompt": "red", "model": "a/b", "base_model": "a/c",
    "lora": "a/d", "lora_scale": 0.5, "prediction_type": "epsilon", "scheduler": "picard",
    "steps": 9, "guidance": 3.0, "size": "32x40", "seed": 1, "image": "/in.png",
    "mask": "/mask.png", "strength": 0.5, "dtype": "float32", "window": 4, "tolerance": 0.03,
    "depth": 9, "num_slices": 2, "max_batch_size": 8
}""")
RAW = {"raw_output": True}  # What a mask meant in version 1.
SCHEDULER = json.loads("""{
    "num_train_timesteps": 1000, "beta_start": 0.00085, "beta_end": 0.012,
    "beta_schedule": "scaled_linear", "trained_betas": null, "prediction_type": "v_prediction",
    "rescale_betas_zero_snr": false, "num_slices": 3, "early_stop": 0.01, "denoise_final": false,
    "probability_flow": true
}""")


def test_png_metadata_version_1(tmp_path):
    info = PngImagePlugin.PngInfo()
    stored = {"version": 1, "settings": SETTINGS_1, "sha256": {}}
    info.add_text("picard-diffusion", json.dumps(stored))
    Image.new("RGB", (1, 1)).save(tmp_path / "old.png", pnginfo=info)
    assert read_settings(tmp_path / "old.png").model_dump(exclude_unset=True) == SETTINGS_1 | RAW


@pytest.mark.parametrize("header", ["version: 1\n", ""])
def test_settings_file_version_1(header, tmp_path):
    values = SETTINGS_1 | {"count": 2, "device": "cpu"}
    (tmp_path / "old.yaml").write_text(header + "".join(f"{k}: {v}\n" for k, v in values.items()))
    expected = values | RAW if header else values
    assert read_settings(tmp_path / "old.yaml").model_dump(exclude_unset=True) == expected


def test_settings_file_version_2_with_a_shift_and_hardware():
    assert read_settings(SAMPLES / "hardware-2.yaml").model_dump(exclude_unset=True) == {
        "model": "a/b",
        "shift": 5,
        "devices": "cuda:0,cuda:1",
        "context_parallel": 2,
        "offload": "group",
        "compile": True,
        "timeout": 900,
    }


@pytest.mark.parametrize(
    ("name", "fidelity"),
    [
        ("close-2.yaml", "close"),
        ("close-2.png", "close"),
        ("hardware-2.yaml", "same"),
        ("release-0.1.png", "same"),
    ],
)
def test_a_file_means_same_unless_it_says_close(name, fidelity):
    assert read_settings(SAMPLES / name).fidelity == fidelity


@pytest.mark.parametrize("suffix", ["yaml", "jpg", "webp"])
def test_several_loras(suffix):
    loras = read_settings(SAMPLES / f"loras-2.{suffix}").loras
    assert loras == [("a/b", 0.8, "high"), ("a/c", 0.4, "low")]


def test_a_stored_video_keeps_the_experts_that_its_lora_reached(tmp_path):
    clip, old, new = [Image.new("RGB", (16, 16))], tmp_path / "old.mp4", tmp_path / "new.mp4"
    values = {"lora": "a/b", "lora_scale": 0.5, "fps": 16}
    stored = json.dumps({"version": 2, "settings": values, "sha256": {}})
    old.write_bytes(encode_mp4(clip, 16, {"picard-diffusion": stored}))
    new.write_bytes(encode(clip, Settings(**values), new))
    assert read_settings(old).loras == [("a/b", 0.5, "high")]
    assert read_settings(new).loras == [("a/b", 0.5, "both")]


def test_scheduler_config(tmp_path):
    stored = {"_class_name": "PicardScheduler", "_diffusers_version": "0.43.0", **SCHEDULER}
    (tmp_path / "scheduler_config.json").write_text(json.dumps(stored))
    config = PicardScheduler.from_pretrained(tmp_path).config
    assert {name: config[name] for name in SCHEDULER} == SCHEDULER


@pytest.mark.parametrize(
    ("config", "picture"),
    [
        ("masked-1.png", "masked-1.png"),  # Its inputs have absolute paths that no longer exist.
        ("masked-1.yaml", "masked-1.png"),
        ("masked-2.png", "masked-2.png"),
    ],
)
def test_a_stored_file_gives_its_picture(config, picture, tmp_path):
    old, new = SAMPLES / picture, tmp_path / "new.png"
    arguments = ["generate", "--config", str(SAMPLES / config), "--device", "cpu", "-o", str(new)]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    pixels = [np.asarray(Image.open(path), dtype=int) for path in (old, new)]
    assert np.abs(pixels[0] - pixels[1]).max() <= 1  # Another CPU may round otherwise.


def test_a_stored_parallel_picture_comes_back_no_further_from_the_stock_one(tmp_path):
    """It holds a little of its release's own error, so the stock picture is the true one."""

    def made(*flags):
        path = tmp_path / f"{len(flags)}.png"
        arguments = ["--config", str(SAMPLES / "release-0.1.png"), "--device", "cpu", *flags]
        assert CliRunner().invoke(main, ["generate", *arguments, "-o", str(path)]).exit_code == 0
        return np.asarray(Image.open(path), dtype=int)

    old = np.asarray(Image.open(SAMPLES / "release-0.1.png"), dtype=int)
    new, stock = made(), made("--window", "1")
    assert np.abs(new - stock).max() <= 1 < np.abs(old - stock).max()
    assert np.square(new - old).mean() < 1  # That is 48 dB.

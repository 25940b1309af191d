"""JPEG and WebP outputs, other programs' pictures as settings, and a full disk."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from front_ends import read_settings
from helpers import slow, use
from PIL import ExifTags, Image, PngImagePlugin
from terminal import EXACT, assert_stock_image, pixels, refusal, run

from picard_diffusion.cli.outputs import encode
from picard_diffusion.settings.model import MAX_PROMPT, Settings

PARAMETERS = """a bag
Negative prompt: red,
blue
Steps: 4, Sampler: DPM++ 2M, Schedule type: Karras, CFG scale: 3, Seed: 1, Size: 40x32, \
Model: dreams, Lora hashes: "a: 1, Seed: 2", Clip skip: 2, Version: v1.10.1"""


def picture(name="in.png", **tags):
    info = PngImagePlugin.PngInfo()
    for key, text in tags.items():
        info.add_text(key, text)
    Image.new("RGB", (8, 8)).save(name, pnginfo=info)
    return Path(name)


@pytest.mark.parametrize(("name", "kind"), [("out.JPG", "JPEG"), slow("out.webp", "WEBP")])
def test_a_lossy_output_makes_the_stock_image_again(name, kind, stock):
    run(f"'a bag' {EXACT} -o {name}")
    run(f"--config {name} --device cpu -o again.png")
    assert Image.open(name).format == kind
    assert_stock_image("again.png", stock)
    assert np.abs(pixels(name) - pixels("again.png")).mean() < 6


@pytest.mark.parametrize("name", ["out.png", "out.jpeg", "out.webp"])
def test_the_longest_prompts_fit_every_format(name):
    settings = Settings(prompt="\U0001f45f" * MAX_PROMPT, negative_prompt="\u978b" * MAX_PROMPT)
    Path(name).write_bytes(encode([Image.new("RGB", (8, 8))], settings, Path(name)))
    assert read_settings(Path(name)) == settings


def test_a_full_disk_names_the_output(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("os.fsync", full)
    assert "Cannot write out/bag.png: the disk is full" in refusal(f"bag {EXACT} -o out/bag.png")


def test_automatic1111s_png_gives_its_settings_and_names_the_rest(stock):
    picture(parameters=PARAMETERS)
    [said] = run("--config in.png --window 1 --device cpu -o out.png").stderr.splitlines()
    assert "Ignoring its Model, Lora hashes, Clip skip, Version." in said
    assert "the image will differ" in said
    arguments = {"negative_prompt": "red,\nblue", "guidance_scale": 3, "width": 40, "height": 32}
    karras = use(stock, "DPMSolverMultistep", use_karras_sigmas=True)
    assert_stock_image("out.png", karras, **arguments)


def test_automatic1111s_jpeg_holds_the_same():
    comment = b"UNICODE\0" + PARAMETERS.encode("utf-16-be")
    (exif := Image.Exif())[ExifTags.IFD.Exif] = {ExifTags.Base.UserComment: comment}
    Image.new("RGB", (8, 8)).save("in.jpg", exif=exif)
    assert read_settings(Path("in.jpg")) == read_settings(picture(parameters=PARAMETERS))


@pytest.mark.parametrize(
    ("text", "values", "words"),
    [
        ("Steps: 9, Sampler: Restart", {}, "Ignoring its Sampler 'Restart'"),
        ("Steps: 9, Size: 515x512", {}, "Ignoring its Size '515x512'"),
        (
            "Steps: 9, Sampler: Euler a, Schedule type: Karras",
            {"scheduler": "euler-a"},
            "Ignoring its Schedule type",
        ),
        (
            "a <lora:ink:0.5>\r\nSteps: 9\r\nTemplate: a {b|c}",
            {"prompt": "a <lora:ink:0.5>"},
            "<lora:ink:0.5> is plain text",
        ),
    ],
)
def test_what_we_cannot_follow_is_named(text, values, words, capsys):
    settings = read_settings(picture(parameters=text))
    assert settings.model_dump(exclude_unset=True) == values | {"steps": 9}
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({"workflow": "{}"}, "another program, such as ComfyUI"),
        ({"parameters": '{"steps": 9}'}, "another program, such as ComfyUI"),
        ({"picard-diffusion": "{"}, "damaged"),
        ({}, "--image"),
    ],
)
def test_a_picture_that_cannot_be_read_says_why(tags, words):
    assert words in refusal(f"--config {picture(**tags)}")

"""Running the commands in this process, and reading what they wrote."""

import shlex

import numpy as np
from click.testing import CliRunner
from helpers import draw
from PIL import Image

from picard_diffusion.cli import main

QUICK = "--steps 4 --seed 1 --window 4 --device cpu"
EXACT = "--steps 4 --seed 1 --window 1 --device cpu"


def run(arguments, command="generate"):
    result = CliRunner().invoke(main, [command, *shlex.split(arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def refusal(arguments, command="generate"):
    result = CliRunner().invoke(main, [command, *shlex.split(arguments)], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    [line] = result.stderr.splitlines()
    return line


def pixels(image):
    return np.asarray(Image.open(image) if isinstance(image, str) else image, int)


def assert_stock_image(path, pipe, prompt="a bag", **arguments):
    expected = draw(pipe, prompt, seed=1, steps=4, output_type="pil", **arguments).images[0]
    assert np.abs(pixels(path) - pixels(expected)).max() <= 1

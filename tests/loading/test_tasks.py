"""One set of weights, run from text, from an image and inside a mask."""

import numpy as np
import pytest
import tiny
from diffusers import StableDiffusionInpaintPipeline
from helpers import draw, quiet
from PIL import Image

from picard_diffusion import DEMO_MODEL, parallelize
from picard_diffusion.loading.images import keep_outside
from picard_diffusion.loading.models import for_task


def test_a_sibling_shares_weights_and_options(stock):
    fast = parallelize(stock, window=2, tolerance=0)
    sibling = for_task(fast, image=True, mask=True)
    inputs = {
        "image": Image.new("RGB", (32, 32), "red"),
        "mask_image": tiny.half_mask(),
        "steps": 3,
    }
    output = draw(sibling, **inputs)
    expected = draw(quiet(StableDiffusionInpaintPipeline.from_pretrained(DEMO_MODEL)), **inputs)
    assert np.allclose(output.images, expected.images, atol=1e-3)
    assert (sibling.unet, output.report.window) == (stock.unet, 2)
    assert for_task(fast, image=False, mask=False) is fast


def test_a_task_that_the_model_lacks():
    with pytest.raises(ValueError, match="takes no image"):
        for_task(parallelize(tiny.build("DDPM")[0]), image=True, mask=False)


def test_only_what_the_pipeline_repaints_changes():
    mask = Image.fromarray(np.array([[0, 127, 192, 255]], np.uint8))
    kept = keep_outside(Image.new("L", (4, 1), 200), Image.new("L", (4, 1), 100), mask)
    assert np.asarray(kept).tolist() == [[100, 100, 151, 200]]

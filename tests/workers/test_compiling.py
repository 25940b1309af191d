"""A compiled network sees few shapes of ours, and never runs out of recompilations for them."""

import pytest
import torch
import zoo
from helpers import assert_same, seeded

from picard_diffusion import parallelize
from picard_diffusion.rounds.compiling import padding_for


@pytest.mark.parametrize(("window", "sizes"), [(4, {4}), (8, {4, 8}), (32, {4, 16, 32})])
def test_batches_are_padded_to_few_sizes(window, sizes):
    assert {n + padding_for(n, window / n) for n in range(2, window + 1)} == sizes


@pytest.mark.slow
def test_regional_compiling_at_three_sizes():
    pipe, arguments = zoo.build("WanPipeline")
    pipe.transformer.compile_repeated_blocks(fullgraph=True, dynamic=False, backend="eager")
    fast = parallelize(pipe, window=8)
    with torch._dynamo.config.patch(cache_size_limit=8):
        for factor in (1, 2, 3):
            size = {"width": factor * arguments["width"], "num_inference_steps": 14}
            given = arguments | size | {"output_type": "latent"}
            ours, stock = (one(**given, generator=seeded())[0] for one in (fast, pipe))
            assert_same(ours, stock, 5e-3)
            assert fast.last_report.rounds <= 10

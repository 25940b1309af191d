"""Blocks that a user might add to a modular pipeline."""

import io

import torch
from diffusers.modular_pipelines import (
    InputParam,
    LoopSequentialPipelineBlocks,
    ModularPipelineBlocks,
)
from tqdm import tqdm


def inside_the_loop(blocks, block):
    """Put the block at the end of every denoising loop among `blocks`."""
    if isinstance(blocks, LoopSequentialPipelineBlocks):
        blocks.sub_blocks["own"] = block
    else:
        for inner in blocks.sub_blocks.values():
            inside_the_loop(inner, block)
    return blocks


class Momentum(ModularPipelineBlocks):
    """Keeps a tensor on itself, and writes to it in place."""

    def __call__(self, components, state, i, t):
        if i == 0:
            self.average = state.latents.clone()
        self.average.lerp_(state.latents, 0.5)
        state.latents = state.latents.lerp(self.average, 0.1)
        return components, state


class Tally(ModularPipelineBlocks):
    """Keeps a list in the loop's state, and lets its length steer the latents."""

    def __call__(self, components, state, i, t):
        if i == 0:
            state.seen = []
        state.seen.append(i)
        state.latents = state.latents + 0.002 * len(state.seen)
        return components, state


class Churn(ModularPipelineBlocks):
    """Draws from the call's generator and from the global stream."""

    @property
    def inputs(self):
        return [InputParam("generator")]

    def __call__(self, components, state, i, t):
        shape = state.latents.shape
        noise = torch.randn(shape, generator=state.generator) + torch.randn(shape)
        state.latents = state.latents + 0.02 * noise
        return components, state


class Preview(ModularPipelineBlocks):
    """Decodes at every step."""

    def __call__(self, components, state, i, t):
        state.preview = components.vae.decode(state.latents).sample
        return components, state


class BarManager(ModularPipelineBlocks):
    """Counts the steps on a bar."""

    bar = None

    def __call__(self, components, state, i, t):
        if i == 0:
            BarManager.bar = state.bar = tqdm(file=io.StringIO(), disable=False)
        state.bar.update()
        return components, state


class Log(ModularPipelineBlocks):
    """For after the loop. What it writes to a file cannot be undone."""

    def __init__(self, path):
        super().__init__()
        self.path = path

    def __call__(self, components, state):
        with self.path.open("a") as file:
            file.write("ran\n")
        return components, state

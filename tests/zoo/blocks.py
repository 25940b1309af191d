"""A recipe for a modular pipeline, which is named by the class of its blocks."""

import copy

import diffusers
import torch

from .inputs import ARGUMENTS
from .recipe import Recipe, make


class BlocksRecipe(Recipe):
    """The pipeline takes the parts and arguments that its blocks declare."""

    def blocks(self, class_name):
        """A copy, since all instances of a class of blocks share some of their inner blocks."""
        return copy.deepcopy(getattr(diffusers, class_name)())

    def build(self, class_name):
        return self.around(self.blocks(class_name))

    def around(self, blocks, **options):
        """A pipeline of any blocks, and its arguments. The options go to `init_pipeline`."""
        pipe = silenced(blocks).init_pipeline(**options)
        names = {*pipe.component_names, *(config.name for config in blocks.expected_configs)}
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            pipe.update_components(**{k: make(v) for k, v in self.parts.items() if k in names})
            if self.prepare:
                self.prepare(pipe)
        arguments = (ARGUMENTS | dict.fromkeys(PICTURES, ...) | self.arguments).items()
        inputs = {*blocks.input_names, *(one.kwargs_type for one in blocks.inputs)}
        return pipe, {k: make(v) for k, v in arguments if k in inputs and v is not ...}


class DenoisingRecipe(BlocksRecipe):
    """The denoising blocks alone, which take embeddings and give latents."""

    def blocks(self, class_name):
        return super().blocks(class_name).sub_blocks["denoise"]


# Blocks choose their task by the arguments that they are given, so these must be asked for.
PICTURES = ("image", "control_image", "mask_image", "video", "strength")


def whole(recipe):
    """All the blocks, on the parts of a standard pipeline's recipe, from a prompt alone."""
    return BlocksRecipe(recipe.parts, _without_pictures(recipe), recipe.prepare)


def denoising(recipe):
    return DenoisingRecipe(recipe.parts, _without_pictures(recipe), recipe.prepare)


def silenced(blocks):
    """A pipeline's own `set_progress_bar_config` does not reach nested blocks."""
    if hasattr(blocks, "set_progress_bar_config"):
        blocks.set_progress_bar_config(disable=True)
    for inner in blocks.sub_blocks.values():
        silenced(inner)
    return blocks


def _without_pictures(recipe):
    return {name: value for name, value in recipe.arguments.items() if name not in PICTURES}

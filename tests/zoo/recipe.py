"""A recipe names parts and arguments; each class takes those that its signature has."""

import copy
import inspect
import pkgutil
from dataclasses import dataclass, field, replace

import diffusers
import torch
from helpers import quiet

from .inputs import ARGUMENTS, WIDTH

# The sizes of any diffusers model, under the names that the models give them.
SIZES = {
    "num_layers": 1,
    "num_single_layers": 1,
    "num_refiner_layers": 1,
    "layers_per_block": 1,
    "num_res_blocks": 1,
    "num_attention_heads": 2,
    "attention_head_dim": 8,
    "norm_num_groups": 2,
    "ffn_dim": 16,
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_key_value_heads": 2,
    "num_hidden_layers": 1,
    "head_dim": 8,
    "condition_dim": 8,
    "freq_dim": 8,
    "time_embed_dim": 8,
    "latent_channels": 4,
    "caption_channels": WIDTH,
    "joint_attention_dim": WIDTH,
    "pooled_projection_dim": WIDTH,
    "text_dim": WIDTH,
    "text_embed_dim": WIDTH,
}
LATENT_CHANNELS = {"in_channels": 4, "out_channels": 4}


def accepted(function, values):
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in values.items() if name in parameters}


def make(value):
    return value.make() if isinstance(value, Part) else copy.deepcopy(value)


class Part:
    """A component not yet built. Its maker is a function, a name in diffusers or `module:name`.

    Calling a part gives a variant of it.
    """

    def __init__(self, maker, /, **config):
        self.maker, self.config = maker, config

    def __call__(self, maker=None, /, **changes):
        return Part(maker or self.maker, **self.config | changes)

    def make(self):
        maker, config = self.maker, {name: make(value) for name, value in self.config.items()}
        if isinstance(maker, str):
            maker = pkgutil.resolve_name(maker if ":" in maker else f"diffusers:{maker}")
        if isinstance(maker, type) and issubclass(maker, diffusers.ModelMixin):
            sizes = SIZES if is_autoencoder(maker) else SIZES | LATENT_CHANNELS
            config = accepted(maker.__init__, sizes) | config
        part = maker(**config)
        return awake(part) if isinstance(part, torch.nn.Module) else part


def is_autoencoder(model_class):
    return any(word in model_class.__name__ for word in ("Autoencoder", "VQ", "VAE", "Vae"))


def awake(module):
    """Make the output depend on the input, or a comparison would test nothing.

    Some layers start at zero, as a ControlNet's outputs do, and a narrow decoder's biases drown
    its latents.
    """
    for name, weight in module.named_parameters():
        if not name.endswith("bias") and not weight.any():
            torch.nn.init.normal_(weight, std=0.1)
        elif name.endswith("bias") and is_autoencoder(type(module)):
            torch.nn.init.zeros_(weight)
    return module.eval()


@dataclass(frozen=True)
class Recipe:
    """`...` as an argument leaves the pipeline's default. `prepare(pipe)` runs before any call."""

    parts: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    prepare: object = None

    def using(self, **parts):
        return replace(self, parts=self.parts | parts)

    def called(self, **arguments):
        return replace(self, arguments=self.arguments | arguments)

    def after(self, prepare):
        return replace(self, prepare=prepare)

    def changing(self, name, maker=None, /, **config):
        return self.using(**{name: self.parts[name](maker, **config)})

    def build(self, class_name):
        pipeline = getattr(diffusers, class_name)
        parameters = inspect.signature(pipeline.__init__).parameters.values()
        absent = {p.name: None for p in list(parameters)[1:] if p.default is p.empty}
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            parts = accepted(pipeline.__init__, absent | self.parts)
            pipe = quiet(pipeline(**{name: make(part) for name, part in parts.items()}))
            if self.prepare:
                self.prepare(pipe)
        arguments = accepted(pipe.__call__, ARGUMENTS | self.arguments)
        return pipe, {name: make(value) for name, value in arguments.items() if value is not ...}


def recipe(**parts):
    return Recipe(parts)


def each(recipe, names):
    """The same recipe for several pipelines, named without the word `Pipeline`."""
    return {f"{name}Pipeline": recipe for name in names.split()}

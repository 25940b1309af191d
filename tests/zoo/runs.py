"""Calling a pipeline, and noting all that a user could see of the call."""

import math
import random
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from helpers import seeded
from PIL import Image

from picard_diffusion import Report
from picard_diffusion.objects.trees import copied, leaves_of
from picard_diffusion.pipelines.invocation import is_modular
from picard_diffusion.pipelines.networks import networks_in

from .recipe import accepted

STEPS, WINDOW, MOST_ROUNDS = 24, 4, 9
FEW_STEPS = 6
ROUNDING = 2e-4  # What another batch size can bring.
NEAR = 10 ** (-45 / 20)


@dataclass(frozen=True)
class Run:
    """Attributes:
    values: The tensors, arrays and pictures of the output, and the latents.
    latents: What the decoder was given, before any rounding to a codebook.
    streams: The states in which the generator and the global stream were left.
    work: The calls of each encoder's and decoder's layers.
    """

    values: list[torch.Tensor]
    latents: list[torch.Tensor]
    streams: list[torch.Tensor]
    work: Counter
    warnings: list[str]
    report: Report | None

    def distance(self, stock):
        """Relative to the stock values."""
        if [x.shape for x in self.values] != [x.shape for x in stock.values]:
            return math.inf
        pairs = zip(self.values, stock.values, strict=True)
        return torch.stack([(x - y).norm() / (y.norm() + 1e-30) for x, y in pairs]).max().item()

    def faults(self, stock, within=ROUNDING):
        """The ways in which it is not the stock run."""
        distance = self.distance(stock)
        checks = {
            f"the output differs by {distance:.1e}": distance <= within,
            "a random stream ends elsewhere": all(map(torch.equal, self.streams, stock.streams)),
            f"other work: {dict(self.work)} for {dict(stock.work)}": self.work == stock.work,
        }
        return [fault for fault, holds in checks.items() if not holds]

    @property
    def saves_rounds(self):
        """Whether it does as well as 24 steps in 9 rounds."""
        return self.report.rounds <= math.ceil(self.report.steps * MOST_ROUNDS / STEPS)


def run(pipe, arguments, steps=STEPS, **settings):
    """`steps` are those that run, whatever the `strength`."""
    generator = seeded()
    count = round(steps / (arguments.get("strength") or 1))
    given = _steps(pipe, count) | _taken_by(pipe, {"generator": generator})
    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(1)
    with _watching(pipe) as (work, decoded), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        output = pipe(**given | copied(arguments) | settings)
    results = _results(pipe, output)
    return Run(
        [_as_tensor(x) for x in leaves_of([results, decoded]) if isinstance(x, _VALUES)],
        [*map(_as_tensor, decoded)],
        [generator.get_state(), torch.get_rng_state()],
        work,
        [str(one.message) for one in caught if _is_ours(one)],
        getattr(output, "report", None),
    )


def networks_of(pipe):
    return [*networks_in(pipe).values()]


@contextmanager
def altered(pipe):
    """With other weights, a run shows whether a comparison could notice wrong answers."""
    weights = [weight for network in networks_of(pipe) for weight in network.parameters()]
    originals = [weight.data for weight in weights]
    for weight in weights:
        weight.data = 1.2 * weight.data
    yield
    for weight, original in zip(weights, originals, strict=True):
        weight.data = original


_RESULTS = (
    "images",
    "videos",
    "audio",
    "audios",
    "sound",
    "latents",
    "audio_latents",
    "latent_chunks",
)
_VALUES = torch.Tensor | np.ndarray | Image.Image


def _is_ours(warning):
    """Ours name the caller's line, and begin with a word about the sampling."""
    return str(warning.message).startswith(("Sampl", "Nothing ran", "The sampler", "The loop"))


def _as_tensor(value):
    return (value if isinstance(value, torch.Tensor) else torch.tensor(np.array(value))).double()


def _steps(pipe, count):
    """Not all pipelines take `num_inference_steps`."""
    counts = {
        "num_inference_steps": count,
        "prior_num_inference_steps": count,
        "pyramid_num_inference_steps_list": [count // 2] * 2,
    }
    sigmas = {"sigmas": [1 - step / count for step in range(count)]}
    return _taken_by(pipe, counts) or _taken_by(pipe, sigmas)


def _taken_by(pipe, arguments):
    if not is_modular(pipe):
        return accepted(pipe.__call__, arguments)
    return {name: value for name, value in arguments.items() if name in pipe._blocks.input_names}


def _results(pipe, output):
    """A modular pipeline's state also holds its inputs, and what the last step left behind."""
    return [output.get(name) for name in _RESULTS] if is_modular(pipe) else output


@contextmanager
def _watching(pipe):
    work, decoded, networks = Counter(), [], networks_of(pipe)
    with ExitStack() as stack:
        for name, part in vars(pipe).items():
            if isinstance(part, torch.nn.Module) and part not in networks:
                for layer in part.modules():
                    count = layer.register_forward_hook(lambda *_, name=name: work.update([name]))
                    stack.enter_context(count)
                decoder = getattr(part, "quantize", None) or getattr(part, "decoder", None)
                if isinstance(decoder, torch.nn.Module):
                    note = decoder.register_forward_pre_hook(lambda _, x: decoded.extend(x[:1]))
                    stack.enter_context(note)
        yield work, decoded

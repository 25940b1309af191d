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
from picard_diffusion.execution.trees import copied, leaves_of
from picard_diffusion.pipelines.parts import Parts

from .recipe import accepted

STEPS, WINDOW, MOST_ROUNDS = 24, 4, 9
ROUNDING = 2e-4  # What another batch size can bring.


@dataclass(frozen=True)
class Run:
    """Attributes:
    values: The tensors, arrays and pictures of the output.
    streams: The states in which the generator and the global stream were left.
    work: The calls of each encoder's and decoder's layers.
    """

    values: list[torch.Tensor]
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

    def faults(self, stock):
        """The ways in which it is not the stock run."""
        distance = self.distance(stock)
        checks = {
            f"the output differs by {distance:.1e}": distance <= ROUNDING,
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
    given = _steps(pipe, count) | accepted(pipe.__call__, {"generator": generator})
    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(1)
    with _counting(pipe) as work, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        output = pipe(**given | copied(arguments) | settings)
    return Run(
        [_as_tensor(x) for x in leaves_of(output) if isinstance(x, _VALUES)],
        [generator.get_state(), torch.get_rng_state()],
        work,
        [str(one.message) for one in caught if "picard_diffusion" in one.filename],
        getattr(output, "report", None),
    )


def networks_of(pipe):
    return Parts(pipe, type(pipe)).models


_VALUES = torch.Tensor | np.ndarray | Image.Image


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
    return accepted(pipe.__call__, counts) or accepted(pipe.__call__, sigmas)


@contextmanager
def _counting(pipe):
    work, networks = Counter(), networks_of(pipe)
    with ExitStack() as stack:
        for name, part in vars(pipe).items():
            if isinstance(part, torch.nn.Module) and part not in networks:
                for layer in part.modules():
                    count = layer.register_forward_hook(lambda *_, name=name: work.update([name]))
                    stack.enter_context(count)
        yield work

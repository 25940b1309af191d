"""A replay leaves the loop's tensors and random streams alone, in a pipeline and in speculate."""

import contextvars
import itertools
import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from diffusers import DiffusionPipeline
from helpers import assert_same
from torch import nn

from picard_diffusion import parallelize, speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = 16
VARIABLE = contextvars.ContextVar("variable", default=0)


@dataclass(frozen=True)
class Options:
    shift: float
    activation: object


class Output:
    def __init__(self, sample):
        self.sample = sample


class Field(nn.Module):
    def forward(self, x, timestep, options):
        return Output(options.activation(x.roll(1, 1) + options.shift) + timestep.view(-1, 1))


def squash(x):
    return torch.tanh(x)


def loop(network, factor):
    """`factor()` keeps state, and must give what it would give in the plain loop."""
    x, options = torch.linspace(-1, 1, 16)[None], Options(0.1, squash)
    for t in torch.arange(STEPS) / STEPS:
        token = VARIABLE.set(1)
        try:
            output = network(x, t, options)
        finally:
            VARIABLE.reset(token)
        assert isinstance(output, Output)
        x = x - (1 + VARIABLE.get() + factor() / 10) * output.sample / STEPS
    return x


class Own(DiffusionPipeline):
    def __init__(self, unet):
        self.register_modules(unet=unet)

    def __call__(self, factors):
        return loop(self.unet, factors[0])


def global_streams():
    def factor():
        import numpy

        with torch.random.fork_rng():
            torch.manual_seed(1)
            fixed = torch.rand(())
        drawn = torch.randint_like(fixed, 3) + torch.empty(()).normal_() + torch.randperm(3)[0]
        return fixed + drawn + numpy.random.randn() + random.gauss()

    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(0)
    return factor


def seeds_at_each_step():
    def factor():
        np.random.seed(seed := next(seeds))
        random.seed(seed)
        return np.random.rand() + random.random()

    seeds = itertools.count()
    return factor


def writes_to_tensors():
    def factor():
        torch.add(table[0], 1, out=table[0])
        nn.functional.relu(row.sub_(0.25), inplace=True)
        table[2, 0] += largest.values.add_(1)[0]
        table.data[2, 1] += 1
        return table.sum() / 8

    table = torch.ones(3, 2)
    row, largest = table[1], torch.ones(2, 2).max(0)
    return factor


def a_module_with_state():
    class Tally(nn.Module):
        def __init__(self):
            super().__init__()
            self.total = nn.Buffer(torch.zeros(1))

        def forward(self, x):
            return self.total.add_(x)

    layers = nn.Sequential(nn.Identity(), Tally()).requires_grad_(False)
    return lambda: layers(torch.ones(1))


def draws_with_no_generator():
    def factor():
        kept = nn.functional.dropout(torch.ones(64), 0.1).mean()
        return kept + nn.functional.rrelu(-torch.ones(()), training=True)

    torch.manual_seed(0)
    return factor


def running_statistics():
    norm = nn.BatchNorm1d(1, affine=False)
    return lambda: norm(torch.arange(2.0)[:, None])[0, 0] + norm.running_mean[0]


FACTORS = [
    *(global_streams, seeds_at_each_step, writes_to_tensors, a_module_with_state),
    *(draws_with_no_generator, running_statistics),
]


def in_a_pipeline(factor):
    pipe = parallelize(Own(Field()), window=4)
    return pipe([factor]), pipe.last_report


def speculated(factor):
    result = speculate(lambda network: loop(network, factor), Field(), window=4)
    return result.value, result.report


@pytest.mark.parametrize("run", [in_a_pipeline, speculated])
@pytest.mark.parametrize("make", FACTORS)
def test_the_plain_value_in_fewer_rounds(make, run):
    expected = loop(Field(), plain := make())
    after = float(plain())
    value, report = run(factor := make())
    assert float(factor()) == after
    assert_same(value, expected, 1e-2)
    assert report.rounds <= 12

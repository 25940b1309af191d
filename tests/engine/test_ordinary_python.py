"""Ordinary Python in a loop works on a rehearsal's copies, in a pipeline and in speculate."""

import abc
import asyncio
import contextlib
import contextvars
import copy
import enum
import functools
import itertools
import logging
import random
import threading
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pydantic
import pytest
import torch
from diffusers import DiffusionPipeline
from helpers import assert_same
from torch import nn

from picard_diffusion import parallelize, speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS, T = 16, TypeVar("T")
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
        x = x - (1 + VARIABLE.get() + float(factor()) / 10) * output.sample / STEPS
    return x


class Own(DiffusionPipeline):
    def __init__(self, unet):
        self.register_modules(unet=unet)

    def __call__(self, factors):
        return loop(self.unet, factors[0])


def inheritance():
    class Base(abc.ABC, Generic[T]):
        seen: ClassVar = []

        @abc.abstractmethod
        def __call__(self):
            self.seen.append(0)
            self.__class__.total = len(self.seen)

    class Derived(Base[int]):
        __slots__ = ("_count",)

        @property
        def count(self):
            return getattr(self, "_count", 0)

        @count.setter
        def count(self, value):
            self._count = value

        @functools.cached_property
        def unit(self):
            return self.half(1)

        @classmethod
        def half(cls, value):
            return value / 2

        @torch.no_grad()
        def __call__(self):
            super().__call__()
            self.count += self.unit
            return self.count + self.total

    return Derived()


def records():
    class Mode(enum.Enum):
        UP = 1

    class Pair(NamedTuple):
        mode: Mode
        seen: list

    @dataclass(slots=True)
    class State:
        pair: Pair
        counts: dict = field(default_factory=lambda: defaultdict(Counter))

    def factor():
        nonlocal state
        state = replace(state)
        state.counts["a"]["b"] += 1
        match state:
            case State(pair=Pair(Mode.UP, seen)):
                seen.append(0)
        return len(copy.deepcopy(state).pair.seen) + state.counts["a"].total()

    state = State(Pair(Mode.UP, []))
    return factor


def a_validated_model():
    class Job(pydantic.BaseModel):
        done: int = 0
        steps: list[int] = []

    def factor():
        job.done += 1
        job.steps.append(0)
        return job.done + len(job.steps)

    job = Job()
    return factor


def twin_closures():
    def counter(step):
        def count():
            nonlocal total
            return (total := total + step)

        total = 0
        return count

    one, other = counter(1), counter(2)
    return lambda: one() - other() / 4


def computed_names():
    def factor(holder, memory=[]):  # noqa: B006
        getattr(holder, "_".join("ab")).append(0)
        memory.append(0)
        return len(memory) + sum(map(len, vars(holder).values()))

    return functools.partial(factor, SimpleNamespace(**{"_".join("ab"): []}))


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


def telling_others():
    def factor():
        with lock, ready, contextlib.suppress(KeyError):
            ready.notify_all()
        logging.getLogger("application").debug("a step")
        waiting.put_nowait(0)
        pool.submit(told.append, 0)
        threading.Thread(target=told.append, args=[0]).start()
        return stop.wait(0) + stop.is_set()

    lock, ready, stop = threading.RLock(), threading.Condition(), threading.Event()
    waiting, pool, told = asyncio.Queue(), ThreadPoolExecutor(1), []
    return factor


FACTORS = [
    *(inheritance, records, a_validated_model, twin_closures, computed_names, global_streams),
    *(seeds_at_each_step, writes_to_tensors, a_module_with_state, telling_others),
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

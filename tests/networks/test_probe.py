"""The tests of unknown code name the culprit, and cost few calls."""

import itertools
from collections import deque

import loops
import pytest
import torch
from applications import served
from diffusers.models.attention_processor import Attention, AttnProcessor2_0
from helpers import assert_same, batch_sizes, draw, seeded, use
from torch import nn

from picard_diffusion import parallelize, speculate
from picard_diffusion.networks.probe import require_stateless

MAPS = {}


class Harmless(AttnProcessor2_0):
    maps = MAPS

    def __call__(self, attn, x, **more):
        return self.finish(attn, super().__call__(attn, x))

    def finish(self, attn, output):
        return output


class OnItself(Harmless):
    def finish(self, attn, output):
        self.last_map = output.mean(-1)
        return output


class OnTheLayer(Harmless):
    def finish(self, attn, output):
        attn.last_map = output.mean(-1)
        return output


class InASharedDict(Harmless):
    def finish(self, attn, output):
        self.maps["last"] = output.mean(-1)
        return output


class Counting(Harmless):
    calls = 0

    def finish(self, attn, output):
        Counting.calls += 1
        return output


class Noisy(Harmless):
    def finish(self, attn, output):
        return output + torch.randn_like(output)


@pytest.mark.parametrize("culprit", [OnItself, OnTheLayer, InASharedDict, Counting, Noisy])
def test_a_refusal_names_the_processor_that_is_at_fault(culprit):
    kinds = Harmless, culprit, Harmless
    network = nn.Sequential(*(Attention(4, heads=1, dim_head=4, processor=k()) for k in kinds))
    x = torch.randn(1, 3, 4, generator=seeded())
    with pytest.raises(ValueError, match=f"support the attention processor {culprit.__name__}:"):
        require_stateless([network.eval()], lambda factor: network(factor * x))


def plain():
    return torch.tanh


def with_a_table():
    tables = {}
    return lambda x: x * tables.setdefault(x.shape, torch.ones(x.shape))


@pytest.mark.parametrize(("make", "most"), [(plain, 2), (with_a_table, 4)])
def test_the_calls_of_a_test_for_state(make, most):
    network, factors = make(), []
    require_stateless([network], lambda k: factors.append(k) or network(k * torch.ones(2)))
    assert len(factors) <= most


def near_cache(recall, keep):
    def network(x):
        if (last := recall()) is not None and (x - last).norm() < 0.1 * last.norm():
            return last.tanh()
        keep(x)
        return x.tanh()

    return network


def in_a_deque(folder):
    last = deque([None], maxlen=1)
    return near_cache(lambda: last[0], last.append)


def in_a_file(folder):
    torch.save(None, path := str(folder / "last"))
    return near_cache(lambda: torch.load(path), lambda x: torch.save(x, path))


def in_a_generator(folder):
    def holding(last=None):
        while True:
            last = last if (given := (yield last)) is None else given

    next(held := holding())
    return near_cache(held.__next__, held.send)


def in_an_iterator(folder):
    count = itertools.count()
    return lambda x: x * (1 + (next(count) > 2))


@pytest.mark.parametrize("make", [in_a_deque, in_a_file, in_a_generator, in_an_iterator])
def test_state_that_two_equal_calls_would_not_show(make, tmp_path):
    network = make(tmp_path)
    with pytest.raises(ValueError, match="two ways"):
        require_stateless([network], lambda factor: network(factor * torch.ones(2)))


def test_a_network_with_its_own_code_is_tested_once_and_not_at_every_width(stock):
    class Own(type(stock.unet)):
        def forward(self, sample, *args, **kwargs):
            sample = sample.reshape(len(sample), -1).view(sample.shape)
            return super().forward(sample, *args, **kwargs)

    use(stock, "Picard").unet.__class__ = Own
    with batch_sizes(stock.unet) as sizes:
        report = draw(parallelize(stock, depth=8), steps=24, guidance_scale=1).report
    assert len({len(steps) for steps in report.wavefront}) > 3
    assert len(sizes) <= report.rounds + 4


@pytest.mark.parametrize(
    "flaw",
    [
        lambda y, gains: y * (1 + (len(y) > 8)),
        lambda y, gains: -y if len(y) > 8 else y,
        lambda y, gains: y * gains[len(y) > 8],
    ],
    ids=["a number", "an operation", "a weight"],
)
def test_a_network_that_goes_by_the_size_of_a_later_batch(flaw):
    gains, rows = (torch.ones(()), torch.zeros(())), []

    def network(x, t):
        rows.append(len(x))
        return flaw(torch.tanh(x.roll(1, 1)) + t[:, None], gains)

    def loop(network):
        x = torch.randn(1, 16, generator=seeded())
        for step in range(48):
            x = x - network(x, torch.tensor([step / 48])) / 48
        return x

    assert_same(speculate(loop, network, window=12).value, loop(network), 5e-3)
    assert 8 in rows[: rows.index(12)]


@pytest.mark.parametrize("place", ["attribute", "class", "closure", "dict"])
def test_a_cache_that_a_number_switches_on_between_requests(place):
    class Cached(torch.nn.Module):
        threshold, last = 0.0, None

        def forward(self, x, sigma):
            limit = self.threshold + outside + table["threshold"]
            if limit and self.last and (x - self.last[0]).norm() < limit * x.norm():
                return self.last[1]
            self.last = (x, x.tanh()) if limit else None
            return x.tanh()

    network, outside, table = Cached(), 0.0, {"threshold": 0.0}
    speculate(loops.euler, network, window=4)
    if place in ("attribute", "class"):
        (network if place == "attribute" else Cached).threshold = 0.3
    outside, table["threshold"] = 0.3 * (place == "closure"), 0.3 * (place == "dict")
    with pytest.raises(ValueError, match="does not support the forward of Cached"):
        speculate(loops.euler, network, window=4)


class Unbound:
    __slots__ = ("name",)

    def __getattr__(self, key):
        raise TypeError("not bound to a table")


class Lazy:
    def __getattribute__(self, key):
        raise RuntimeError("outside of a request")


@pytest.mark.parametrize("kind", [Unbound, Lazy])
def test_an_object_beside_the_network_is_asked_nothing(kind):
    thing, pipe = kind(), served([])
    vars(pipe)["thing"] = vars(pipe.unet)["thing"] = thing
    assert_same(parallelize(pipe, window=4)(), pipe(), 5e-3)
    assert (
        speculate(loops.euler, lambda x, t: x.tanh() * (thing is not None), window=4).report.rounds
        < 16
    )

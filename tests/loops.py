"""Hand-written samplers, and a network whose ideal output has a closed form."""

import math
from itertools import pairwise

import torch
from helpers import assert_same, seeded
from torch import nn

from picard_diffusion import speculate

CENTRES = torch.randn(5, 16, generator=seeded(7))


class Denoiser(nn.Module):
    """The exact clean-sample estimate for a mixture of Gaussians. `pull` favours the first."""

    def __init__(self):
        super().__init__()
        self.centres = nn.Parameter(CENTRES.clone(), requires_grad=False)

    def forward(self, x, sigma, pull=None):
        variance = 0.25 + torch.as_tensor(sigma, device=x.device).reshape(-1, 1) ** 2
        logits = -(x[:, None] - self.centres).square().sum(2) / (2 * variance)
        if pull is not None:
            logits = logits + nn.functional.pad(pull, (0, 4))
        mean = logits.softmax(1) @ self.centres
        return mean + 0.25 / variance * (x - mean)


def checked_run(loop, network, near, **settings):
    """The result, once its value and the global stream have been held against the plain loop's."""
    network = network or Denoiser()
    torch.manual_seed(0)
    expected, state = loop(network), torch.get_rng_state()
    torch.manual_seed(0)
    result = speculate(loop, network, **{"window": 4} | settings)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same(result.value, expected, near)
    return result


def sigmas(steps):
    return torch.logspace(1, math.log10(0.02), steps + 1).tolist()


def euler(network, steps=32, rows=2, device="cpu"):
    levels = sigmas(steps)
    x = levels[0] * torch.randn(rows, 16, generator=seeded()).to(device)
    for now, then in pairwise(levels):
        x = x + (then / now - 1) * (x - network(x, torch.full((rows,), now, device=device)))
    return x


def ancestral(network, generator=None):
    """Its noise comes from the global stream, and its time is a plain number."""
    levels = sigmas(48)
    x = levels[0] * torch.randn(2, 16, generator=generator)
    for now, then in pairwise(levels):
        down = then**2 / now
        x += (down / now - 1) * (x - network(x, now))
        x += math.sqrt(then**2 - down**2) * torch.randn(2, 16, generator=generator)
    return x


def heun(network):
    levels = torch.tensor(sigmas(16))
    x = levels[0] * torch.randn(2, 16, generator=seeded())
    for now, then in pairwise(levels):
        slope = (x - network(x, sigma=now)) / now
        ahead = x + (then - now) * slope
        x = x + (then - now) * (slope + (ahead - network(ahead, sigma=then)) / then) / 2
    return x


def guided(network):
    """Two calls a step."""

    def both(x, sigma):
        plain = network(x, sigma, torch.zeros(1, 1))
        return plain + 2 * (network(x, sigma, torch.ones(1, 1)) - plain)

    return euler(both, rows=1)

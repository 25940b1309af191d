"""Samplers as people write them. Each takes a `Denoiser`, and makes 24 calls."""

import math
import random
from itertools import pairwise

import numpy as np
import torch
from diffusers import DDIMScheduler, DPMSolverMultistepScheduler, EulerAncestralDiscreteScheduler
from helpers import seeded
from scipy import integrate

STEPS = 24
RAMP = torch.linspace(0, 1, STEPS + 1)
SIGMAS = (10 ** (1 / 7) + RAMP * (0.05 ** (1 / 7) - 10 ** (1 / 7))) ** 7  # Karras' spacing.
POWERS = np.cumprod(1 - np.linspace(1e-4, 0.01, 1000))
LEVELS = np.sqrt((1 - POWERS) / POWERS)


def start():
    return 10 * torch.randn(2, 16, generator=seeded())


def by_rows_of_a_tensor(network):
    x, later = start(), SIGMAS[1:]
    for now, then in zip(SIGMAS, later, strict=False):
        x = x + (then / now - 1) * (x - network(x, now))
    return x


def by_an_index(network):
    x, ones = start(), torch.ones(2)
    for i in range(STEPS):
        slope = (x - network(x, SIGMAS[i] * ones)) / SIGMAS[i]
        x = x + slope * (SIGMAS[i + 1] - SIGMAS[i])
    return x


def by_slices(network):
    x = start()
    for i in range(STEPS):
        x = x + (SIGMAS[i + 1 : i + 2] / SIGMAS[i : i + 1] - 1) * (
            x - network(x, SIGMAS[i : i + 1])
        )
    return x


def by_tolist(network):
    x = start()
    for now, then in pairwise(SIGMAS.tolist()):
        x = x + (then - now) * (x - network(x, now)) / now
    return x


def by_items_in_thousandths(network):
    x = start()
    for i, now in enumerate((1000 * SIGMAS)[:-1]):
        x = x + (SIGMAS[i + 1] / SIGMAS[i] - 1) * (x - network(x, now.item() / 1000))
    return x


def by_a_list_of_tensors(network):
    x, times = start(), [torch.full((2,), sigma) for sigma in SIGMAS.tolist()]
    for i in range(STEPS):
        x = x + (times[i + 1] / times[i] - 1)[:, None] * (x - network(x, times[i]))
    return x


def by_a_range_with_numpy(network):
    x = start()
    for t in range(984, 24, -40):
        sigma = torch.from_numpy(LEVELS)[torch.LongTensor([t])].float()
        x = x + float(LEVELS[t - 40] / LEVELS[t] - 1) * (x - network(x, sigma))
    return x


def by_fractions(time):
    def loop(network):
        x = start() / 10
        for k in range(STEPS):
            x = x - (x - network(x, time(k))) / STEPS
        return x

    return loop


def by_a_running_time(network):
    x, t = start() / 10, 1.0
    while t > 0.01:
        x, t = x - (x - network(x, t)) / STEPS, t - 1 / STEPS
    return x


def in_place(network):
    x, velocity = start(), torch.zeros(2, 16)
    for now, then in pairwise(SIGMAS):
        torch.sub(x, network(x, now), out=velocity)
        velocity *= then / now - 1
        x[:, :8] += velocity[:, :8]
        x[:, 8:].add_(velocity[:, 8:])
    return x


def two_steps_in_log_time(network):
    """DPM-Solver++ (2M), in the manner of k-diffusion."""
    x, old = start(), None
    for i in range(STEPS):
        clean = network(x, SIGMAS[i] * x.new_ones(2))
        h = SIGMAS[i].log() - SIGMAS[i + 1].log()
        if old is None or SIGMAS[i + 1] == 0:
            lead = clean
        else:
            r = (SIGMAS[i - 1].log() - SIGMAS[i].log()) / h
            lead = (1 + 1 / (2 * r)) * clean - old / (2 * r)
        x, old = SIGMAS[i + 1] / SIGMAS[i] * x - (-h).expm1() * lead, clean
    return x


def linear_multistep(network):
    """Of order 4, with coefficients from SciPy, in the manner of k-diffusion."""
    x, slopes, levels = start(), [], SIGMAS.numpy()

    def weight(order, i, j):
        def basis(tau):
            others = (levels[i - k] for k in range(order) if k != j)
            return math.prod((tau - level) / (levels[i - j] - level) for level in others)

        return integrate.quad(basis, levels[i], levels[i + 1], epsrel=1e-4)[0]

    for i in range(STEPS):
        slopes = [(x - network(x, SIGMAS[i] * x.new_ones(2))) / SIGMAS[i], *slopes[:3]]
        x = x + sum(weight(len(slopes), i, j) * slope for j, slope in enumerate(slopes))
    return x


def with_global_noise(network):
    x = start()
    for now, then in pairwise(SIGMAS):
        down = then**2 / now
        x = x + (down / now - 1) * (x - network(x, now))
        x = x + (then**2 - down**2).sqrt() * torch.randn_like(x)
    return x


ROWS = [*zip(SIGMAS, SIGMAS[1:], torch.randn(STEPS, 2, 16, generator=seeded(1)), strict=False)]


def with_rows_taken_beforehand(network):
    x = start()
    for now, then, noise in ROWS:
        x = x + (then / now - 1) * (x - network(x, now)) + 0.02 * then * noise
    return x


def with_a_scheduler(kind, **config):
    def loop(network):
        (scheduler := kind(beta_end=0.01, **config)).set_timesteps(STEPS)
        x = start() / 10 * scheduler.init_noise_sigma
        for t in scheduler.timesteps:
            power = scheduler.alphas_cumprod[t.long()]
            given, sigma = scheduler.scale_model_input(x, t) / power.sqrt(), (1 / power - 1).sqrt()
            x = scheduler.step((given - network(given, sigma)) / sigma, t, x).prev_sample
        return x

    return loop


def from_a_generator(network):
    x = start()
    for now, then in (pair for pair in pairwise(SIGMAS)):
        x = x + (then / now - 1) * (x - network(x, now))
    return x


def with_no_source():
    body = "x = x + (then / now - 1) * (x - net(x, now))"
    text = f"def loop(net):\n x = start()\n for now, then in pairwise(SIGMAS): {body}\n return x"
    exec(text, names := dict(globals()))
    return names["loop"]


FORESEEN = {
    **{
        loop.__name__: loop
        for loop in (
            *(by_rows_of_a_tensor, by_an_index, by_slices, by_tolist, by_items_in_thousandths),
            *(by_a_list_of_tensors, by_a_range_with_numpy, by_a_running_time, in_place),
            *(two_steps_in_log_time, linear_multistep, with_global_noise, from_a_generator),
            with_rows_taken_beforehand,
        )
    },
    "k / n": by_fractions(lambda k: (STEPS - k) / STEPS),
    "1 - k / n": by_fractions(lambda k: 1 - k / STEPS),
    "numpy's linspace": by_fractions(np.linspace(1, 0.05, STEPS).item),
    "DDIM": with_a_scheduler(DDIMScheduler, clip_sample=False),
    "DPM++": with_a_scheduler(DPMSolverMultistepScheduler),
    "Euler a": with_a_scheduler(EulerAncestralDiscreteScheduler, timestep_spacing="leading"),
    "no source": with_no_source(),
}


def updated_in_numpy(network):
    x = start()
    for now, then in pairwise(SIGMAS.tolist()):
        clean = network(x, now).numpy()
        x = torch.from_numpy(x.numpy() + (then / now - 1) * (x.numpy() - clean))
    return x


def updated_behind_torchs_back(network):
    x = start()
    for now, then in pairwise(SIGMAS.tolist()):
        x.numpy()[:] += (then / now - 1) * (x - network(x, now)).numpy()
    return x


def with_times_from_numpy(network):
    x = start()
    for now, then in pairwise(np.geomspace(10, 0.05, STEPS + 1) + np.arange(STEPS + 1) ** 0.5 / 99):
        x = x + (then / now - 1) * (x - network(x, sigma=float(now)))
    return x


def with_noise_from_numpy(network):
    x, stream = start(), np.random.default_rng(0)
    for now, then in pairwise(SIGMAS):
        noise = torch.tensor(stream.normal(size=(2, 16)), dtype=torch.float32)
        x = x + (then / now - 1) * (x - network(x, now)) + 0.3 * then * noise
    return x


def with_noise_from_dice(network):
    x, dice = start(), random.Random(0)
    for now, then in pairwise(SIGMAS):
        x = x + (then / now - 1) * (x - network(x, now)) + dice.gauss() * then
    return x


#: With words that the warning must have.
UNFORESEEN = {
    updated_in_numpy: "make it with torch",
    updated_behind_torchs_back: "make it with torch",
    with_times_from_numpy: "argument `sigma` .* take it from a tensor",
    with_noise_from_numpy: "make it with torch",
    with_noise_from_dice: "keep it in a tensor",
}

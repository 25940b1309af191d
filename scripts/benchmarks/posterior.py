"""Langevin sampling beside Pyro's NUTS and plain loops, on one chain."""

import contextlib
import functools
import math
import statistics
import time
import warnings

import arviz
import torch
from pyro.infer import MCMC, NUTS

from picard_diffusion import langevin

from . import regressions
from .common import print_table

MODELS = {
    "linear, diabetes": regressions.diabetes,
    "Poisson, chin-ups": regressions.chin_ups,
    "logistic, wine": regressions.wine,
    "logistic, breast cancer": regressions.cancer,
    "linear, collinear": functools.partial(regressions.collinear, 200, 600),
    "hierarchy, non-centred": regressions.groups,
}
DRAWS, LOOP_STEPS, NUTS_SECONDS = 1000, 2000, 20


def main(args) -> None:
    names = list(MODELS)[1:3] if args.quick else list(MODELS)
    langevin.posterior(lambda x: -x @ x, torch.zeros(1, 2))  # Torch imports much on first use.
    header = ["posterior", "d", "ours", "plain loop", "NUTS", "NUTS, helped"]
    header += ["over the loop", "over the better NUTS", "steps a round", "error of mean, deviation"]
    print("Effective samples a second, of the worst coordinate, warm-up included\n")
    print_table(header, [contest(name, 1 if args.quick else 3) for name in names])
    fixed_step(args.quick)


def contest(name: str, seeds: int) -> list:
    model = MODELS[name]()
    log_density, x0 = model.log_density(), torch.zeros(1, model.d, dtype=torch.float64)
    ours, loop, fits = [], [], []
    for seed in range(100, 100 + seeds):
        generator = torch.Generator().manual_seed(seed)
        fit, seconds = timed(langevin.posterior, log_density, x0, DRAWS, generator=generator)
        ours.append(speed(fit.draws[0], seconds))
        loop.append(speed(fit.draws[0], fit.report.steps * seconds_a_step(log_density, fit)))
        fits.append(fit)
    ours, loop = statistics.median(ours), statistics.median(loop)

    mean, root = whitening(fits[0])
    unaided = speed(*timed(nuts, log_density, x0[0], 500, full_mass=True))
    white, seconds = timed(
        nuts, lambda y: log_density(mean + root @ y), x0[0], 150, adapt_mass_matrix=False
    )
    helped = speed(mean + white @ root.T, seconds)
    errors = torch.tensor([regressions.errors(fit.draws, model.moments) for fit in fits]).amax(0)
    return [
        name,
        model.d,
        *(f"{rate:.0f}" if rate else "unfinished" for rate in (ours, loop, unaided, helped)),
        f"{ours / loop:.1f}x",
        f"{ours / max(unaided, helped):.1f}x" if unaided or helped else "",
        f"{statistics.median(fit.report.steps / fit.report.rounds for fit in fits):.0f}",
        f"{errors[0]:.2f}, {errors[1]:.0%}",
    ]


def speed(draws, seconds: float) -> float:
    """By ArviZ's bulk ESS for every contender; 0 without draws."""
    if len(draws) < 8:
        return 0.0
    return min(arviz.ess(column[None]) for column in draws.T.numpy()) / seconds


def whitening(fit):
    draws = fit.draws.flatten(0, 1)
    return draws.mean(0), torch.linalg.cholesky(draws.T.cov())


def seconds_a_step(log_density, fit) -> float:
    """Of the same chain in a plain loop, with its tuning and its noise given for free."""
    x, root = whitening(fit)
    pull = fit.step_size * root @ root.T
    noise = torch.randn(LOOP_STEPS + 1, len(x), dtype=x.dtype)
    pushes = ((noise[1:] + noise[:-1]) @ root.T * math.sqrt(fit.step_size / 2)).unbind()
    start = time.perf_counter()
    for push in pushes:
        (score,) = torch.autograd.grad(log_density(x.requires_grad_()), x)
        x = torch.addmv(x.detach() + push, pull, score)
    return (time.perf_counter() - start) / LOOP_STEPS


def nuts(log_density, start, warm_up: int, **settings):
    """The draws that it has made when it ends, or when its time is up."""
    torch.manual_seed(0)
    draws, deadline = [start], time.perf_counter() + NUTS_SECONDS

    def keep(kernel, sample, stage, index):
        if stage == "Sample":
            draws.append(sample["x"].detach())
        if time.perf_counter() > deadline:
            raise TimeoutError

    kernel = NUTS(potential_fn=lambda sample: -log_density(sample["x"]), **settings)
    options = {"initial_params": {"x": start.clone()}, "hook_fn": keep, "disable_progbar": True}
    with contextlib.suppress(TimeoutError):
        MCMC(kernel, DRAWS, warm_up, **options).run()
    return torch.stack(draws)[1:]


def fixed_step(quick: bool) -> None:
    """`sample` on the breast-cancer regression, with a gradient written by hand."""
    model = regressions.cancer()
    features, labels = model.features[:, 1:].float().contiguous(), model.outcomes.float()
    beta = 1 + torch.linalg.matrix_norm(features, 2).item() ** 2 / 4  # With a N(0, I) prior.
    step_size, steps = 0.1 / beta, 2000 if quick else 20_000
    x0 = torch.zeros(1, features.shape[1])

    def grad_f(w):
        return (torch.sigmoid(w @ features.T) - labels) @ features + w

    def sample(grad, seed, **options):
        options |= {"step_size": step_size, "generator": torch.Generator().manual_seed(seed)}
        with warnings.catch_warnings(action="ignore"):  # Only the path matters here.
            return langevin.sample(grad, x0, steps=steps, **options)

    def plain_loop(noises):
        x = x0
        for noise in noises:
            x = x - step_size * grad_f(x) + noise
        return x

    deviations = regressions.Generalised(features.double(), labels.double(), 1.0).moments[1]
    rounds, errors, ratios = [], [], ([], [])
    for seed in range(1 if quick else 15):
        walk = sample(torch.zeros_like, seed, thin=1).path[0].double()
        noises = walk.diff(dim=0, prepend=x0).float().unbind()
        fresh = ((2 * step_size) ** 0.5 * torch.randn_like(x0) for _ in range(steps))
        _, plain_seconds = timed(plain_loop, fresh)
        expected, given_seconds = timed(plain_loop, noises)
        result, seconds = timed(sample, grad_f, seed)
        ratios[0].append(plain_seconds / seconds)
        ratios[1].append(given_seconds / seconds)
        rounds.append(steps / result.report.rounds)
        errors.append(((result.sample - expected).abs() / deviations).max().item())
    speeds = [f"{statistics.median(r):.1f}x ({min(r):.1f}-{max(r):.1f})" for r in ratios]
    header = ["less time than a plain loop", "than one given its noise for free", "worst end gap"]
    print_table(
        ["fewer rounds", *header],
        [[f"{statistics.median(rounds):.0f}x", *speeds, f"{max(errors):.2%} of a deviation"]],
    )


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start

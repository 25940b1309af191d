"""Bayesian logistic regression on scikit-learn's breast-cancer data: one chain, 20,000 steps."""

import statistics
import time

import torch
from sklearn.datasets import load_breast_cancer

from picard_diffusion import langevin

from .common import print_table


def main(args) -> None:
    features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
    features = ((features - features.mean(0)) / features.std(0)).float()
    beta = 1 + torch.linalg.matrix_norm(features, 2).item() ** 2 / 4  # With a N(0, I) prior.
    step_size, steps, labels = 0.1 / beta, 2000 if args.quick else 20_000, labels.float()
    x0 = torch.zeros(1, features.shape[1])

    def grad_f(w):
        return (torch.sigmoid(w @ features.T) - labels) @ features + w

    def sample(grad, seed, start=x0, **options):
        options = {"step_size": step_size, "steps": steps} | options
        return langevin.sample(
            grad, start, generator=torch.Generator().manual_seed(seed), **options
        )

    def plain_loop(noises):
        x = x0
        for noise in noises:
            x = x - step_size * grad_f(x) + noise
        return x

    many = sample(
        grad_f, 0, x0.repeat(200, 1), step_size=10 * step_size, steps=steps // 2, window=1
    )
    deviations = many.sample.std(0)
    rounds, errors, ratios = [], [], ([], [])
    for seed in range(1 if args.quick else 15):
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


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start

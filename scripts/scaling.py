"""The paper's claim put to the test: rounds for a fixed accuracy, as the dimension d grows.

    python scripts/scaling.py --plot docs/scaling.png

The grid is refined as the theorems say. A method's count is the least number of rounds that ends
within EPSILON of the sequential sample on the same noise, in Euclidean distance over all d
coordinates. Needs the `bench` extra.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from picard_diffusion import langevin, speculate
from picard_diffusion.solver.diagonal import diagonal
from picard_diffusion.solver.grid import exponential_step, paper_grid, slices_of
from picard_diffusion.solver.levels import Level

EPSILON = 0.1
METHODS = ("sequential", "slice by slice", "paper's wavefront", "adaptive")


def least(is_enough: Callable[[int], bool]) -> int:
    """The least count that is enough, by doubling and bisection."""
    low, high = 0, 1
    while not is_enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def is_close(x, exact) -> bool:
    return bool((x - exact).norm() <= EPSILON)


def fewest_rounds(run: Callable[[float], tuple], exact, tolerance: float) -> int:
    """Halve the tolerance until the sample is close enough."""
    while not is_close((outcome := run(tolerance))[0], exact):
        tolerance /= 2
    return outcome[1]


def langevin_rounds(target: str, d: int, seed: int) -> list[int]:
    """Curvature from 1 to 2, so h = 0.05, N = 20 log(d / eps^2), and M = d / 4, in place of the
    theorem's 2 d / eps^2. P is the theorem's."""
    curvatures = torch.linspace(1, 2, d)
    grad = (lambda x: x * curvatures) if target == "Gaussian" else (lambda x: x + x.tanh())
    slices, points, inner = math.ceil(20 * math.log(d / EPSILON**2)), d // 4, 5
    step, x0 = 0.05 / points, torch.zeros(1, d)

    def run(grad=grad, **options):
        generator = torch.Generator().manual_seed(seed)
        options |= {"step_size": step, "steps": slices * points, "generator": generator}
        return langevin.sample(grad, x0, **options)

    walk = run(torch.zeros_like, thin=1).path[0]
    noises = walk.diff(dim=0, prepend=x0)
    exact = x0
    for noise in noises:
        exact = exact - step * grad(exact) + noise

    def slice_by_slice(sweeps: int):
        x = x0
        for brownian in noises.view(slices, points, d).cumsum(1):
            states = x.expand(points, d)
            for _ in range(sweeps):
                states = x - step * grad(torch.cat([x, states[:-1]])).cumsum(0) + brownian
            x = states[-1:]
        return x

    def adaptive(tolerance: float):
        result = run(window=slices * points // 8, tolerance=tolerance)
        return result.sample, result.report.rounds

    paper = partial(run, num_slices=slices, inner_iterations=inner)
    depth = least(lambda depth: is_close(paper(depth=depth).sample, exact))
    return [
        slices * points,
        slices * least(lambda sweeps: is_close(slice_by_slice(sweeps), exact)),
        slices + (slices + depth - 1) * inner,
        fewest_rounds(adaptive, exact, 1.0),
    ]


def fixed_depth(start, slices, depth, evaluate, advance):
    """Algorithm 2: the sample after `depth` Picard iterations, in N + J rounds.

    Pass 0 is the paper's start, which takes every score of a slice at the slice's first point.
    Each later pass takes them at the points of the pass before.

    Args:
        start: The sample at the first grid point.
        slices: The steps of each time slice.
        depth: The paper's J.
        evaluate: One round: the scores of some steps, given their stacked points.
        advance: `advance(step, x, score)` is the next point. Its noise is fixed for each step.
    """
    points = [start] * slices[-1].stop
    entries = [start] * (len(slices) + 1)
    for wave, active in enumerate(diagonal(len(slices), depth + 1)):
        if wave < len(slices):
            for step in slices[wave]:
                points[step] = entries[wave]
        steps = range(slices[active[0]].start, slices[active[-1]].stop)
        scores = evaluate(steps, torch.stack(points[steps.start : steps.stop]))
        for n in reversed(active):  # Later slices first: they read what the last wave left.
            x = entries[n]
            for step in slices[n]:
                points[step], x = x, advance(step, x, scores[step - steps.start])
            entries[n + 1] = x
    return entries[-1]


class Diffusion:
    """The reverse SDE for data of unit variance, with T = log(d / eps^2), slices of length about 1,
    an early stop at 0.05, and d T / 4 + 24 steps, in place of the theorem's d T^2 / eps^2."""

    def __init__(self, target: str, d: int, seed: int):
        horizon = math.log(d / EPSILON**2)
        self.steps = math.ceil(d * horizon / 4) + 24
        grid = paper_grid(horizon, 0.05, self.steps, round(horizon))
        self.slices = slices_of(grid.slice_starts, 0, self.steps)
        self.levels = [Level.at_time("sample", time) for time in grid.times[:-1]]
        self.weights = [exponential_step(-change, False) for change in np.diff(grid.times)]
        self.powers = torch.tensor([level.signal**2 for level in self.levels])[:, None, None]
        noises = torch.randn(self.steps + 1, 1, d, generator=torch.Generator().manual_seed(seed))
        self.start, *self.noises = noises
        # Each coordinate is N(0, v), or an even mix of N(0.9, 0.19) and N(-0.9, 0.19).
        is_gaussian = target == "Gaussian"
        self.centre, self.variance = (
            (0, torch.linspace(0.1, 1.9, d)) if is_gaussian else (0.9, 0.19)
        )

    def score(self, steps: range, x):
        return self._score(self.powers[steps.start : steps.stop], x)

    def _score(self, power, x):
        mean, variance = power.sqrt() * self.centre, power * self.variance + 1 - power
        return (mean * torch.tanh(mean * x / variance) - x) / variance

    def advance(self, step: int, x, score):
        of_x, of_score, of_noise = self.weights[step]
        return (of_x * x).add_(score, alpha=of_score).add_(self.noises[step], alpha=of_noise)

    def sequential(self):
        x = self.start
        for step in range(self.steps):
            x = self.advance(step, x, self.score(range(step, step + 1), x)[0])
        return x

    def slice_by_slice(self, sweeps: int):
        x = self.start
        for steps in self.slices:
            points = [x] * (len(steps) + 1)
            for _ in range(sweeps):
                scores = zip(steps, self.score(steps, torch.stack(points[:-1])), strict=True)
                points = list(
                    accumulate(scores, lambda y, s: self.advance(s[0], y, s[1]), initial=x)
                )
            x = points[-1]
        return x

    def wavefront(self, depth: int):
        return fixed_depth(self.start, self.slices, depth, self.score, self.advance)

    def adaptive(self, tolerance: float):
        """The pipelines' sampler, with no limit on the window. The network predicts x0."""

        def clean(x, step):
            power = self.powers[step, 0]
            return (x + (1 - power) * self._score(power, x)) / power.sqrt()

        def loop(network):
            x = self.start
            tables = (
                torch.arange(self.steps)[:, None],
                self.powers[:, 0],
                torch.tensor(self.weights).float(),
            )
            for step, power, weights, noise in zip(*tables, self.noises, strict=True):
                score = (power.sqrt() * network(x, step) - x) / (1 - power)
                x = weights[0] * x + weights[1] * score + weights[2] * noise
            return x

        result = speculate(loop, clean, window=self.steps, tolerance=tolerance)
        return result.value, result.report.rounds


def diffusion_rounds(target: str, d: int, seed: int) -> list[int]:
    problem = Diffusion(target, d, seed)
    exact, slices = problem.sequential(), len(problem.slices)
    return [
        problem.steps,
        slices * least(lambda sweeps: is_close(problem.slice_by_slice(sweeps), exact)),
        slices + least(lambda depth: is_close(problem.wavefront(depth), exact)),
        fewest_rounds(problem.adaptive, exact, 2.0),
    ]


PANELS = [
    ("Langevin", "Gaussian", langevin_rounds),
    ("Langevin", "log cosh", langevin_rounds),
    ("diffusion", "Gaussian", diffusion_rounds),
    ("diffusion", "mixture", diffusion_rounds),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[4, 16, 64, 256, 1024])
    parser.add_argument("--seeds", type=int, default=3, help="each count is a median over these")
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "depth=")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    print(f"| problem | target | {' | '.join(METHODS)} |\n|{'---|' * (2 + len(METHODS))}")
    for axes, (problem, target, count) in zip(figure.subplots(1, 4), PANELS, strict=True):
        runs = [[count(target, d, seed) for seed in range(args.seeds)] for d in args.dimensions]
        medians = [map(statistics.median_low, zip(*run, strict=True)) for run in runs]
        curves = list(zip(*medians, strict=True))
        for method, curve in zip(METHODS, curves, strict=True):
            axes.loglog(args.dimensions, curve, "o-", label=method)
        axes.set(title=f"{problem}, {target}", xlabel="d", ylabel="rounds")
        cells = " | ".join(", ".join(map(str, curve)) for curve in curves)
        print(f"| {problem} | {target} | {cells} |", flush=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()

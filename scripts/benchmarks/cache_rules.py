"""Rules that skip a network's calls as feature caches do, and a way to run one in a stock pipeline.

EasyCache and Spectrum are our rewrites from descriptions, and are not their authors' code. Every
rule here sees only the network's input and output, and only the past.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol
from unittest import mock

import numpy as np
from diffusers.models.unets.unet_2d import UNet2DOutput
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from .panel import denoiser_of


class Rule(Protocol):
    def guess(self, step: int, x: Tensor) -> Tensor | None:
        """The output for the input `x`, or None if the network must run."""

    def learn(self, step: int, x: Tensor, y: Tensor) -> None:
        """Take note of an evaluation."""


@dataclass
class Forecast:
    """Evaluates fixed steps, and answers the others with a weighted sum of the outputs so far."""

    evaluated: set[int]
    weights: Callable[[list[int], int], np.ndarray]
    _outputs: dict[int, Tensor] = field(default_factory=dict)

    def guess(self, step, x):
        if step in self.evaluated:
            return None
        weights = self.weights([*self._outputs], step).tolist()
        return sum(w * y for w, y in zip(weights, self._outputs.values(), strict=True))

    def learn(self, step, x, y):
        self._outputs[step] = y


class EasyCache:
    """Reuses the last `output - input` until the output's estimated change reaches a threshold."""

    def __init__(self, steps: int, threshold: float, head: int, tail: int):
        self._threshold, self._skippable = threshold, range(head, steps - tail)
        self._before = self._x = self._y = self._rate = None
        self._change = 0.0

    def guess(self, step, x):
        before, self._before = self._before, x
        if self._rate is None or step not in self._skippable:
            return None
        self._change += self._rate * _size(x - before) / _size(self._y)
        return x + self._y - self._x if self._change < self._threshold else None

    def learn(self, step, x, y):
        if self._x is not None:
            self._rate = _size(y - self._y) / _size(x - self._x)
        self._x, self._y, self._change = x, y, 0.0


def holding(steps: int, calls: int, **schedule) -> Forecast:
    """Repeats the last output."""
    return Forecast(_spread(steps, calls, **schedule), lambda known, _: np.eye(len(known))[-1])


def line(steps: int, calls: int, **schedule) -> Forecast:
    """Continues the line through the last two outputs."""
    return Forecast(_spread(steps, calls, **schedule), _line_weights)


def spectrum(
    steps: int, calls: int, degree: int, ridge: float, blend: float, **schedule
) -> Forecast:
    """Fits Chebyshev polynomials to all outputs, and mixes in `1 - blend` of a line."""

    def weights(known, step):
        basis = chebvander(2 * np.array([*known, step]) / steps - 1, degree)
        past, present = basis[:-1], basis[-1]
        fit = past @ np.linalg.solve(past.T @ past + ridge * np.eye(degree + 1), present)
        return blend * fit + (1 - blend) * _line_weights(known, step)

    return Forecast(_widening(steps, calls, **schedule), weights)


def _line_weights(known: list[int], step: int) -> np.ndarray:
    reach = (step - known[-1]) / (known[-1] - known[-2])
    return np.array([0] * (len(known) - 2) + [-reach, 1 + reach])


def _spread(steps: int, calls: int, head: int, tail: int, skew: float) -> set[int]:
    """The first `head` steps, the last `tail`, and the other calls between them.

    With a `skew` of 0 those are even. At 1 their gaps grow from one step, and at -1 shrink to it.
    """
    gaps = calls - head - tail + 1
    shares = np.arange(1, gaps) / gaps
    skipped = (steps - calls) * (shares + skew * shares * (shares - 1))
    between = head + np.arange(gaps - 1) + skipped.round().astype(int)
    return {*range(head), *between.tolist(), *range(steps - tail, steps)}


def _widening(steps: int, calls: int, head: int, tail: int, growth: float) -> set[int]:
    """Spectrum's steps: gap j is `floor(w * (1 + growth * j))`, at the least w that fits `calls`.

    Its published setting has a w of 2 and a growth of 0.375.
    """
    for width in np.arange(0, steps, 0.005):
        gaps = [max(1, math.floor(width * (1 + growth * j))) for j in range(steps)]
        between = [step for step in (head - 1 + np.cumsum(gaps)).tolist() if step < steps]
        if len(evaluated := {*range(head), *between, *range(steps - tail, steps)}) <= calls:
            return evaluated
    raise ValueError(f"{calls} calls are too few for a head of {head} and a tail of {tail}.")


def _size(x: Tensor) -> float:
    return x.abs().mean().item()


@dataclass
class Cache:
    """A rule at work on one run of a first-order sampler, which has one call a step.

    Attributes:
        form: The prediction type that the rule works on, or None for the network's own. With
            "flow_prediction", any model looks to the rule like a flow model, in its input too.
    """

    rule: Rule
    scheduler: object
    form: str | None = None
    calls: int = 0
    inputs: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)

    def answer(self, x: Tensor, evaluate: Callable[[], Tensor]) -> Tensor:
        step = len(self.inputs)
        scale, of_x, of_y = self._conversion(step)
        if (guess := self.rule.guess(step, scale * x)) is not None:
            y = (guess - of_x * x) / of_y
        else:
            y = evaluate()
            self.calls += 1
            self.rule.learn(step, scale * x, of_x * x + of_y * y)
        self.inputs.append(x)
        self.outputs.append(y)
        return y

    def _conversion(self, step: int) -> tuple[float, float, float]:
        """The scale of the rule's input, and the shares of input and output in its output."""
        if self.form is None:
            return 1, 0, 1
        if hasattr(self.scheduler, "alphas_cumprod"):
            kept = self.scheduler.alphas_cumprod[self.scheduler.timesteps[step]].item()
            own, signal, noise = self.scheduler.config.prediction_type, kept**0.5, (1 - kept) ** 0.5
        else:
            noise = self.scheduler.sigmas[step].item()
            own, signal = "flow_prediction", 1 - noise
        mixes = {  # Of the clean sample and the noise.
            "sample": (1, 0),
            "epsilon": (0, 1),
            "v_prediction": (-noise, signal),
            "flow_prediction": (-1, 1),
        }
        shares = np.linalg.solve(np.transpose([(signal, noise), mixes[own]]), mixes[self.form])
        return 1 / (signal + noise) if self.form == "flow_prediction" else 1, *shares.tolist()


@contextmanager
def cached(pipe, rule: Rule, form: str | None = None, stock_outputs: Sequence[Tensor] = ()):
    """Let `rule` answer for the network during one call of `pipe`, and yield its `Cache`.

    Until the first skip a run is the stock one, so `stock_outputs` can spare those evaluations.
    They still count as calls.
    """
    network, cache = denoiser_of(pipe), Cache(rule, pipe.scheduler, form)
    real = network.forward

    def evaluate(args, kwargs):
        if cache.calls == len(cache.inputs) < len(stock_outputs):
            return stock_outputs[cache.calls]
        return real(*args, **kwargs)[0]

    def forward(*args, **kwargs):
        x = args[0] if args else kwargs["hidden_states"]
        return UNet2DOutput(cache.answer(x, functools.partial(evaluate, args, kwargs)))

    with mock.patch.object(network, "forward", forward):
        yield cache

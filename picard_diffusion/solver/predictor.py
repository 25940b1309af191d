"""Predicting a network of which nothing is known, from the calls that it has answered.

Inputs and outputs are (rows, values). No noise level, prediction type or guidance formula is
needed: all that the predictor knows, it learns during the run.
"""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .secants import Secants

#: An input, laid out like the output, and that output.
Point = tuple[Tensor, Tensor]

POINTS = 5  # A step is predicted from three earlier ones, and two more show how well.
_UNEVEN = 3.0
_RIDGE = 0.03
_SAMPLED = 2**15  # Of a longer row, about this many values are enough for a fit.

# The features of a new step, as mixtures of its input x0 and of the last three points.
_FEATURES = [
    # x0 x1 x2 x3 y1 y2 y3
    [1, -1, 0, 0, 0, 0, 0],
    [0, 1, -1, 0, 0, 0, 0],
    [0, 0, 1, -1, 0, 0, 0],
    [0, 0, 0, 0, 1, -1, 0],
    [0, 0, 0, 0, 0, 1, -1],
    [0, 1, 0, 0, 0, 0, 0],
    [0, 0, 0, 0, 1, 0, 0],
]
_PRIOR = [0, 0, 0, 0.8, 0, 0, 0]  # Most outputs go on nearly as they last moved.


class Predictor:
    """The network's outputs along one path, and how they change when an input moves.

    Attributes:
        path: The last steps of the real loop.
        secants: What steps that were evaluated twice have shown, if there were any.
    """

    def __init__(self, align: Callable[[Tensor], Tensor], resolution: float) -> None:
        """`align` lays an input out like an output. `resolution` is the relative rounding."""
        self._align, self._resolution = align, resolution
        self.path: deque[Point] = deque(maxlen=POINTS)
        self.secants: Secants | None = None

    def point(self, x: Tensor, y: Tensor) -> Point:
        return self._align(x), y

    def learn(self, step: int, x: Tensor, move: Tensor, change: Tensor) -> None:
        """At `step`, the input moved by `move` to `x`, and the output by `change`."""
        self.secants = self.secants or Secants(self._align, self._resolution)
        self.secants.learn(step, x, move, change)

    def extrapolated(self, path: Sequence[Point], x: Tensor, weights: Tensor) -> Tensor:
        """The output of a step that was never evaluated, which follows `path`."""
        return (weights @ _history(path, self._align(x))).view_as(path[-1][1])

    def forget(self) -> None:
        """Forget all but the newest output, since the network has become another function."""
        self.secants = None
        while len(self.path) > 1:
            self.path.popleft()


def fit_trend(path: Sequence[Point]) -> Tensor:
    """The mixture of recent inputs and outputs that would best have predicted the last output.

    It comes out as a line through the last outputs for a smooth sampler, as a slope on the fresh
    noise for an ancestral one, and as an alternation for Heun's method or a zigzag.
    """
    last = path[-1][1]
    tables = _tables(last.device, last.dtype)
    if len(path) == 1:
        return tables.hold
    points = [path[max(0, len(path) - age)] for age in range(1, POINTS + 1)]
    vectors = [*(x for x, _ in points), *(y for _, y in points)]
    if (stride := last.shape[1] // _SAMPLED) > 1:
        vectors = [vector[:, :: stride | 1] for vector in vectors]
    terms = tables.terms @ torch.stack(vectors).flatten(1)
    if len(path) == 2:  # The first point alone cannot tell the other features apart.
        terms[:, 1:-2] = 0
    gram, before = (grams := terms.bmm(terms.mT)).unbind()
    if len(path) == POINTS:  # Where long and short steps alternate, the mixture must fit both.
        ratio = torch.div(*grams[:, -1, -1].unbind()).nan_to_num(1, 1)
        gram = gram.addcmul(before, ratio * (ratio.log().abs() > math.log(_UNEVEN**2)))
    gram = tables.floor.addcmul(gram, tables.ridge)
    solution = torch.linalg.solve_ex(gram[:-2, :-2], gram[-2, :-2])[0].nan_to_num(0, 0, 0)
    return tables.start.addmv(tables.features, solution)


def _history(path: Sequence[Point], x: Tensor) -> Tensor:
    """Stack `x` and the last three points. A short path repeats its first point."""
    last = [path[max(0, len(path) - age)] for age in (1, 2, 3)]
    return torch.stack([x, *(x for x, _ in last), *(y for _, y in last)]).flatten(1)


class _Tables(NamedTuple):
    """The constants of `fit_trend`.

    Attributes:
        terms: For each of the last outputs that is predicted, these mixtures of the last inputs
            and outputs: its features, what the prior leaves of its change, and that change.
        features: `_FEATURES`, transposed.
        hold: The mixture that holds the last output.
        start: The mixture of the prior.
    """

    terms: Tensor
    features: Tensor
    hold: Tensor
    start: Tensor
    ridge: Tensor
    floor: Tensor


@functools.cache
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    features, prior = np.array(_FEATURES), np.array(_PRIOR)
    hold, inputs = features[-1], np.eye(2 * POINTS)
    terms = []
    for age in (0, 1):
        x, y = inputs[age:POINTS], inputs[POINTS + age :]
        found, change = features @ np.concatenate([x[:4], y[1:4]]), y[0] - y[1]
        terms.append(np.vstack([found, change - prior @ found, change]))
    diagonal = np.eye(len(terms[0]))
    tables = np.array(terms), features.T, hold, hold + prior @ features, 1 + _RIDGE * diagonal
    return _Tables(*_uploaded([*tables, 1e-30 * diagonal], device, dtype))


def _uploaded(arrays: list[np.ndarray], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The arrays on the device, after one wait for it."""
    with torch.inference_mode(False):
        values = np.concatenate([array.ravel() for array in arrays]).tolist()
        parts = torch.tensor(values, dtype=dtype, device=device).split([x.size for x in arrays])
        return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]

"""Predicting a network of which nothing is known, from the calls that it has answered.

Inputs and outputs are (rows, values). No noise level, prediction type or guidance formula is
needed: all that the predictor knows, it learns during the run.
"""

import functools
from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .secants import Secants

#: An input, laid out like the output, and that output.
Point = tuple[Tensor, Tensor]

POINTS = 5  # A step is predicted from three earlier ones, and two more show how well.
_UNEVEN = 3.0
_RIDGE = 0.03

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

    def corrected(self, step: int, move: Tensor, y: Tensor) -> Tensor:
        """The output of a step that was evaluated as `y`, once its input has moved."""
        return y if self.secants is None else self.secants.change(step, move).add_(y)

    def extrapolated(self, path: Sequence[Point], x: Tensor, weights: Tensor) -> Tensor:
        """The output of a step that was never evaluated, which follows `path`."""
        return (weights @ _history(path, self._align(x))).view_as(path[-1][1])

    def forget(self) -> None:
        """The network has become another function: only its newest output is still of use."""
        self.secants = None
        while len(self.path) > 1:
            self.path.popleft()


def fit_trend(path: Sequence[Point]) -> Tensor:
    """The mixture of recent inputs and outputs that would best have predicted the last output.

    It comes out as a line through the last outputs for a smooth sampler, as a slope on the fresh
    noise for an ancestral one, and as an alternation for Heun's method or a zigzag.
    """
    features, prior, hold = _constants(path[-1][1].device, path[-1][1].dtype)
    if len(path) == 1:
        return hold

    def equations(end: int) -> tuple[Tensor, Tensor, Tensor]:
        """For predicting the point before `end`, with the squared change of the output there."""
        (_, before), (x, y) = path[end - 2 : end]
        found, change = features @ _history(path[: end - 1], x), (y - before).flatten()
        if end == 2:  # The first point alone cannot tell the other features apart.
            found[1:] = 0
        return found @ found.T, found @ (change - prior @ found), change @ change

    gram, overlap, change = equations(len(path))
    if len(path) == POINTS:  # Where long and short steps alternate, the mixture must fit both.
        other_gram, other_overlap, other = equations(POINTS - 1)
        ratio = (change / other).nan_to_num(1, 1)
        weight = ratio * (torch.maximum(ratio, 1 / ratio) > _UNEVEN**2)
        gram, overlap = gram + weight * other_gram, overlap + weight * other_overlap
    gram.diagonal().mul_(1 + _RIDGE).add_(1e-30)
    solution = torch.linalg.solve_ex(gram, overlap)[0].nan_to_num(0, 0, 0)
    return hold + (prior + solution) @ features


def _history(path: Sequence[Point], x: Tensor) -> Tensor:
    """Where the path is too short, its first point stands for the earlier ones."""
    last = [path[max(0, len(path) - age)] for age in (1, 2, 3)]
    return torch.stack([x, *(x for x, _ in last), *(y for _, y in last)]).flatten(1)


@functools.cache
def _constants(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The features, their prior weights, and the mixture that holds the last output."""
    with torch.inference_mode(False):
        table = torch.tensor([*_FEATURES, _PRIOR], dtype=dtype, device=device)
        return table[:-1], table[-1], table[-2]

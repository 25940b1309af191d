"""The one rule for when an evaluation may stand for a step's real input."""

import math

from torch import Tensor

from .checks import Tolerance
from .levels import Level

_DEFAULT = 0.005  # Of the size of the input, at every noise level.
_ROUNDING = 0.75  # In units of the dtype's epsilon: no guess can be closer than this.
_STRICTEST, _LOOSEST = 0.2, 6.0


class Acceptance:
    """Compares the RMS distance between two inputs with a limit, for each image."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.tighten(1.0)

    def tighten(self, factor: float | Tensor) -> None:
        """Scale the default's limit, for a run that magnifies errors."""
        self._squared_default = (_DEFAULT * factor) ** 2

    def excess(self, move: Tensor, x: Tensor, resolution: float, level: Level | None) -> Tensor:
        """By how much the worst image's `move` is too long: 0 or less is accepted, and no NaN.

        `move` and the input `x` are (images, size). `resolution` is the relative rounding of x.
        """
        distance = move.norm(dim=1).max()
        if self._tolerance == "auto":
            share = (self._squared_default + (_ROUNDING * resolution) ** 2) ** 0.5
        elif level is None:
            share = self._tolerance
        else:
            return distance.double() - self._tolerance * _leeway(level) * math.sqrt(move.shape[1])
        return distance - share / math.sqrt(len(x)) * x.norm()


def _leeway(level: Level) -> float:
    """What a tolerance given as a number is multiplied by. Stored images depend on it."""
    return min(max(math.sqrt(level.signal / level.noise), _STRICTEST), _LOOSEST)

"""Keeping a compiled network from compiling often, or from running into torch's limit on that."""

import functools
import math

from ..internals import RECOMPILE_LIMITS, compiler_config

_STRIDE = 4  # Padded batches hold 4, 16 or 64 calls, or as many as the widest round.
_OUR_SHAPES = 8  # More than we ever make of one shape of the loop's.


def padding_for(parts: int, room: float) -> int:
    """The parts to add to a batch, when the widest will hold `room` times as many."""
    size = _STRIDE ** math.ceil(math.log(parts, _STRIDE) - 1e-9)
    return max(0, min(size, round(parts * room)) - parts)


def allow_more_shapes() -> None:
    """Raise the limit on recompiling, so that our shapes leave the user as many as before.

    It stays raised, since our graphs stay in torch's cache when the stock pipeline next runs.
    Newer releases of torch keep the limit for each thread.
    """
    config = compiler_config()
    for name, limit in _first_limits().items():
        setattr(config, name, max(getattr(config, name), _OUR_SHAPES * limit))


@functools.cache
def _first_limits() -> dict[str, int]:
    return {name: getattr(compiler_config(), name) for name in RECOMPILE_LIMITS}

"""Saving and rewinding the random streams that a run can draw from."""

import functools
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class RandomState:
    """The state, at this moment, of the global streams and of the generators given."""

    def __init__(self, generators: Iterable[torch.Generator] = ()) -> None:
        self._rewinders = [*filter(None, map(rewinder, (*_global_streams(), *generators)))]

    def rewind(self) -> None:
        for rewind in self._rewinders:
            rewind()


@contextmanager
def preserve_rng(generators: Iterable[torch.Generator] = ()) -> Iterator[None]:
    """Whatever the block draws will be drawn again."""
    state = RandomState(generators)
    try:
        yield
    finally:
        state.rewind()


def rewinder(stream: Any) -> Callable[[], None] | None:
    """For a source of random numbers, a function that puts it back to its present state."""
    if isinstance(stream, torch.Generator):
        return functools.partial(_rewind_if_drawn, stream, stream.get_state())
    if stream is random or isinstance(stream, random.Random):
        has_state = not isinstance(stream, random.SystemRandom)
        return functools.partial(stream.setstate, stream.getstate()) if has_state else None
    if stream is np.random or isinstance(stream, np.random.RandomState):
        return functools.partial(stream.set_state, stream.get_state())
    if isinstance(stream, np.random.Generator):
        return functools.partial(setattr, stream.bit_generator, "state", stream.bit_generator.state)
    return None


def _rewind_if_drawn(generator: torch.Generator, state: torch.Tensor) -> None:
    """A stream that nothing drew from is left alone: another thread may be about to."""
    if not torch.equal(generator.get_state(), state):
        generator.set_state(state)


def _global_streams() -> list[Any]:
    streams: list[Any] = [random, np.random, torch.default_generator]
    if torch.cuda.is_initialized():
        streams += torch.cuda.default_generators
    if torch.backends.mps.is_available():
        streams.append(torch.mps._get_default_mps_generator())
    return streams

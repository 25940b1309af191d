"""Saving and rewinding the random streams that a run can draw from."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch


class RandomState:
    """The state, at this moment, of torch's global streams and of the generators given."""

    def __init__(self, generators: Iterable[torch.Generator] = ()) -> None:
        self._states = [(one, one.get_state()) for one in (*_global_generators(), *generators)]

    def rewind(self) -> None:
        """A stream that nothing drew from is left alone: another thread may be about to."""
        for generator, state in self._states:
            if not torch.equal(generator.get_state(), state):
                generator.set_state(state)


@contextmanager
def preserve_rng(generators: Iterable[torch.Generator] = ()) -> Iterator[None]:
    """Whatever the block draws will be drawn again."""
    state = RandomState(generators)
    try:
        yield
    finally:
        state.rewind()


def _global_generators() -> list[Any]:
    generators: list[Any] = [torch.default_generator]
    if torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    if torch.backends.mps.is_available():
        generators.append(torch.mps._get_default_mps_generator())
    return generators

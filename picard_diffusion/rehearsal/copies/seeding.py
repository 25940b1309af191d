"""Copies of random streams, and the functions that seed or read the global ones."""

import contextlib
import copy
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ...objects.rng import PrivateStreams

STREAMS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
#: The streams behind `random.random` and `np.random.rand`, whose functions are their methods.
PYTHON_STREAM, NUMPY_STREAM = random.random.__self__, np.random.rand.__self__  # type: ignore[attr-defined]


def copied_stream(stream: Any, streams: PrivateStreams) -> Any:
    if isinstance(stream, torch.Generator):
        return streams.copy_of(stream)
    return stream if isinstance(stream, random.SystemRandom) else copy.deepcopy(stream)


class Seeding:
    """The libraries' functions on their global streams, made to act on the private ones."""

    def __init__(self, streams: PrivateStreams, copy: Callable[[Any], Any]) -> None:
        self._streams, self._copy = streams, copy

    def seed_torch(self, seed: int) -> torch.Generator:
        self.seed_gpus(seed)
        return self._streams.default("cpu").manual_seed(int(seed))

    def seed_gpus(self, seed: int) -> None:
        for stream in self._streams.defaults()[1:]:
            stream.manual_seed(int(seed))

    def seed_gpu(self, seed: int) -> None:
        if torch.cuda.is_initialized():
            self._streams.default("cuda").manual_seed(int(seed))

    def seed_numpy(self, seed: Any = None) -> None:
        self._copy(NUMPY_STREAM).seed(seed)

    def seed_all(self, seed: int, *args: Any, **kwargs: Any) -> None:
        """Seed all private streams, for the `set_seed` of accelerate, diffusers or transformers."""
        self._copy(PYTHON_STREAM).seed(seed)
        self.seed_numpy(seed)
        self.seed_torch(seed)

    def get_state(self, device: Any = "cpu") -> torch.Tensor:
        return self._streams.default(device).get_state()

    def set_state(self, state: torch.Tensor, device: Any = "cpu") -> None:
        self._streams.default(device).set_state(state)

    def get_gpu_state(self, device: Any = "cuda") -> torch.Tensor:
        return self.get_state(device)

    def set_gpu_state(self, state: torch.Tensor, device: Any = "cuda") -> None:
        self.set_state(state, device)

    @contextlib.contextmanager
    def fork(self, devices: Any = None, enabled: bool = True, **kwargs: Any) -> Iterator[None]:
        states = [(stream, stream.get_state()) for stream in self._streams.defaults() if enabled]
        yield
        for stream, state in states:
            stream.set_state(state)


#: By a function's module and name, the method of `Seeding` that stands for it.
SEEDING = {
    "torch.random.manual_seed": "seed_torch",
    "torch.random.get_rng_state": "get_state",
    "torch.random.set_rng_state": "set_state",
    "torch.random.fork_rng": "fork",
    "torch.cuda.random.manual_seed": "seed_gpu",
    "torch.cuda.random.manual_seed_all": "seed_gpus",
    "torch.cuda.random.get_rng_state": "get_gpu_state",
    "torch.cuda.random.set_rng_state": "set_gpu_state",
    "torch.mps.manual_seed": "seed_gpus",
    "numpy.random.seed": "seed_numpy",
    "numpy.random.mtrand.seed": "seed_numpy",
    "accelerate.utils.random.set_seed": "seed_all",
    "diffusers.training_utils.set_seed": "seed_all",
    "transformers.trainer_utils.set_seed": "seed_all",
}

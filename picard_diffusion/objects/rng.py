"""Random streams: private copies of torch's global ones, and rewinding a given one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..internals import default_mps_generator

#: The functions of torch that draw from a device's global stream, unless they get a generator.
DRAWS = frozenset(
    "_sample_dirichlet _standard_gamma bernoulli bernoulli_ binomial cauchy_ exponential_ "  # noqa: SIM905
    "geometric_ kaiming_uniform_ log_normal_ multinomial normal normal_ poisson rand rand_like "
    "randint randint_like randn randn_like random_ randperm uniform_".split()
)
#: Older releases of torch take no generator in these, each of which fills an empty tensor.
_FILLS = {"rand_like": "uniform_", "randn_like": "normal_", "randint_like": "random_"}


class PrivateStreams(TorchFunctionMode):
    """Copies of torch's generators, each made when it is first needed.

    As a mode, it sends this thread's draws from the global streams to their copies.
    """

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[torch.Generator, torch.Generator] = {}

    def copy_of(self, real: torch.Generator) -> torch.Generator:
        if real not in self._copies:
            self._copies[real] = torch.Generator(real.device)
            self._copies[real].set_state(real.get_state())
        return self._copies[real]

    def default(self, device: Any) -> torch.Generator:
        """The copy of that device's global stream."""
        return self.copy_of(default_generator_of(torch.device(device)))

    def defaults(self) -> list[torch.Generator]:
        """The copies of all global streams that are in use, with the host's first."""
        return [*map(self.copy_of, global_generators())]

    def have_moved(self) -> bool:
        """Whether a real stream is no longer in the state of its copy."""
        pairs = self._copies.items()
        return not all(torch.equal(real.get_state(), own.get_state()) for real, own in pairs)

    def draw(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call one of the `DRAWS`."""
        if kwargs.get("generator") is not None:
            return func(*args, **kwargs)
        kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        like = next((x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)), None)
        device = kwargs.get("device")
        if device is None:
            device = torch.get_default_device() if like is None else like.device
        generator = self.default(device)
        if (fill := _FILLS.get(func.__name__)) is None or not args or "high" in kwargs:
            return func(*args, **kwargs, generator=generator)
        return getattr(torch.empty_like(args[0], **kwargs), fill)(*args[1:], generator=generator)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in DRAWS:
            return self.draw(func, args, kwargs or {})
        return func(*args, **kwargs or {})


class RandomState:
    """The state, at this moment, of the generators given."""

    def __init__(self, generators: Iterable[torch.Generator]) -> None:
        self._states = [(generator, generator.get_state()) for generator in generators]

    def rewind(self) -> None:
        for generator, state in self._states:
            if not torch.equal(generator.get_state(), state):
                generator.set_state(state)


@contextmanager
def preserve_rng(generators: Iterable[torch.Generator]) -> Iterator[None]:
    """Rewind these generators after a block that seeds torch, and torch's global streams too."""
    state = RandomState((*generators, *global_generators()))
    try:
        yield
    finally:
        state.rewind()


def default_generator_of(device: torch.device) -> torch.Generator:
    if device.type in ("cpu", "meta"):
        return torch.default_generator
    if device.type == "mps":
        return default_mps_generator()
    backend = torch.get_device_module(device)
    return backend.default_generators[
        backend.current_device() if device.index is None else device.index
    ]


def global_generators() -> list[torch.Generator]:
    generators = [torch.default_generator]
    if torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    if torch.backends.mps.is_available():
        generators.append(default_mps_generator())
    return generators

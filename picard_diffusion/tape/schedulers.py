"""Running the methods of a stock scheduler on a copy of it."""

import functools
import inspect
from typing import Any

from torch import Tensor

from ..objects.names import names_in
from ..objects.rng import DRAWS, PrivateStreams
from ..objects.trees import map_tensors
from .operations import Operation

_TABLES = {"alphas", "alphas_cumprod", "betas", "sigmas", "timesteps"}  # No step writes to these.


class SchedulerCopies:
    """The schedulers of one replay. A Brownian tree is shared: it gives an interval one noise."""

    def __init__(self, streams: PrivateStreams) -> None:
        self._streams = streams
        self._copies: dict[int, Any] = {}

    def run(self, operation: Operation, args: Any, kwargs: dict[str, Any]) -> Any:
        (function, _), (real, *args) = operation.kind, args
        if id(real) not in self._copies:
            state = real.__getstate__()
            self._copies[id(real)] = scheduler = object.__new__(type(real))
            vars(scheduler).update({k: v if k in _TABLES else _own(v) for k, v in state.items()})
        given = self._copies[id(real)], *map(_own, args)
        kwargs = {name: _own(value) for name, value in kwargs.items()}
        draws, position = _way_to_draw(real.__class__, function)
        takes_ours = position >= len(given) and kwargs.get("variance_noise") is None
        if draws and not takes_ours:  # Then its draws are caught, which doubles its time.
            with self._streams:
                return function(*given, **kwargs)
        if draws and kwargs.get("generator") is None:
            sample = next(x for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
            kwargs["generator"] = self._streams.default(sample.device)
        return function(*given, **kwargs)


def _own(value: Any) -> Any:
    """The value, with a copy of each tensor and container that a step could write to."""
    if type(value) is Tensor:
        return value.clone()
    return map_tensors(Tensor.clone, value) if type(value) in (list, dict, tuple) else value


@functools.lru_cache(maxsize=256)
def _way_to_draw(kind: type, method: Any) -> tuple[bool, int]:
    """Whether the method may draw, and the position of the generator that it then uses, or 0."""
    names, codes = set[str](), [inspect.unwrap(method).__code__]
    for code in codes:
        helpers = (vars(k).get(name) for name in names_in(code) - names for k in kind.__mro__)
        codes += [inspect.unwrap(x).__code__ for x in helpers if inspect.isfunction(x)]
        names |= names_in(code)
    parameters = [*inspect.signature(method).parameters]
    if names & {*DRAWS, "noise_sampler"} or "generator" not in parameters:
        return bool(names & {*DRAWS, "noise_sampler", "randn_tensor"}), 0
    return "randn_tensor" in names, parameters.index("generator")

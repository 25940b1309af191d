"""The settings of parallel sampling, checked before any work."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self, get_args

import torch

from .checks import Fidelity, Tolerance, require_count, require_number
from .observer import Observer

Devices = Literal["all"] | Sequence[str | int | torch.device] | None


@dataclass(frozen=True)
class Options:
    """The settings of one request, which `parallelize` describes."""

    window: int | Literal["auto"] = "auto"
    tolerance: Tolerance = "auto"
    depth: int | None = None
    max_batch_size: int | None = None
    distributed: bool = True
    timeout: float = 300.0
    devices: Devices = None
    context_parallel: int = 1
    fidelity: Fidelity = "same"
    _observer: Observer = field(default_factory=Observer)

    def __post_init__(self) -> None:
        if self.window != "auto":
            require_count("window", self.window, ' or "auto"')
        if self.tolerance != "auto":
            require_number("tolerance", self.tolerance, zero=True, alternative=' or "auto"')
        if not isinstance(self.fidelity, str) or self.fidelity not in get_args(Fidelity):
            raise ValueError(f'fidelity must be "same" or "close", not {self.fidelity!r}.')
        if self.fidelity == "close" and self.depth is not None:
            raise ValueError(
                'depth evaluates every step, so it cannot go with fidelity="close". Omit one.'
            )
        require_number("timeout", self.timeout)
        for name in ("depth", "max_batch_size"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), " or None")
        if not isinstance(self.distributed, bool):
            raise ValueError(f"distributed must be True or False, not {self.distributed!r}.")
        require_count("context_parallel", self.context_parallel)
        if self.devices is not None and self.devices != "all":
            object.__setattr__(self, "devices", _device_names(self.devices))
        if self.context_parallel > 1 and (self.devices is not None or not self.distributed):
            raise ValueError(
                "context_parallel splits each call over the ranks of a launcher, so it cannot go "
                "with devices or distributed=False. Leave those out, and start with torchrun."
            )

    @property
    def may_skip(self) -> bool:
        """Whether steps may be interpolated. A tolerance of 0 allows no error, and so none."""
        return self.fidelity == "close" and self.tolerance != 0

    def is_plain(self, workers: int) -> bool:
        """Whether these options, on so many workers, amount to running the stock loop."""
        is_narrow = self.window == 1 or (self.window == "auto" and self.tolerance == 0)
        is_whole = (
            workers == self.context_parallel == 1 and self.depth is self.max_batch_size is None
        )
        return self._observer.wants_stock or (
            is_narrow and is_whole and not self.may_skip and self._observer.survey is None
        )

    def overridden(self, arguments: dict[str, Any]) -> Self:
        """These options with the ones that a call names, which are removed from `arguments`."""
        names = [one.name for one in fields(self) if one.name in arguments]
        return replace(self, **{name: arguments.pop(name) for name in names})


def _device_names(devices: Any) -> tuple[str, ...]:
    """The names of a list of devices, in which a number stands for the GPU of that index."""
    problem = f'devices must be "all", None or a list like ["cuda:0", "cuda:1"], not {devices!r}.'
    if isinstance(devices, str) or not isinstance(devices, Sequence) or not devices:
        raise ValueError(problem)
    try:
        return tuple(str(torch.device(f"cuda:{x}" if isinstance(x, int) else x)) for x in devices)
    except (RuntimeError, TypeError) as error:
        raise ValueError(problem) from error

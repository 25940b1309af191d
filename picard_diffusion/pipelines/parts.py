"""The networks of any pipeline, found by their names and signatures."""

import inspect
from typing import Any

from torch import nn

from ..execution.batch import Batch, Column, Job
from ..execution.standin import real
from ..replay.evaluation import Networks
from .adapters.families import family_of
from .adapters.network import Network

_DENOISERS = ("unet", "transformer")
_HELPERS = ("controlnet", "brushnet")
_OTHERS = ("vae", "vqvae", "encoder", "movq", "vqgan")
_TIMES = {"timestep", "timesteps", "timestep_ratio", "t", "sigma", "decoder_noise_time"}


class Parts:
    """A pipeline's real networks. Called, it evaluates a batch from either kind of rehearsal.

    Attributes:
        helpers: The names of those, such as a ControlNet, that only feed a denoiser.
        adapted: The networks as an adapter sees them, if the pipeline has one.
    """

    def __init__(self, pipe: Any, stock_class: type) -> None:
        modules = {k: real(v) for k, v in vars(pipe).items() if isinstance(v, nn.Module)}
        self.helpers = {name for name in modules if any(word in name for word in _HELPERS)}
        self.by_name = {k: v for k, v in modules.items() if k in self.helpers or _denoises(k, v)}
        if self.by_name.keys() <= self.helpers:
            raise TypeError(
                f"{stock_class.__name__} has no denoising network that takes a timestep, so it "
                "has no steps to run in parallel. Run it as it is, or give its loop to speculate."
            )
        self.models = [*self.by_name.values()]
        self.replayed = Networks(self.by_name)
        self.family = family_of(stock_class)
        self.adapted: Network | None = None
        if self.family is not None:
            self.adapted = Network(modules[self.family.denoiser], modules.get("controlnet"))

    def __call__(self, job: Job, batch: Batch) -> Column:
        if self.adapted is None or job.conditioning is None:
            return self.replayed(job, batch)
        return self.adapted(job, batch)


def _denoises(name: str, module: nn.Module) -> bool:
    if any(word in name for word in _OTHERS):
        return False
    forward = getattr(module, "_orig_mod", module).forward
    return any(word in name for word in _DENOISERS) or bool(
        _TIMES & inspect.signature(forward).parameters.keys()
    )

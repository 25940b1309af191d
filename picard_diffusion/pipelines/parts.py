"""The networks of any pipeline, found by their names and signatures."""

import inspect
from typing import Any

from diffusers import DiffusionPipeline
from torch import nn

from ..engine.standin import real
from ..execution.batch import Batch, Column, Job
from ..execution.evaluation import Networks
from .adapters.families import family_of
from .adapters.network import Network

_DENOISERS = ("unet", "transformer")
_HELPERS = ("controlnet", "brushnet")
_OTHERS = ("vae", "vqvae", "encoder", "movq", "vqgan")
_TIMES = {"timestep", "timesteps", "timestep_ratio", "t", "sigma", "decoder_noise_time"}


class Parts:
    """A pipeline's real networks. Called, it evaluates a batch from either kind of rehearsal.

    Attributes:
        by_name: Its own, and those of the pipelines that it holds.
        helpers: The names of those, such as a ControlNet, that only feed a denoiser.
        adapted: The networks as an adapter sees them, if the pipeline has one.
    """

    def __init__(self, pipe: Any, stock_class: type) -> None:
        self.by_name = networks_in(pipe)
        self.helpers = set(filter(_helps, self.by_name))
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
            denoiser = self.by_name[self.family.denoiser]
            self.adapted = Network(denoiser, self.by_name.get("controlnet"))

    def names_in(self, pipe: Any) -> dict[str, str]:
        """The name of each network, by the attribute that holds it in this or an inner pipeline."""
        names = {id(network): name for name, network in self.by_name.items()}
        return {key: names[id(v)] for key, v in vars(pipe).items() if id(v) in names}

    def __call__(self, job: Job, batch: Batch) -> Column:
        if self.adapted is None or job.conditioning is None:
            return self.replayed(job, batch)
        return self.adapted(job, batch)


def networks_in(pipe: Any, outer: tuple[Any, ...] = ()) -> dict[str, Any]:
    parts = {name: real(part) for name, part in vars(pipe).items()}
    modules = {name: part for name, part in parts.items() if isinstance(part, nn.Module)}
    found = {k: v for k, v in modules.items() if _helps(k) or _denoises(k, v)}
    for name, part in parts.items():
        if is_inner_pipeline(part) and part not in outer:
            inner = networks_in(part, (*outer, pipe))
            found |= {f"{name}.{k}": v for k, v in inner.items() if v not in found.values()}
    return found


def is_inner_pipeline(part: Any) -> bool:
    """One that is parallel already keeps its own settings."""
    return isinstance(part, DiffusionPipeline) and not hasattr(type(part), "_stock_class")


def _helps(name: str) -> bool:
    return any(word in name.rpartition(".")[2] for word in _HELPERS)


def _denoises(name: str, module: nn.Module) -> bool:
    if any(word in name for word in _OTHERS):
        return False
    forward = getattr(module, "_orig_mod", module).forward
    return any(word in name for word in _DENOISERS) or bool(
        _TIMES & inspect.signature(forward).parameters.keys()
    )

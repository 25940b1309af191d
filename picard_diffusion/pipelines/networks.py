"""The networks of any pipeline, found by their names and signatures."""

import inspect
from typing import Any

from diffusers import DiffusionPipeline
from torch import nn

from ..internals import uncompiled
from ..objects.standin import real
from ..objects.variables import is_a
from ..workers.evaluation import Networks

_DENOISERS = ("unet", "transformer")
_VAGUE_DENOISERS = ("decoder", "denoiser", "dit", "model", "prior")
_CONTROLNETS = ("controlnet", "brushnet")
_ENCODERS_AND_DECODERS = ("vae", "vqvae", "encoder", "movq", "vqgan")
_TIME_ARGUMENTS = {"timestep", "timesteps", "timestep_ratio", "t", "sigma", "decoder_noise_time"}


class PipelineNetworks(Networks):
    """A pipeline's real networks, with those of the pipelines that it holds.

    Attributes:
        helpers: The names of the ControlNets and their like, which only feed a denoiser.
        models: The denoisers, and then the helpers.
    """

    def __init__(self, pipe: Any) -> None:
        super().__init__(networks_in(pipe))
        self.helpers = frozenset(filter(_is_controlnet, self.by_name))
        self.models: list[Any] = [self.by_name[k] for k in sorted(self.by_name, key=_is_controlnet)]

    @property
    def has_denoiser(self) -> bool:
        return not self.by_name.keys() <= self.helpers

    def names_in(self, pipe: Any) -> dict[str, str]:
        """The name of each network, by the attribute that holds it in this or an inner pipeline."""
        names = {id(network): name for name, network in self.by_name.items()}
        parts = {key: real(part) for key, part in vars(pipe).items()}
        return {key: names[id(v)] for key, v in parts.items() if id(v) in names}


def networks_in(pipe: Any, outer: tuple[Any, ...] = ()) -> dict[str, Any]:
    """Find the denoisers and ControlNets by name, as "unet" or "inner.unet" in a held pipeline."""
    parts = {name: real(part) for name, part in vars(pipe).items()}
    modules = {name: part for name, part in parts.items() if is_a(part, nn.Module)}
    found = {k: v for k, v in modules.items() if _is_controlnet(k) or _denoises(k, v)}
    for name, part in parts.items():
        if is_inner_pipeline(part) and part not in outer:
            inner = networks_in(part, (*outer, pipe))
            found |= {f"{name}.{k}": v for k, v in inner.items() if v not in found.values()}
    return found


def is_inner_pipeline(part: Any) -> bool:
    """Whether it is a stock pipeline. One that is parallel already keeps its own settings."""
    return is_a(part, DiffusionPipeline) and not hasattr(type(part), "_stock_class")


def likely_denoisers_of(kind: Any) -> set[str]:
    """The attributes in which a pipeline of this class may keep a denoiser, going by names."""
    names = inspect.signature(kind.__init__).parameters
    named = {name for name in names if any(word in name for word in _DENOISERS)}
    return {*_DENOISERS, *named, *(names.keys() & _VAGUE_DENOISERS)}


def _is_controlnet(name: str) -> bool:
    return any(word in name.rpartition(".")[2] for word in _CONTROLNETS)


def _denoises(name: str, module: nn.Module) -> bool:
    if any(word in name for word in _ENCODERS_AND_DECODERS):
        return False
    forward = uncompiled(module).forward
    return any(word in name for word in _DENOISERS) or bool(
        _TIME_ARGUMENTS & inspect.signature(forward).parameters.keys()
    )

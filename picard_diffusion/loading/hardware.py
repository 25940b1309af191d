"""Putting a loaded pipeline on its device: whole or offloaded, and compiled if that is asked."""

from typing import Any

import accelerate
import diffusers
import torch
from diffusers.hooks import apply_group_offloading

from ..internals import parameters_of, repeated_blocks_of
from ..notes import note
from ..pipelines.invocation import is_modular
from ..pipelines.networks import networks_in
from ..settings.model import Settings


def place(pipe: Any, settings: Settings, device: torch.device) -> None:
    """Move the pipeline to the device or offload it, and compile it, as the settings say."""
    kind = settings.offload or "none"
    if kind != "none" and device.type == "cpu":
        note("Ignoring --offload: on a CPU the weights have nowhere else to go.")
    if kind == "none" or device.type == "cpu":
        pipe.to(device)
    else:
        offload(pipe, kind, device)
    if settings.compile:
        for network in networks_in(pipe).values():
            _compile(network)


def offload(pipe: Any, kind: str, device: torch.device) -> None:
    """Keep the weights in main memory, and move them by the model, the block or the layer."""
    parts = {k: v for k, v in pipe.components.items() if isinstance(v, torch.nn.Module)}
    if kind == "group":
        denoisers = networks_in(pipe)
        for name, part in parts.items():
            # An encoder or a decoder may be entered by another method than `forward`.
            level = "block_level" if name in denoisers else "leaf_level"
            apply_group_offloading(part, device, offload_type=level, num_blocks_per_group=1)
    elif is_modular(pipe):
        _offload_modular(parts, kind, device)
    elif kind == "sequential":
        pipe.enable_sequential_cpu_offload(device=device)
    else:
        pipe.enable_model_cpu_offload(device=device)


def _offload_modular(parts: dict[str, Any], kind: str, device: torch.device) -> None:
    if kind == "sequential":
        for part in parts.values():
            accelerate.cpu_offload(part, device, offload_buffers=bool(parameters_of(part)))
        return
    manager = diffusers.ComponentsManager()
    for name, part in parts.items():
        manager.add(name, part)
    manager.enable_auto_cpu_offload(device)


def _compile(network: Any) -> None:
    """Compile the repeated blocks, which takes a fraction of the whole network's time."""
    repeated = repeated_blocks_of(network)
    blocks = [part for part in network.modules() if type(part).__name__ in repeated]
    for part in blocks or [network]:
        part.compile()

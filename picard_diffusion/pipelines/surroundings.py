"""What a rehearsal may do in a pipeline: it runs no encoder, decoder or tokenizer."""

import functools
import inspect
import re
from types import FrameType
from typing import Any

from torch import nn

from ..networks.parts import parts_of
from ..objects.standin import StandIn, real
from ..rehearsal.copies import Copies
from ..rehearsal.copies.inert import stopping
from .schedulers import RehearsedStep

_TOOLS = ("Processor", "Tokenizer", "Extractor", "Watermark", "Checker", "ComponentsManager")
_READS = re.compile(r"(named_)?(parameters|buffers|modules|children)$|state_dict|get_submodule|__")
_SEQUENCES = "diffusers.modular_pipelines.modular_pipeline"


class PipelineSurroundings:
    """Tells a rehearsal where the denoising loop ends, and which parts it must leave alone."""

    def __init__(self, pipe: Any, networks: list[Any], step: RehearsedStep) -> None:
        self._pipe, self._networks, self._step = pipe, networks, step

    def is_outside(self, frame: FrameType) -> bool:
        """Whether it is a modular pipeline's sequence of blocks, which loops but not over steps."""
        return frame.f_code.co_name == "__call__" and frame.f_globals["__name__"] == _SEQUENCES

    def substitute(self, value: Any, copies: Copies) -> Any:
        """The stand-ins of networks and callbacks know a rehearsal when they see one."""
        if value is self._step.scheduler:
            made = copies.begin(value)
            copies.later(lambda: self._step.install(made, copies))
            return made
        part = real(value)
        if not _may_be_barred(copies.original(type(part))) or id(part) in map(id, self._networks):
            return None
        name = self._name_of(part)
        if name is None and isinstance(part, nn.Module):
            name = self._names_of_layers.get(id(part))
        return None if name is None else _barred(name, part, copies)

    @functools.cached_property
    def _names_of_layers(self) -> dict[int, str]:
        """For each layer of the encoders and decoders, the name of its component."""
        parts = {name: real(part) for name, part in vars(self._pipe).copy().items()}
        modules = {
            k: v for k, v in parts.items() if k in self._pipe.config and isinstance(v, nn.Module)
        }
        names = {id(layer): name for name, part in modules.items() for layer in parts_of([part])}
        for layer in parts_of(self._networks):
            names.pop(id(layer), None)
        return names

    def _name_of(self, part: Any) -> str | None:
        """Under which the pipeline holds it as a component or a tool."""
        names = (k for k, value in vars(self._pipe).copy().items() if real(value) is part)
        kind: type = type(part)
        return next((k for k in names if k in self._pipe.config or _is_tool(kind)), None)


@functools.lru_cache(maxsize=1024)
def _may_be_barred(kind: type) -> bool:
    return issubclass(kind, nn.Module) or _is_tool(kind)


def _is_tool(kind: type) -> bool:
    stock = (k for k in kind.__mro__ if k.__module__.startswith(("diffusers.", "transformers.")))
    return any(word in base.__name__ for base in stock for word in _TOOLS)


def _barred(name: str, tool: Any, copies: Copies) -> StandIn:
    """A stand-in for a tool, whose attributes can be read, but whose use ends the rehearsal."""
    assigned: dict[str, Any] = {}

    def attribute(key: str) -> Any:
        if key in assigned:
            return assigned[key]
        if isinstance(value := getattr(tool, key), nn.Module):
            return _barred(f"{name}.{key}", value, copies)
        if inspect.ismethod(value) and _READS.match(key):
            return value
        is_method = callable(value) and hasattr(type(tool), key)
        return stopping(f"it calls `{name}.{key}` between steps") if is_method else copies.of(value)

    call = stopping(f"it calls `{name}` between steps")
    return StandIn(tool, call, attribute, assigned.__setitem__)

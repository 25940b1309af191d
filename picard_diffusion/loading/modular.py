"""Models that have only a `modular_model_index.json`.

A modular pipeline declares its inputs in its blocks, keeps its guidance scale in a guider, and
returns a state. Here it gets the outline of a standard pipeline, so that flags mean the same.
"""

import inspect
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffusers
import torch

from ..internals import BLOCKS_CLASS_NAME, CLASS_NAME, blocks_of
from .checkpoints import refuse_pickle
from .folders import is_beside_the_denoiser
from .logs import download_bars, loading_stage

_interfaces: weakref.WeakKeyDictionary[Any, type] = weakref.WeakKeyDictionary()


def is_modular_name(class_name: str) -> bool:
    return class_name.endswith("ModularPipeline")


def interface_of(pipe: Any) -> Any:
    """A class with the parallel pipeline's stock name, whose `__call__` shows what it takes."""
    if not is_modular_name(pipe._stock_class.__name__):
        return pipe._stock_class
    if pipe not in _interfaces:
        _interfaces[pipe] = _interface(pipe)
    return _interfaces[pipe]


def saved_interface(index: Mapping[str, Any]) -> Any:
    """What `interface_of` would give, from the index alone, before any weights are fetched."""
    return _interface(_without_components(None, index))


def load_modular(
    model: str,
    index: dict[str, Any],
    dtypes: dict[str, torch.dtype],
    allow_pickle: bool,
    denoisers_only: bool,
) -> Any:
    """Load the components one by one, because `load_components` only logs one that fails."""
    pipe = _without_components(model, index)
    with loading_stage(), download_bars():
        for name in pipe.pretrained_component_names:
            spec = pipe.get_component_spec(name)
            is_unused = "controlnet" in name or (denoisers_only and is_beside_the_denoiser(name))
            if spec.pretrained_model_name_or_path and not is_unused:
                dtype = dtypes.get(name, dtypes["default"])
                pipe.register_components(**{name: _load_component(spec, dtype, allow_pickle)})
    return pipe


def call_modular(pipe: Any, arguments: dict[str, Any]) -> Any:
    """Call it with arguments as `interface_of` names them, and return the images or videos."""
    with guided(pipe, [arguments]) as (rest,):
        return pipe(**rest).get(_result_name(pipe))


@contextmanager
def guided(pipe: Any, calls: list[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    """For the block, move the calls' guidance scale into the guider, if it belongs there."""
    scale = calls[0].get("guidance_scale")
    if scale is None or blocks_of(pipe) is None or "guidance_scale" in blocks_of(pipe).input_names:
        yield calls
        return
    if any(call.get("guidance_scale") != scale for call in calls):
        raise ValueError("A modular pipeline is tuned at one guidance scale. Give all the same.")
    guider = pipe.guider
    pipe.guider = type(guider).from_config(guider.config, guidance_scale=scale, enabled=True)
    try:
        yield [{k: v for k, v in call.items() if k != "guidance_scale"} for call in calls]
    finally:
        pipe.guider = guider


def blocks_in(pipe: Any) -> Iterator[Any]:
    """Yield every block of a modular pipeline, however deep. A standard one has none."""
    waiting = [] if blocks_of(pipe) is None else [blocks_of(pipe)]
    while waiting:
        yield (block := waiting.pop())
        waiting += block.sub_blocks.values()


def _without_components(model: str | None, index: Mapping[str, Any]) -> Any:
    """Build the empty pipeline. Unlike `from_pretrained`, this never runs a repository's code."""
    for name in filter(None, (index[CLASS_NAME], index.get(BLOCKS_CLASS_NAME))):
        if not isinstance(getattr(diffusers, str(name), None), type):
            raise ValueError(
                f"diffusers {diffusers.__version__} has no {name}, and custom code is never run. "
                "If it is newer, upgrade diffusers"
            )
    pipeline_class = getattr(diffusers, index[CLASS_NAME])
    return pipeline_class(pretrained_model_name_or_path=model, modular_config_dict=dict(index))


def _load_component(spec: Any, dtype: torch.dtype, allow_pickle: bool) -> Any:
    kind, source = spec.type_hint, Path(spec.pretrained_model_name_or_path)
    if source.is_file() or source.suffix in (".ckpt", ".pt", ".pth", ".bin"):
        refuse_pickle(source, allow_pickle)
    arguments: dict[str, Any] = {}
    is_automatic = kind is None or kind.__name__.startswith("AutoModel")
    if is_automatic or issubclass(kind, torch.nn.Module):
        arguments = {"torch_dtype": dtype, "use_safetensors": None if allow_pickle else True}
    if is_automatic or kind.__module__.startswith("transformers."):
        arguments["trust_remote_code"] = False  # Left unset, transformers would ask.
    return spec.load(**arguments)


def _interface(pipe: Any) -> type:
    _result_name(pipe)
    defaults = {name: value for name, value in pipe.default_call_parameters.items() if name}
    if "guidance_scale" in (guider := getattr(getattr(pipe, "guider", None), "config", {})):
        is_on = guider.get("enabled", True)
        defaults.setdefault("guidance_scale", guider["guidance_scale"] if is_on else None)

    def __call__() -> None:
        """Only its signature is used."""

    vars(__call__)["__signature__"] = inspect.Signature(
        [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in defaults.items()
        ]
    )
    return type(type(pipe).__name__, (), {"__call__": __call__})


def _result_name(pipe: Any) -> str:
    outputs = {output.name for output in blocks_of(pipe).outputs}
    if name := next((name for name in ("videos", "images") if name in outputs), None):
        return name
    raise ValueError(f"{type(pipe).__name__} makes neither images nor video. Run it from Python")

"""Refusing, by name, what evaluating steps out of turn would break.

Evaluating ahead is right if the network is a function of its arguments alone. It is wrong where
the network remembers earlier calls, and a batch of steps is wrong where rows interact.
"""

import inspect
from collections.abc import Callable
from typing import Any

from .. import internals
from .parts import processor_of, survey_of

SEQUENTIALLY = (
    'sample sequentially with window=1 and fidelity="same" (and distributed=False on several ranks)'
)
SKIPPING = 'fidelity="close" skips calls as a feature cache does, and stays nearer to the image'

_PIPELINES = ("diffusers.pipelines.", "diffusers.modular_pipelines.")
_SHARDED = ("DistributedDataParallel", "FSDPModule", "FullyShardedDataParallel")


def refuse(obstacle: str | None) -> None:
    if obstacle is not None:
        raise ValueError(
            f"Parallel sampling does not support {obstacle}: it could change the image. Do "
            f"without it, or {SEQUENTIALLY}."
        )


def refuse_cache(models: list[Any]) -> None:
    if (cache := cache_in(models)) is not None:
        raise ValueError(
            f"Parallel sampling does not support {cache}: it could change the image. Do without "
            f"it: {SKIPPING}. Or {SEQUENTIALLY}."
        )


def obstacle_in(models: list[Any]) -> str | None:
    """The first thing in these networks that keeps state, or is a patch that may."""
    return _first(lambda part: _cache(part) or _patch(part), survey_of(models).notable)


def cache_in(models: list[Any]) -> str | None:
    return _first(_cache, survey_of(models).notable)


def row_mixer_in(models: list[Any]) -> str | None:
    """What is known to treat a row by its place in the batch."""

    def perturbed_attention(part: Any) -> str | None:
        name = type(processor_of(part)).__name__
        return f"the attention processor {name}" if name.startswith("PAG") else None

    return _first(perturbed_attention, survey_of(models).notable)


def split_in(models: list[Any]) -> str | None:
    """What spreads one call of these networks over several ranks."""
    survey = survey_of(models)
    has_shards = any(kind.__name__ == "DTensor" for kind in {*map(type, survey.weights)})
    return _first(_split, survey.parts if has_shards else survey.notable)


def is_compiled(models: list[Any]) -> bool:
    return any(map(internals.is_compiled_part, survey_of(models).notable))


def _first(find: Callable[[Any], str | None], parts: list[Any]) -> str | None:
    return next(filter(None, map(find, parts)), None)


def _cache(part: Any) -> str | None:
    for name, hook in internals.diffusers_hooks_of(part).items():
        if internals.is_stateful_hook(hook):
            return f"the hook {name} ({type(hook).__name__})"
    return None


def _split(part: Any) -> str | None:
    name = type(part).__name__
    if any(internals.parallel_config_of(x) is not None for x in (part, processor_of(part))):
        return f"the context or tensor parallelism of {name}"
    if any(kind.__name__ in _SHARDED for kind in type(part).__mro__):
        return f"the sharded module {name}"
    if any(type(w).__name__ == "DTensor" for w in internals.parameters_of(part).values()):
        return f"the sharded weights of {name}"
    return None


def _patch(module: Any) -> str | None:
    processor = processor_of(module)
    # One that comes with a pipeline hands that pipeline's loop its attention maps.
    if processor and any(
        kind.__module__.startswith(_PIPELINES) for kind in type(processor).__mro__
    ):
        return f"the attention processor {type(processor).__name__}"
    if type(module).__name__ == "ToMeBlock":  # Its `_tome_info` outlives `remove_patch`.
        return "token merging (tomesd)"
    is_wrapped = "forward" in vars(module) and not internals.is_compiled_wrapper(module)
    if is_wrapped and _innermost(module.forward) is not _innermost(type(module).forward):
        return f"the replaced forward of {type(module).__name__}"
    return None


def _innermost(forward: Any) -> Any:
    """The function that hooks, offloading and compiling have wrapped."""
    forward = inspect.unwrap(forward)
    if getattr(forward, "__module__", None) == "diffusers.hooks.hooks":  # As 0.39 wraps it.
        return _innermost(internals.forward_under_hook(forward))
    return inspect.unwrap(getattr(forward, "__func__", forward))

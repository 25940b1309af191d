"""Short descriptions of a survey. Each stays the same for as long as one kind of result holds.

None keeps a network alive, so each can be compared with one from an earlier request, or from
another process.
"""

from collections import Counter
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from .. import internals
from ..objects.summaries import summary
from ..objects.variables import peek
from .parts import one_survey, processor_of, survey_of

_ADAPTER_SETTINGS = ("scale", *internals.ADAPTER_SWITCHES, "merged_adapters")


def behaviour_of(models: list[Any]) -> tuple[Any, ...]:
    """Describe what tests depend on: the code, and the classes, flags and words that steer it."""
    survey = survey_of(models)
    code = [code_of(function) for _, function in survey.code]
    kinds = map(type, (*survey.parts, *survey.processors))
    return *code, *kinds, *survey.switches, *map(id, models[1:])


def build_of(models: list[Any]) -> str:
    """Describe what timings depend on: layers, storage, offloading, compiling and attention.

    It leaves out the weights' values, and another process would repeat it word for word.
    """
    survey, usual = survey_of(models), _extras_of(nn.Module())
    extras = {id(part): _extras_of(part) for part in survey.notable}
    kinds: Counter[Any] = Counter()
    for part in survey.parts:
        weights = internals.parameters_of(part).values()
        kinds[
            part.__qualname__ if type(part) is FunctionType else type(part),
            *[(type(w), w.dtype, w.shape) for w in weights if w is not None],
            *extras.get(id(part), usual),
        ] += 1
    return repr(kinds)


def network_fingerprint(models: list[Any]) -> dict[str, Any]:
    """Describe what ranks must agree on: a sample of the weights, and the adapters' settings."""
    with one_survey(models) as survey:
        weights, tables = survey.weights, lora_scalings(models)
    sampled = [plain for w in weights[:: len(weights) // 32 + 1] for plain in _unwrapped(w)]
    values = [_first_value(tensor) for tensor in sampled if tensor.numel() and not tensor.is_meta]
    adapters = [own[k] for own in map(vars, survey.parts) for k in _ADAPTER_SETTINGS if k in own]
    dtypes = sorted(map(str, {weight.dtype for weight in weights}))
    scalings = [pair for table in tables for pair in table.items()]
    samples = torch.tensor(values, dtype=torch.float32, device="cpu")
    factors = torch.tensor([float(x) for _, x in scalings], dtype=torch.float64, device="cpu")
    return {
        "the weights": (len(models), len(weights), dtypes, samples),
        "the adapters": (summary(adapters), [name for name, _ in scalings], factors),
    }


def lora_scalings(models: list[Any]) -> list[dict[str, float]]:
    """Each LoRA layer's factors, by adapter. PEFT writes to them in a call with a `scale`."""
    held = survey_of(models).held
    return [table for _, key, table in held if key == "scaling" and type(table) is dict]


def code_of(function: Any) -> Any:
    """What all closures of one function, or all objects of one class, have in common."""
    return peek(function, "__code__", type(function))


def _extras_of(part: Any) -> tuple[Any, ...]:
    processor = processor_of(part)
    return (
        (type(processor), internals.attention_backend_of(processor)),
        (type(internals.offload_hook_of(part)), not internals.is_compiled_part(part)),
        *internals.diffusers_hooks_of(part),
    )


def _unwrapped(weight: Tensor) -> list[Tensor]:
    """The plain tensors inside a weight, since a quantised one may support no indexing."""
    if not hasattr(weight, "__tensor_flatten__"):
        return [weight]
    names, _ = weight.__tensor_flatten__()
    return [plain for name in names for plain in _unwrapped(getattr(weight, name))]


def _first_value(tensor: Tensor) -> float:
    try:
        return float(tensor.detach()[(0,) * tensor.ndim].item().real)
    except (RuntimeError, TypeError, AttributeError):  # A packed format that hides its numbers.
        return 0.0

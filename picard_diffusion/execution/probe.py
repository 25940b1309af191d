"""Testing that a network which we do not know is a function of its arguments alone."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .streams import undrawn
from .trees import same
from .watch import NetworkWatch, parts_of

_LIBRARIES = {"accelerate", "bitsandbytes", "diffusers", "peft", "torch", "torchao", "transformers"}
_findings: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def require_stateless(models: list[Any], evaluate: Callable[[float], Any]) -> None:
    """Raise unless the models are known, or give a call the same answer before and after another.

    `evaluate(factor)` runs one call with its latents scaled. The call that is repeated follows a
    near one and then a far one, since a cache answers from the last call if that was near.
    """
    doubts = _doubts(models)
    if not doubts or doubts in findings(models[0]):
        return
    watch = NetworkWatch(models)
    with undrawn():
        evaluate(1.0)
        first, kept = evaluate(1.01), _tensors_kept(models)
        evaluate(-0.5)
        remembers = not same(kept, _tensors_kept(models), agree)
        repeats = same(first, evaluate(1.01), agree)
    if remembers or not repeats:
        watch.restore()
        fault = "keeps tensors from its last call" if remembers else "answers one call in two ways"
        raise ValueError(
            f"Parallel sampling does not support {doubts[0][0]}: the network {fault}, so steps "
            "cannot be evaluated out of turn. Switch off its cache or its dropout (call .eval()), "
            "or sample sequentially with window=1 (and distributed=False on several ranks)."
        )
    findings(models[0])[doubts] = True


def findings(model: Any) -> dict[Any, Any]:
    """What tests have shown of this model, kept for as long as it lives."""
    try:
        return _findings.setdefault(getattr(model, "__self__", model), {})
    except TypeError:  # It has no hash, or takes no weak reference.
        return {}


def is_known(models: list[Any]) -> bool:
    """Whether all the code that the models run comes from libraries whose networks we know."""
    return not _doubts(models)


def agree(one: Tensor, other: Tensor) -> bool:
    """Equal but for the rounding that another kernel or batch size brings."""
    if not one.is_floating_point():
        return torch.equal(one, other)
    floor = 1e-4 if one.device.type == "cpu" else 2e-3  # A GPU convolves in TF32.
    share = max(floor, 4 * torch.finfo(one.dtype).eps)
    one, other = one.float().nan_to_num(0, 0, 0), other.float().nan_to_num(0, 0, 0)
    return bool((one - other).norm() <= share * other.norm())


def _doubts(models: list[Any]) -> tuple[tuple[str, int], ...]:
    """The name and identity of each piece of code that could keep state or draw noise."""
    doubts = [
        (getattr(model, "__qualname__", type(model).__name__), 0)
        for model in models
        if not isinstance(model, nn.Module)
    ]
    for module in (part for part in parts_of(models) if isinstance(part, nn.Module)):
        forward = getattr(module.forward, "__func__", module.forward)
        is_random = module.training and isinstance(module, nn.Dropout) and module.p > 0
        if is_random or not _is_from_a_library(forward):
            doubts.append((f"the forward of {type(module).__name__}", id(forward)))
    return (*doubts,)


def _is_from_a_library(function: Any) -> bool:
    """By where each layer of wrapping was written, since `functools.wraps` copies its names."""
    while function is not None:
        inner = getattr(function, "func", function)
        inner = getattr(inner, "__func__", inner)
        home = inner.__globals__.get("__name__") if inspect.isfunction(inner) else None
        if (home or type(inner).__module__).partition(".")[0] not in _LIBRARIES:
            return False
        function = getattr(function, "__wrapped__", None)
    return True


def _tensors_kept(models: list[Any]) -> list[Tensor]:
    return [
        value.clone()
        for part in parts_of(models)
        for value in (*vars(part).values(), *vars(part).get("_buffers", {}).values())
        if isinstance(value, Tensor) and value.is_floating_point() and not value.is_meta
    ]

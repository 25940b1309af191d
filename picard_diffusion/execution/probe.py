"""Testing that a network which we do not know is a function of its arguments alone."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .guards import processor_of
from .streams import undrawn
from .trees import same
from .watch import NetworkWatch, parts_of

_LIBRARIES = {"accelerate", "bitsandbytes", "diffusers", "peft", "torch", "torchao", "transformers"}
_findings: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


class StatefulError(ValueError):
    """The network failed its test."""


def require_stateless(
    models: list[Any], evaluate: Callable[[float], Any], trust: bool = True
) -> None:
    """Raise unless the models give a call the same answer before and after another.

    `evaluate(factor)` runs one call with its latents scaled. The call that is repeated follows a
    near one and then a far one, since a cache answers from the last call if that was near. With
    `trust`, the code of libraries that we know goes untested.
    """
    doubts = _doubts(models)
    if (trust and not doubts) or "stateless" in (findings := Findings(models)):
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
        culprit = doubts[0][0] if doubts else type(models[0]).__name__
        fault = "keeps tensors from its last call" if remembers else "answers one call in two ways"
        raise StatefulError(
            f"Parallel sampling does not support {culprit}: the network {fault}, so steps "
            "cannot be evaluated out of turn. Switch off its cache or its dropout (call .eval()), "
            "or sample sequentially with window=1 (and distributed=False on several ranks)."
        )
    findings["stateless"] = True


class Findings:
    """What tests have shown of these models, for as long as their code and switches stay."""

    def __init__(self, models: list[Any]) -> None:
        switches = tuple(
            (type(processor_of(part)), *(v for v in vars(part).values() if type(v) in (bool, str)))
            for part in parts_of(models)
        )
        key = hash((_doubts(models), switches, *map(id, models[1:])))
        try:
            of_model = _findings.setdefault(getattr(models[0], "__self__", models[0]), {})
        except TypeError:  # It has no hash, or takes no weak reference.
            of_model = {}
        self._known: dict[Any, bool] = of_model.setdefault(key, {})

    def __contains__(self, test: Any) -> bool:
        return test in self._known

    def __getitem__(self, test: Any) -> bool:
        return self._known[test]

    def __setitem__(self, test: Any, passed: bool) -> None:
        self._known[test] = passed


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

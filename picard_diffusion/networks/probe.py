"""Testing that a network which we do not know is a function of its arguments alone."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..objects.rng import preserve_rng
from ..objects.state import State
from ..objects.trees import same
from .guards import SEQUENTIALLY, SKIPPING
from .watch import NetworkWatch, hooks_in, parts_of, processor_of, unknown_code

_findings: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_FAR_AHEAD = 1001  # Added to a counter, to see whether the network goes by it.


class StatefulError(ValueError):
    """The network failed its test."""


class Findings:
    """What tests have shown of these models, for as long as their code and switches stay.

    Attributes:
        suspects: The names of the parts that could keep state or draw noise.
        is_unknown: Whether they run any unknown code. That includes forward hooks, which are
            watched like the rest, but are free to count calls.
        hooks: Tells one set of forward hooks from another.
        passed: The outcome of each test that they have taken.
    """

    def __init__(self, models: list[Any]) -> None:
        parts = [*parts_of(models)]
        unknown, hooks = unknown_code(models, parts), hooks_in(models)
        self.suspects = [name for name, _ in unknown]
        self.suspects += (f"the forward of {type(p).__name__}" for p in parts if _is_training(p))
        self.is_unknown = bool(unknown or hooks)
        switches = tuple(
            (type(processor_of(part)), *(v for v in vars(part).values() if type(v) in (bool, str)))
            for part in parts
        )
        self.hooks = tuple(_code_of(hook) for hook, _ in hooks.values())
        code = [_code_of(function) for _, function in unknown]
        key = hash((*self.suspects, *code, switches, *map(id, models[1:])))
        try:
            of_model = _findings.setdefault(getattr(models[0], "__self__", models[0]), {})
        except TypeError:  # It has no hash, or takes no weak reference.
            of_model = {}
        self.passed: dict[Any, bool] = of_model.setdefault(key, {})


class Memory:
    """What the networks hold at this moment, to tell later whether a call has left a trace."""

    def __init__(self, models: list[Any]) -> None:
        self._models, self._tensors = models, _tensors_kept(models)
        processors = [x for name, x in unknown_code(models) if name.startswith("the attention")]
        self._processors = State(processors, lambda value: isinstance(value, nn.Module))

    def changed(self) -> bool:
        """A processor may not even count: those that do, as in prompt editing, go by the count."""
        return self._processors.changed() or not same(
            self._tensors, _tensors_kept(self._models), agree
        )


def require_stateless(models: list[Any], culprit: str, evaluate: Callable[[float], Any]) -> None:
    """Raise unless the models give a call the same answer before and after another.

    `evaluate(factor)` runs one call with its latents scaled. The call that is repeated follows a
    near one and then a far one, since a cache answers from the last call if that was near.
    """
    watch = NetworkWatch(models)
    with preserve_rng():
        evaluate(1.0)
        first, memory, state = evaluate(1.01), Memory(models), all_state(models)
        far = evaluate(-0.5)
        remembers, has_changed, counters = memory.changed(), state.changed(), state.counters()
        for counter in counters:
            counter.write(counter.read() + _FAR_AHEAD)
        try:
            # A network that keeps count may answer every other call from its cache.
            repeated = [(first, 1.01), *([(first, 1.01), (far, -0.5)] if has_changed else [])]
            repeats = all(same(answer, evaluate(factor), agree) for answer, factor in repeated)
        except LookupError:  # It looks something up by its counter.
            repeats = False
        finally:
            for counter in counters:
                counter.write(counter.read() - _FAR_AHEAD)
    if remembers or not repeats:
        watch.restore()
        fault = (
            "keeps tensors or counts from its last call"
            if remembers
            else "answers one call in two ways"
        )
        raise StatefulError(
            f"Parallel sampling does not support {culprit}: the network {fault}, so steps "
            "cannot be evaluated out of turn. Switch off its cache or its dropout (call .eval()), "
            f"or {SEQUENTIALLY}. In place of a cache, {SKIPPING}."
        )


def all_state(models: list[Any]) -> State:
    """The attributes of the modules with unknown code, and what that code can reach."""
    owners = [
        vars(p) for p in parts_of(models) if isinstance(p, nn.Module) and unknown_code([], [p])
    ]
    roots = [*owners, *(code for _, code in unknown_code(models))]
    tables = {id(table) for p in parts_of(models) for k, table in vars(p).items() if "_hooks" in k}
    return State(roots, lambda value: isinstance(value, nn.Module) or id(value) in tables)


def agree(one: Tensor, other: Tensor) -> bool:
    """Equal but for the rounding that another kernel or batch size brings."""
    if not one.is_floating_point():
        return torch.equal(one, other)
    floor = 1e-4 if one.device.type == "cpu" else 2e-3  # A GPU convolves in TF32.
    share = max(floor, 4 * torch.finfo(one.dtype).eps)
    one, other = one.float().nan_to_num(0, 0, 0), other.float().nan_to_num(0, 0, 0)
    return bool((one - other).norm() <= share * other.norm())


def _code_of(function: Any) -> Any:
    return getattr(function, "__code__", type(function))


def _is_training(part: Any) -> bool:
    """Whether it is a layer that draws noise or keeps statistics until `.eval()` is called."""
    is_active = (
        part.p > 0 if isinstance(part, nn.Dropout) else getattr(part, "track_running_stats", False)
    )
    return bool(is_active and part.training)


def _tensors_kept(models: list[Any]) -> list[Tensor]:
    return [
        value.clone()
        for part in parts_of(models)
        for value in (*vars(part).values(), *vars(part).get("_buffers", {}).values())
        if isinstance(value, Tensor) and value.is_floating_point() and not value.is_meta
    ]

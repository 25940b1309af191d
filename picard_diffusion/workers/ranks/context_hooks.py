"""Putting diffusers' hooks for context parallelism on a network, and switching them on and off."""

import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ...internals import (
    HOOK_REGISTRY,
    PARALLEL_CONFIG,
    add_context_hooks,
    context_plan_of,
    diffusers_hooks_of,
    forget_child_registries,
    hook_registry_of,
    is_compiled_wrapper,
    remove_context_hooks,
    ulysses_config,
)
from ...networks.parts import parts_of, processor_of

_HOOKS = ("cp_input---", "cp_output---")
_forwards: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

#: Some attributes, with the values that they are to have.
Settings = list[tuple[Any, str, Any]]


def planned(models: list[Any]) -> list[Any]:
    """The modules for which diffusers has a plan of how to split a call."""
    parts = {id(part): part for part in parts_of(models) if not is_compiled_wrapper(part)}
    return [part for part in parts.values() if context_plan_of(part)]


@contextmanager
def installed(model: Any, mesh: Any, device: torch.device) -> Iterator[None]:
    """Split the model over the ranks of `mesh` until the block ends.

    `model.enable_parallelism` has no way back. It also makes four process groups on the default
    backend, which may be gloo, where Ulysses attention needs only this one.
    """
    config = ulysses_config(mesh, device)
    parts = parts_of([model])
    holders = [model, *filter(None, map(processor_of, parts))]
    absent = [(p, k) for p in parts for k in ("forward", HOOK_REGISTRY) if k not in vars(p)]
    with applied([(holder, PARALLEL_CONFIG, config) for holder in holders]):
        add_context_hooks(model, config)
        added = [(part, name) for part, name in absent if name in vars(part)]
        try:
            with _same_forwards(parts):
                yield
        finally:
            remove_context_hooks(model)
            for part, name in added:
                if not diffusers_hooks_of(part):
                    vars(part).pop(name, None)
            for registry in filter(None, map(hook_registry_of, parts)):
                forget_child_registries(registry)


def switches(models: list[Any], may_adapt: bool) -> tuple[Settings, Settings]:
    """What makes split networks whole, and what splits them again."""
    whole: Settings = []
    split: Settings = []
    for part in parts_of(models):
        for holder in filter(lambda x: hasattr(x, "__dict__"), (part, processor_of(part))):
            config = vars(holder).get(PARALLEL_CONFIG)
            if getattr(config, "context_parallel_config", None) is not None:
                whole.append((holder, PARALLEL_CONFIG, None))
                split.append((holder, PARALLEL_CONFIG, config))
        for name, hook in diffusers_hooks_of(part).items():
            if name.startswith(_HOOKS):
                before, after = hook.pre_forward, hook.post_forward
                if may_adapt:
                    before, after = (_or_unevenly(hook, step) for step in (before, after))
                    before = _refusing_uneven_masks(part, hook, before)
                if isinstance(hook.metadata, dict) and not any(
                    type(k) is int for k in hook.metadata
                ):
                    after = _same_output  # It splits no output, but would reject a dataclass.
                whole += _steps(hook, _same_inputs, _same_output)
                split += _steps(hook, before, after)
    return whole, split


@contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Set these attributes until the block ends."""
    before: list[tuple[Any, str, bool, Any]] = [
        (vars(owner), name, name in vars(owner), vars(owner).get(name))
        for owner, name, _ in settings
    ]
    try:
        for owner, name, value in settings:
            owner.__dict__[name] = value
        yield
    finally:
        for attributes, name, was_there, value in before:
            if was_there:
                attributes[name] = value
            else:
                attributes.pop(name, None)


@contextmanager
def _same_forwards(parts: list[Any]) -> Iterator[None]:
    """Put each split module's new `forward` into the object that held it in the last request.

    torch.compile goes by the identity of that object, and would compile again for each request.
    """
    hooks = ((p, diffusers_hooks_of(p)) for p in parts)
    split = [part for part, names in hooks if any(name.startswith(_HOOKS) for name in names)]
    held: list[Any] = []
    for part in split:
        if type(new := part.forward) is functools.partial:
            kept: Any = _forwards.setdefault(part, functools.partial(_same_inputs))
            held.append(kept)
            kept.__setstate__((new.func, new.args, new.keywords, vars(new)))
            part.forward = kept
    try:
        yield
    finally:
        for kept in held:  # It must not keep the module alive.
            kept.__setstate__((_same_inputs, (), {}, {}))


def _steps(hook: Any, before: Callable[..., Any], after: Callable[..., Any]) -> Settings:
    return [(hook.fn_ref, "pre_forward", before), (hook.fn_ref, "post_forward", after)]


def _same_inputs(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    return args, kwargs


def _same_output(module: Any, output: Any) -> Any:
    return output


def _or_unevenly(hook: Any, step: Callable[..., Any]) -> Callable[..., Any]:
    """Turn to diffusers' slower exchange when the tokens, as of a prompt, do not divide evenly."""

    def adapting(module: Any, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return step(module, *args, **kwargs)
        except AssertionError as error:
            if "divisible" not in str(error):
                raise
        hook.parallel_config.ulysses_anything = True
        return step(module, *args, **kwargs)

    return adapting


def _refusing_uneven_masks(part: Any, hook: Any, step: Callable[..., Any]) -> Callable[..., Any]:
    """Raise if this hook splits a mask in the slower exchange of more than two ranks.

    diffusers pads each rank's part of the mask, and trims only the last, which shifts the rest.
    """
    config, size = hook.parallel_config, hook.parallel_config.ulysses_degree
    masks = [name for name in hook.metadata if type(name) is str and "mask" in name]
    if not masks or size <= 2:
        return step

    def checking(module: Any, /, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = step(module, *args, **kwargs)
        given = dict(zip(positions, args, strict=False)) | kwargs
        if config.ulysses_anything and any(given.get(name) is not None for name in masks):
            raise ValueError(
                f"context_parallel={size} cannot split padded prompts unless it divides the tokens "
                "of the prompt and of the image. Pass one prompt at a time, or use "
                "context_parallel=2, which takes any number."
            )
        return args, kwargs

    _, *positions = inspect.signature(type(part).forward).parameters
    return checking

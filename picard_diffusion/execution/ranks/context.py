"""Splitting each call of a network over a group of ranks, with diffusers' context parallelism.

The split is in force only while a share is evaluated, which all ranks of a group do together. At
any other time the network is whole: every rank holds all of its weights. So the main rank can call
it alone, as a sequential fall-back must after the loop has changed it, and wait for nobody.
"""

import functools
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ..batch import Batch
from ..guards import split_in
from ..runner import Evaluate
from ..tracing import sharing_calls
from ..watch import parts_of, processor_of
from .group import world_size

_HOOKS = ("cp_input---", "cp_output---")
_forwards: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

#: Some attributes, with the values that they are to have.
Settings = list[tuple[Any, str, Any]]


def ranks_per_call(models: list[Any], asked: int) -> int:
    """The size of the groups, from `context_parallel` or from the user's own mesh.

    It is 1 for a mesh that does not make several groups of neighbouring ranks. Every rank then
    runs the loop itself.
    """
    if asked == world_size() == 1:
        return 1
    if (own := _own_group_size(models)) is not None and asked in (1, own):
        return own if own < world_size() else asked
    if asked > 1:
        _check(models, asked)
    return asked


@contextmanager
def splitting(
    evaluate: Evaluate, models: list[Any], size: int, device: torch.device, timeout: float
) -> Iterator[Evaluate]:
    """Gives `evaluate` for a rank in a group of `size`. The networks are left as they were."""
    if size == 1:
        yield evaluate
        return
    with ExitStack() as stack:
        if not (is_theirs := bool(_configs(models))):
            if device.type == "cuda":  # Else the mesh would choose a GPU from the rank's number.
                torch.cuda.set_device(device)
            for model in _planned(models):
                stack.enter_context(_installed(model, _mesh(size, device.type), device))
            for config in _configs(models):
                for mesh in (config._ulysses_mesh, config._flattened_mesh):
                    limit = timedelta(seconds=timeout)
                    dist.distributed_c10d._set_pg_timeout(limit, mesh.get_group())
        whole, split = _switches(models, may_adapt=not is_theirs)
        stack.enter_context(_set(whole))

        def together(share: list[Batch]) -> list[Any]:
            with _set(split), sharing_calls():
                return evaluate(share)

        yield together


def _check(models: list[Any], size: int) -> None:
    """Every rank finds the same, so none waits for another."""

    def fail(problem: str) -> None:
        raise ValueError(f"context_parallel={size} cannot be used: {problem}.")

    if world_size() % size:
        fail(
            f"it must divide the number of ranks, which is {world_size()}. Start a multiple of "
            f"{size}, as with torchrun --nproc-per-node {2 * size}"
        )
    if (split := split_in(models)) is not None:
        fail(f"calls are split another way already, by {split}. Do without one of the two")
    for group in [[m] for m in models] if isinstance(models[0], nn.Module) else [models]:
        if not _planned(group):
            name = type(getattr(group[0], "_orig_mod", group[0])).__name__
            fail(f"diffusers has no plan for splitting a {name}. Leave context_parallel out")
    for part in parts_of(_planned(models)):
        if (processor := processor_of(part)) is None:
            continue
        if (problem := _unfit(processor)) is not None:
            fail(f"{problem} cannot attend across ranks. Use the stock one")
        if getattr(part, "heads", size) % size:
            fail(f"it must divide the {part.heads} attention heads. Choose a number that does")


def _unfit(processor: Any) -> str | None:
    from diffusers.models import attention_dispatch as dispatch

    if not hasattr(processor, "_parallel_config"):  # It would see its own rank's tokens only.
        return f"the attention processor {type(processor).__name__}"
    registry = dispatch._AttentionBackendRegistry
    name = getattr(processor, "_attention_backend", None) or registry.get_active_backend()[0]
    backend = dispatch.AttentionBackendName(name)
    is_fit = registry._is_context_parallel_available(backend)
    return None if is_fit else f"the attention backend {backend.value}"


def _planned(models: list[Any]) -> list[Any]:
    parts = {
        id(part): part
        for part in parts_of(models)
        if "_orig_mod" not in vars(part).get("_modules", ())
    }
    return [part for part in parts.values() if getattr(part, "_cp_plan", None)]


def _configs(models: list[Any]) -> list[Any]:
    """The context parallelism that is enabled on these networks."""
    held = (vars(part).get("_parallel_config") for part in parts_of(models))
    return [x for config in held if (x := getattr(config, "context_parallel_config", None))]


def _own_group_size(models: list[Any]) -> int | None:
    """The size of the user's own groups, if they are neighbours and split the calls no further."""
    if not (configs := _configs(models)):
        return None
    with _set(_switches(models, may_adapt=False)[0]):
        if split_in(models) is not None:
            return None
    groups = [config._flattened_mesh.mesh.flatten().tolist() for config in configs]
    size = len(groups[0])
    first = dist.get_rank() // size * size
    are_neighbours = all(sorted(group) == [*range(first, first + size)] for group in groups)
    return size if are_neighbours and world_size() % size == 0 else None


@functools.cache
def _mesh(size: int, device_type: str) -> Any:
    """Made once, by all ranks together."""
    from torch.distributed.device_mesh import init_device_mesh

    shape, names = (world_size() // size, 1, size), ("steps", "ring", "ulysses")
    with torch.inference_mode(False):
        return init_device_mesh(device_type, shape, mesh_dim_names=names)


@contextmanager
def _installed(model: Any, mesh: Any, device: torch.device) -> Iterator[None]:
    """What `model.enable_parallelism` does, which has no way back and needs an accelerator."""
    from diffusers import ContextParallelConfig, ParallelConfig
    from diffusers.hooks.context_parallel import apply_context_parallel, remove_context_parallel

    ulysses = ContextParallelConfig(ulysses_degree=mesh["ulysses"].size())
    config = ParallelConfig(context_parallel_config=ulysses)
    config.setup(dist.get_rank(), world_size(), device, mesh=mesh)
    parts = [*parts_of([model])]
    holders = [model, *filter(None, map(processor_of, parts))]
    absent = [(p, k) for p in parts for k in ("forward", "_diffusers_hook") if k not in vars(p)]
    with _set([(holder, "_parallel_config", config) for holder in holders]):
        apply_context_parallel(model, ulysses, model._cp_plan)
        added = [(part, name) for part, name in absent if name in vars(part)]
        try:
            with _same_forwards(parts):
                yield
        finally:
            remove_context_parallel(model, model._cp_plan)
            for part, name in added:
                if not getattr(vars(part).get("_diffusers_hook"), "hooks", None):
                    vars(part).pop(name, None)
            for registry in filter(None, (vars(part).get("_diffusers_hook") for part in parts)):
                registry._child_registries_cache = None


@contextmanager
def _same_forwards(parts: list[Any]) -> Iterator[None]:
    """Put each split module's new `forward` into the object that held it in the last request.

    torch.compile goes by the identity of that object, and would compile again for each request.
    """
    hooks = ((p, getattr(vars(p).get("_diffusers_hook"), "hooks", ())) for p in parts)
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


def _switches(models: list[Any], may_adapt: bool) -> tuple[Settings, Settings]:
    """What makes split networks whole, and what splits them again."""
    whole: Settings = []
    split: Settings = []
    has_mask = any("mask" in repr(model._cp_plan) for model in _planned(models))
    for part in parts_of(models):
        for holder in filter(lambda x: hasattr(x, "__dict__"), (part, processor_of(part))):
            config = vars(holder).get("_parallel_config")
            if getattr(config, "context_parallel_config", None) is not None:
                whole.append((holder, "_parallel_config", None))
                split.append((holder, "_parallel_config", config))
        for name, hook in getattr(vars(part).get("_diffusers_hook"), "hooks", {}).items():
            if name.startswith(_HOOKS):
                before, after = hook.pre_forward, hook.post_forward
                if may_adapt:
                    before, after = (_or_unevenly(hook, x, has_mask) for x in (before, after))
                if isinstance(hook.metadata, dict) and not any(
                    type(k) is int for k in hook.metadata
                ):
                    after = _same_output  # It splits no output, but would reject a dataclass.
                whole += _steps(hook, _same_inputs, _same_output)
                split += _steps(hook, before, after)
    return whole, split


def _steps(hook: Any, before: Callable[..., Any], after: Callable[..., Any]) -> Settings:
    return [(hook.fn_ref, "pre_forward", before), (hook.fn_ref, "post_forward", after)]


def _same_inputs(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    return args, kwargs


def _same_output(module: Any, output: Any) -> Any:
    return output


def _or_unevenly(hook: Any, step: Callable[..., Any], has_mask: bool) -> Callable[..., Any]:
    """Turns to diffusers' slower exchange when the tokens, as of a prompt, do not divide evenly."""

    def adapting(module: Any, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return step(module, *args, **kwargs)
        except AssertionError as error:
            if "divisible" not in str(error):
                raise
        # With more ranks, that exchange shifts a mask against its tokens.
        if has_mask and (size := hook.parallel_config.ulysses_degree) > 2:
            raise ValueError(
                f"context_parallel={size} must divide the tokens of this network's prompt and "
                "image. Use context_parallel=2, which takes any number."
            )
        hook.parallel_config.ulysses_anything = True
        return step(module, *args, **kwargs)

    return adapting


@contextmanager
def _set(settings: Settings) -> Iterator[None]:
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

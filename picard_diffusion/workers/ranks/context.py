"""Splitting each call of a network over a group of ranks, with diffusers' context parallelism.

The split is in force only while a share is evaluated, which all ranks of a group do together. At
any other time the network is whole: every rank holds all of its weights. So the main rank can call
it alone, as a sequential fall-back must after the loop has changed it, and wait for nobody.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh

from ... import internals
from ...networks.guards import split_in
from ...networks.parts import parts_of, processor_of
from ..batch import Batch
from ..runner import Evaluate
from ..tracing import sharing_calls
from .context_hooks import applied, installed, planned, switches
from .group import join
from .world import neighbours, set_timeout, world_size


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
            if device.type == "cuda":  # Some attention kernels launch on the current GPU.
                torch.cuda.set_device(device)
            mesh = _mesh(size, device, timeout)
            for model in planned(models):
                stack.enter_context(installed(model, mesh, device))
        whole, split = switches(models, may_adapt=not is_theirs)
        even = [] if is_theirs else [(x, "ulysses_anything", False) for x in _configs(models)]
        stack.enter_context(applied(whole))

        def together(share: list[Batch]) -> list[Any]:
            replies = []
            with applied(split), sharing_calls():
                for batch in share:
                    with applied(even):  # Only a call that needs the slower exchange gets it.
                        replies += evaluate([batch])
            return replies

        yield together


def _check(models: list[Any], size: int) -> None:
    """Raise if calls cannot be split this way. All ranks find the same, so none waits."""

    def fail(problem: str) -> None:
        raise ValueError(f"context_parallel={size} cannot be used: {problem}.")

    if world_size() % size:
        fail(
            f"it must divide the number of ranks, which is {world_size()}. Start a multiple of "
            f"{size}, as with accelerate launch --num_processes {2 * size}"
        )
    if (split := split_in(models)) is not None:
        fail(f"calls are split another way already, by {split}. Do without one of the two")
    for group in [[m] for m in models] if isinstance(models[0], nn.Module) else [models]:
        if not planned(group):
            name = type(internals.uncompiled(group[0])).__name__
            fail(f"diffusers has no plan for splitting a {name}. Leave context_parallel out")
    for part in parts_of(planned(models)):
        if (processor := processor_of(part)) is None:
            continue
        if (problem := _unfit(processor)) is not None:
            fail(f"{problem} cannot attend across ranks. Use the stock one")
        if getattr(part, "heads", size) % size:
            fail(f"it must divide the {part.heads} attention heads. Choose a number that does")


def _unfit(processor: Any) -> str | None:
    """The name of what keeps this processor from attending across ranks, if anything does."""
    if not hasattr(processor, internals.PARALLEL_CONFIG):  # It would see one rank's tokens only.
        return f"the attention processor {type(processor).__name__}"
    default = internals.default_attention_backend()
    backend = type(default)(internals.attention_backend_of(processor) or default)  # It may be text.
    is_fit = internals.attends_across_ranks(backend)
    return None if is_fit else f"the attention backend {backend.value}"


def _configs(models: list[Any]) -> list[Any]:
    """The context parallelism that is enabled on these networks."""
    held = (vars(part).get(internals.PARALLEL_CONFIG) for part in parts_of(models))
    return [x for config in held if (x := getattr(config, "context_parallel_config", None))]


def _own_group_size(models: list[Any]) -> int | None:
    """The size of the user's own groups, if they are neighbours and split the calls no further."""
    if not (configs := _configs(models)):
        return None
    with applied(switches(models, may_adapt=False)[0]):
        if split_in(models) is not None:
            return None
    groups = [internals.whole_mesh_of(config).mesh.flatten().tolist() for config in configs]
    size = len(groups[0])
    first = dist.get_rank() // size * size
    are_neighbours = all(sorted(group) == [*range(first, first + size)] for group in groups)
    return size if are_neighbours and world_size() % size == 0 else None


def _mesh(size: int, device: torch.device, timeout: float) -> DeviceMesh:
    """This rank's group of neighbours. It is made once, by all ranks together."""
    meshes = join(device, timeout).meshes
    if size not in meshes:
        with torch.inference_mode(False):
            meshes[size] = DeviceMesh.from_group(neighbours(size, device, timeout), device.type)
    set_timeout(meshes[size].get_group(), timeout)
    return meshes[size]

"""The processes that a launcher started, as accelerate sees them."""

import os
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from accelerate import PartialState
from accelerate.utils import check_cuda_p2p_ib_support, patch_environment

from ...internals import SHARED_STATE, set_group_timeout

#: What NCCL needs on RTX 40 cards with an old driver. `accelerate launch` sets it too.
_NO_DIRECT_LINKS = {"NCCL_P2P_DISABLE": "1", "NCCL_IB_DISABLE": "1"}


def world_size() -> int:
    """The number of ranks, found without waiting for any of them."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1))


def accelerate_state(timeout: float, wants_gpu: bool) -> Any:
    """The state of the user's `Accelerator`, or else a new one, with its process group running.

    A new group is on gloo alone, since NCCL would take memory on each GPU. A new state is not
    shared, so an `Accelerator` that the user makes later still gets the settings that it asks for.

    Args:
        wants_gpu: Have a new state choose this rank's GPU, which also makes it the current one.
    """
    if getattr(PartialState, SHARED_STATE).get("num_processes", 1) > 1:
        return PartialState()
    unshared = type("UnsharedState", (PartialState,), {SHARED_STATE: {}})
    with patch_environment(**{k: v for k, v in _assumptions().items() if k not in os.environ}):
        return unshared(cpu=not wants_gpu, backend="gloo", timeout=timedelta(seconds=timeout))


def _assumptions() -> dict[str, Any]:
    """Variables without which accelerate would raise, or change the process for good."""
    values: dict[str, Any] = _NO_DIRECT_LINKS | {"LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1}
    values["OMP_NUM_THREADS"] = torch.get_num_threads()
    if dist.is_initialized():  # Perhaps with no launcher. The address is then never used.
        values |= {"RANK": dist.get_rank(), "WORLD_SIZE": dist.get_world_size()}
        values |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}
    return values


def neighbours(size: int, device: torch.device, timeout: float) -> Any:
    """Split the ranks into process groups of `size`, and give this rank's. All ranks call this.

    On GPUs this is the one place where NCCL starts.
    """
    # diffusers exchanges uneven sizes on the accelerator, unless the backend's name holds "cpu".
    how: dict[str, Any] = {"backend": "cpu:gloo"} if device.type == "cpu" else {}
    if device.type == "cuda":
        if not check_cuda_p2p_ib_support():
            os.environ.update({k: v for k, v in _NO_DIRECT_LINKS.items() if k not in os.environ})
        # Without `device_id`, torch 2.15 binds a group to the GPU of LOCAL_RANK.
        how = {"backend": "cpu:gloo,cuda:nccl", "device_id": device}
    groups = [
        dist.new_group([*range(first, first + size)], timedelta(seconds=timeout), **how)
        for first in range(0, world_size(), size)
    ]
    return groups[dist.get_rank() // size]


def set_timeout(group: Any, timeout: float) -> None:
    """Set how long a process group waits. Newer releases of torch have a public name for it."""
    limit = timedelta(seconds=timeout)
    if (public := getattr(dist, "set_timeout", None)) is not None:
        public(limit, group)
    else:
        set_group_timeout(group, limit)

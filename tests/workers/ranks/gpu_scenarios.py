"""What two real ranks run on two simulated RTX 40 cards with an old driver."""

import os
from unittest import mock

import rank_scenarios
import simulated
import tiny
import torch
import torch.distributed as dist
import zoo
from diffusers.hooks import apply_group_offloading
from helpers import seeded
from rank_scenarios import outcome

from picard_diffusion import parallelize
from picard_diffusion.workers.ranks import group, world


def crowded():
    pipe, arguments = tiny.build("StableDiffusion")
    fast = parallelize(pipe.to("cuda"), window=2, timeout=120)
    report = fast(**arguments | {"num_inference_steps": 2}).report
    return str(pipe.device), report.ranks, dist.get_backend(), os.environ.get("NCCL_P2P_DISABLE")


def group_offloaded(name):
    """To a device with no index, as diffusers' manual has it."""
    pipe, arguments = zoo.build(name)
    apply_group_offloading(pipe.transformer, torch.device("cuda"), offload_type="leaf_level")
    return pipe, arguments


def bare_offload():
    """The worker raises before it sends anything, so the main rank need not call."""
    torch.cuda.set_device("cuda:0")
    pipe, arguments = group_offloaded("FluxPipeline")
    return rank_scenarios.RANK and outcome(lambda: parallelize(pipe)(**arguments))


def split_on_the_other_gpu():
    """There is no NCCL here, so the call ends where it would start."""
    torch.cuda.set_device(f"cuda:{1 - rank_scenarios.RANK}")
    pipe, arguments = group_offloaded("FluxPipeline")
    with (
        mock.patch.object(dist, "new_group", side_effect=RuntimeError) as new_group,
        mock.patch.object(group.join(None, 0), "spare_gpu", None),
    ):
        outcome(lambda: parallelize(pipe, context_parallel=2)(**arguments))
    return [call.kwargs for call in new_group.call_args_list], os.environ.get("NCCL_P2P_DISABLE")


def two_experts():
    """Which experts are on the GPU during each call, and after two requests."""
    torch.cuda.set_device(device := f"cuda:{rank_scenarios.RANK}")
    pipe, arguments = zoo.build("WanPipeline:two-transformers")
    arguments |= {"num_inference_steps": 6, "output_type": "latent"}
    experts, held = (pipe.transformer, pipe.transformer_2), set()
    expected = pipe(**arguments, generator=seeded())[0]
    pipe.enable_model_cpu_offload(device=device)

    def places():
        return tuple(expert.proj_out.weight.is_cuda for expert in experts)

    for expert in experts:
        expert.proj_out.register_forward_hook(lambda *_: held.add(places()))
    fast = parallelize(pipe, window=4, tolerance=1e-6, timeout=120)
    for _ in range(2):
        actual = fast(**arguments, generator=seeded())[0]
    return held, places(), actual.cpu(), expected


def play(*arguments):
    with (
        simulated.gpu(count=2),
        mock.patch.multiple(
            "accelerate.state",
            get_torch_accelerator_backend=lambda: ("cuda", torch.cuda),
            get_distributed_backend=lambda _: "nccl",
            check_cuda_p2p_ib_support=lambda: False,
        ),
        mock.patch.object(world, "check_cuda_p2p_ib_support", return_value=False),
    ):
        rank_scenarios.play(*arguments, book=globals())

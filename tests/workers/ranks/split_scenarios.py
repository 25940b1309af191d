"""What each process of `test_split_networks.py` runs."""

import os
import warnings
from unittest import mock

import rank_scenarios
import tiny
import torch
import torch.distributed as dist
import zoo
from diffusers import ContextParallelConfig
from helpers import seeded
from rank_scenarios import outcome
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from picard_diffusion import parallelize, serve, speculate

EXACT = {"window": 4, "tolerance": 1e-6, "timeout": 60}


def build(name, **changes):
    pipe, arguments = zoo.build(name)
    if (device := rank_scenarios.DEVICE) != "cpu":
        pipe.to(device := torch.device(device, rank_scenarios.RANK))
    arguments = {k: v.to(device) if k.endswith("embeds") else v for k, v in arguments.items()}
    return pipe, arguments | {"num_inference_steps": 6, "output_type": "latent"} | changes


def sample(pipe, arguments, **settings):
    return pipe(**arguments, generator=seeded(), **settings)[0].cpu()


def tokens_of(pipe):
    """How many tokens this rank's part of each call has."""
    tokens = []
    pipe.transformer.norm_out.register_forward_hook(lambda _, __, x: tokens.append(x.shape[1]))
    return tokens


def against_stock(name, size=2, **changes):
    pipe, arguments = build(name, **changes)
    tokens = tokens_of(pipe)
    expected, whole = sample(pipe, arguments), tokens[0]
    tokens.clear()
    fast = parallelize(pipe, context_parallel=size, **EXACT)
    actual, shares = sample(fast, arguments), {count / whole for count in tokens}
    return actual, expected, sample(pipe, arguments), fast.last_report, shares


def wan():
    return against_stock("WanPipeline:two-transformers")


def flux():
    return against_stock("FluxPipeline")


def qwen():
    return against_stock("QwenImagePipeline")


def odd_prompt():
    embeddings, mask = tiny.noise(1, 5, zoo.inputs.WIDTH), torch.tensor([[1, 1, 1, 1, 0]])
    prompt = {"prompt": None, "prompt_embeds": embeddings, "prompt_embeds_mask": mask}
    return against_stock("QwenImagePipeline", **prompt, negative_prompt=None)


@mock.patch.object(torch.accelerator, "current_accelerator", return_value=torch.device("cuda"))
def qwen_on_four(_):
    """Five tokens of a prompt: whole, and then with padding, which needs a mask.

    A CUDA build of torch names its accelerator even where there is no GPU.
    """
    pipe, arguments = build("QwenImagePipeline", prompt=None, negative_prompt=None)
    torch.manual_seed(0)
    config = pipe.transformer.config
    pipe.transformer = type(pipe.transformer).from_config(config, num_attention_heads=4).eval()
    fast, results = parallelize(pipe, context_parallel=4, **EXACT), []
    for mask in ([1] * 5, [1] * 4 + [0], [1] * 7 + [0]):
        prompt = {"prompt_embeds": tiny.noise(1, len(mask), zoo.inputs.WIDTH)}
        given = arguments | prompt | {"prompt_embeds_mask": torch.tensor([mask])}
        given["num_inference_steps"] = 2
        results.append((outcome(lambda given=given: sample(fast, given)), sample(pipe, given)))
    return results


def close_pairs():
    pipe, arguments = build("FluxPipeline", num_inference_steps=24)
    settings, tokens = {"fidelity": "close", "window": 2}, tokens_of(pipe)
    actual = sample(fast := parallelize(pipe, context_parallel=2, **settings), arguments)
    part = max(tokens)
    expected = sample(pipe, arguments)
    return actual, expected, fast.last_report, part / tokens[-1]


def one_group():
    return against_stock("WanPipeline", dist.get_world_size())


def offloaded_lora():
    """The pipeline sets its offload hooks up again at the end of each call."""
    pipe, arguments = build("FluxPipeline")
    torch.manual_seed(0)
    tiny.add_lora(pipe.transformer)
    pipe.enable_model_cpu_offload(device="cpu")
    fast, expected = parallelize(pipe, context_parallel=2, **EXACT), sample(pipe, arguments)
    return [sample(one, arguments) for one in (fast, fast, pipe)], expected


def compiled():
    pipe, arguments = build("FluxPipeline")
    expected, graphs = sample(pipe, arguments), []
    pipe.transformer.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    fast = parallelize(pipe, context_parallel=2, window=1)
    results = [(sample(fast, arguments), len(graphs)) for _ in range(2)]
    return results, expected


def split_by_hand(pipe, groups):
    """diffusers asks for an accelerator, which a CPU lacks."""
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (groups, 1, 2), mesh_dim_names=("data", "ring", "ulysses"))
    with mock.patch.object(torch.accelerator, "device_count", return_value=1):
        config = ContextParallelConfig(ulysses_degree=2, mesh=mesh)
        pipe.transformer.enable_parallelism(config=config)


def own_mesh(split=split_by_hand):
    pipe, arguments = build("WanPipeline")
    expected = sample(pipe, arguments)
    split(pipe, int(os.environ["WORLD_SIZE"]) // 2)
    fast = parallelize(pipe, **EXACT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        actual = sample(fast, arguments)
    said = " ".join(str(one.message) for one in caught)
    return actual, expected, sample(pipe, arguments), fast.last_report, said


def sharded():
    def shard(pipe, groups):
        fully_shard(pipe.transformer, mesh=init_device_mesh("cpu", (2 * groups,)))

    return own_mesh(shard)


def edited():
    """Only the main rank runs the callback, so its group could not go on."""

    def negate(pipe, step, timestep, tensors):
        if step == 2:
            pipe.transformer.proj_out.weight.neg_()
        return {}

    pipe, arguments = build("WanPipeline", callback_on_step_end=negate)
    expected = sample(build("WanPipeline")[0], arguments)
    return sample(parallelize(pipe, context_parallel=2, **EXACT), arguments), expected


def served():
    pipe, arguments = build("FluxPipeline")
    fast, results, tokens = parallelize(pipe, context_parallel=2, **EXACT), [], tokens_of(pipe)

    def main():
        results.append(outcome(lambda: sample(fast, arguments, context_parallel=1)))
        results.extend(sample(one, arguments) for one in (fast, pipe, fast))

    serve(fast, main)
    return results, len(tokens)


def refusals():
    def run(pipe, arguments, size):
        return outcome(lambda: sample(parallelize(pipe, context_parallel=size), arguments))

    pipe, arguments = build("WanPipeline")
    errors = [run(pipe, arguments, 3), run(pipe, arguments, 4)]
    errors.append(run(*tiny.build("StableDiffusion"), 2))
    pipe.transformer.blocks[0].attn1.set_processor(lambda attention, x, *args, **kwargs: x)
    return [*errors, run(pipe, arguments, 2)]


def failing(ranks, **settings):
    pipe, arguments = build("FluxPipeline")
    fast = parallelize(pipe, context_parallel=2, **EXACT | settings)
    dist.barrier()
    with pipe.transformer.register_forward_pre_hook(
        lambda *_: 1 / 0 if dist.get_rank() in ranks else None
    ):
        error = outcome(lambda: sample(fast, arguments))
    return error, outcome(lambda: sample(fast, arguments))


def group_fails():
    return failing({2, 3})


def one_rank_fails():
    return failing({3}, timeout=4)


class Summing(torch.nn.Module):
    """Each rank holds a part of the sum, as in tensor parallelism."""

    def forward(self, x):
        part = x @ tiny.noise(6, 6, seed=dist.get_rank()) / 3
        dist.all_reduce(part)
        return part


def all_reduce():
    def loop(network):
        x = tiny.noise(2, 6)
        for _ in range(8):
            x = x - 0.03 * network(x)
        return x

    module = Summing()
    outcomes = [
        outcome(lambda network=network, how=how: speculate(loop, network, timeout=20, **how).value)
        for network in (module, lambda x: module(x))
        for how in ({"window": 4}, {}, {"window": 1}, {"window": 4, "distributed": False})
    ]
    return outcomes, loop(module)


def play(*arguments):
    rank_scenarios.play(*arguments, book=globals())

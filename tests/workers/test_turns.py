"""Threads take turns block by block, and leave torch's attention switches alone."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import diffusers
import pytest
import tiny
import torch
from diffusers.models.attention_dispatch import attention_backend
from helpers import assert_same, quiet
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from picard_diffusion import parallelize, speculate
from picard_diffusion.workers.threads import turns

FOUR = {"devices": ["cpu"] * 4, "window": 4, "tolerance": 1e-6}
KERNELS = ("flash", "mem_efficient", "math", "cudnn")


def switches():
    return {name for name in KERNELS if getattr(torch.backends.cuda, f"{name}_sdp_enabled")()}


@pytest.fixture(autouse=True)
def all_kernels():
    with sdpa_kernel([x for name, x in SDPBackend.__members__.items() if name != "ERROR"]):
        yield


class Stack(nn.Module):
    def __init__(self, make_layer):
        super().__init__()
        self.blocks = nn.ModuleList(nn.Sequential(make_layer()) for _ in range(3))

    def forward(self, x):
        for block in self.blocks:
            x = block(x)
        return x


def loop(network):
    x = tiny.noise(1, 6)
    for _ in range(8):
        x = x - 0.03 * network(x)
    return x


def stack_with(work):
    def after(*_):
        work()

    network = Stack(nn.Tanh)
    for block in network.blocks:
        block[0].register_forward_hook(after)
    return network


def test_one_thread_runs_at_a_time_and_they_change_over_between_blocks(monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE", 60)
    log = []

    def work():
        log.append(threading.get_ident())
        time.sleep(2 * turns._TURN)
        log.append(threading.get_ident())

    network = stack_with(work)
    speculate(loop, network, **FOUR)
    assert log[::2] == log[1::2]
    assert len({*log}) == 4
    calls = len(log) // 6
    assert sum(a != b for a, b in pairwise(log)) > calls  # Whole calls in turn would change less.
    assert not any(block._forward_pre_hooks for block in network.blocks)
    assert not network._forward_hooks


def test_a_thread_that_waits_for_its_device_does_not_hold_up_the_others():
    both, order = threading.Barrier(2, timeout=30), turns.Turns()
    network = stack_with(both.wait)

    def call(x):
        with order.taking_part():
            return network(x)

    with order.at([turns.Stops(network.modules())]), ThreadPoolExecutor(2) as pool:
        assert not torch.cat([*pool.map(call, torch.zeros(2, 1))]).any()


@pytest.mark.parametrize("how", ["of the network", "by default"])
def test_native_attention_backends_keep_their_switches(how, monkeypatch):
    torch.manual_seed(0)
    network = diffusers.WanTransformer3DModel(
        num_attention_heads=2, attention_head_dim=12, text_dim=8, freq_dim=16, ffn_dim=16,
        num_layers=2,
    ).eval()  # fmt: skip
    vae = diffusers.AutoencoderKLWan(base_dim=4, dim_mult=[1, 1, 1, 1], num_res_blocks=1)
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler()
    pipe = quiet(diffusers.WanPipeline(None, None, vae, scheduler, network))
    fast, text = parallelize(pipe, **FOUR), torch.randn(2, 1, 5, 8)
    attend, seen = nn.functional.scaled_dot_product_attention, set()

    def slowly(*args, **kwargs):
        time.sleep(0.002)
        seen.add(frozenset(switches()))
        return attend(*args, **kwargs)

    def sample():
        shape = {"height": 32, "width": 32, "num_frames": 5, "output_type": "latent"}
        fast(prompt_embeds=text[0], negative_prompt_embeds=text[1], num_inference_steps=4, **shape)

    sample()  # The copies are made before the backend is chosen.
    monkeypatch.setattr(turns, "_PATIENCE", 1e-4)  # Else turns alone would keep threads apart.
    monkeypatch.setattr(nn.functional, "scaled_dot_product_attention", slowly)
    with attention_backend("_native_flash" if how == "by default" else "native"):
        for module in network.modules() if how == "of the network" else ():
            if hasattr(module, "processor"):
                module.set_attention_backend("_native_flash")
        sample()
    assert seen == {frozenset(["flash"])}
    assert switches() == {*KERNELS}


def with_math_only(x):
    with sdpa_kernel(SDPBackend.MATH):
        time.sleep(0.002)
        return x.tanh()


class ThroughAHelper(nn.Module):
    def forward(self, x):
        return with_math_only(x)


class Switching(nn.Module):
    def forward(self, x):
        with sdpa_kernel(SDPBackend.MATH):
            time.sleep(0.002)
            return x.tanh() * len(switches())


@pytest.mark.parametrize("layer", [Switching, ThroughAHelper])
def test_a_layer_of_the_users_that_chooses_its_kernel(layer, monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE", 1e-4)
    network = Stack(layer)
    assert_same(speculate(loop, network, **FOUR).value, loop(network))
    assert switches() == {*KERNELS}

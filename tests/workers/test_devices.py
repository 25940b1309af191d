"""Several devices in one process: threads on the CPU, simulated GPUs, and any real ones."""

import gc
import logging
import threading
import weakref
from contextlib import nullcontext
from functools import partial
from unittest import mock

import accelerate
import pytest
import simulated
import tiny
import torch
import zoo
from helpers import assert_same, seeded, slow
from torch import nn

from picard_diffusion import parallelize, speculate
from picard_diffusion.workers.threads import builder, copies, devices

CPUS = ["cpu"] * 4
EXACT = {"window": 4, "tolerance": 1e-6}  # Then any fault of a copy shows against stock.


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.cuda)])
def gpus(request):
    if request.param == "real" and torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    with simulated.gpu(count=3) if request.param == "simulated" else nullcontext():
        yield torch.cuda.device_count()


def sample(pipe, arguments, **settings):
    return pipe(**arguments | {"num_inference_steps": 4}, generator=seeded(), **settings)


def on_gpu(pipe, arguments):
    moved = {k: v.to("cuda") if k.endswith("embeds") else v for k, v in arguments.items()}
    return pipe.to("cuda"), moved


def callers_of(module):
    """The thread and the device of each call, of the module or of a copy."""
    callers = set()
    module.register_forward_hook(
        lambda _, __, output: callers.add((threading.get_ident(), str(output[0].device)))
    )
    return callers


def linear():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 6)).requires_grad_(False)


def loop(network, device="cpu"):
    x = tiny.noise(1, 6).to(device)
    for _ in range(16):
        x = x - 0.03 * network(x)
    return x.cpu()


@pytest.mark.parametrize("name", ["Flux", slow("StableDiffusionControlNet")])
def test_four_threads_give_the_image_of_one(name):
    pipe, arguments = tiny.build(name)
    settings = {"window": 4, "tolerance": 0.2}
    alone = parallelize(pipe, **settings)(**arguments, generator=seeded())
    callers = callers_of(pipe.transformer if name == "Flux" else pipe.unet)
    shared = parallelize(pipe, devices=CPUS, **settings)(**arguments, generator=seeded())
    assert_same(shared.images, alone.images)
    assert shared.report.wavefront == alone.report.wavefront
    assert len(callers) == 4


@pytest.mark.parametrize(
    "name", ["FluxPipeline", slow("WanPipeline:two-transformers"), slow("QwenImagePipeline")]
)
def test_every_gpu_works_on_its_own_tensors(gpus, name):
    pipe, arguments = on_gpu(*zoo.build(name))
    expected, callers = sample(pipe, arguments)[0], callers_of(pipe.transformer)
    actual = sample(parallelize(pipe, devices="all", **EXACT), arguments)[0]
    assert_same(torch.as_tensor(actual).cpu(), torch.as_tensor(expected).cpu(), 5e-3)
    assert len({device for _, device in callers}) >= min(gpus, 3)


def test_the_gpus_refuse_each_others_tensors(gpus):
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device="cuda:0") + torch.ones(2, device="cuda:1")


def test_a_function_is_copied_with_its_closure_and_its_globals(gpus):
    module, shift = linear().to("cuda:1"), torch.ones(6, device="cuda:1")
    callers, namespace = callers_of(module), {"__name__": "__main__", "module": module}
    exec("def inner(x): return module(x)", namespace)
    inner = namespace["inner"]

    def network(x):
        return inner(x) + shift

    run = partial(loop, device="cuda:1")
    for _ in range(2):
        assert_same(speculate(run, network, devices=[0, 1], **EXACT).value, run(network))
        shift.data *= -2
    assert {device for _, device in callers} == {"cuda:0", "cuda:1"}


@pytest.mark.slow
def test_an_offloaded_model_has_resident_copies(gpus):
    pipe, arguments = tiny.build("Flux")
    expected, callers = sample(pipe, arguments).images, callers_of(pipe.transformer)
    arguments = {k: v.to("cuda") if k.endswith("embeds") else v for k, v in arguments.items()}
    pipe.enable_model_cpu_offload(device="cuda")
    fast = parallelize(pipe, devices=[0, 1], **EXACT)
    for _ in range(2):
        assert_same(sample(fast, arguments).images.cpu(), expected, 5e-3)
    assert {device for _, device in callers} == {"cuda:0", "cuda:1"}


@pytest.mark.slow
def test_the_copies_follow_the_original():
    pipe, arguments = tiny.build("Flux")
    model, fast = pipe.transformer, parallelize(pipe, devices=CPUS[:2], **EXACT)
    edits = [
        lambda: None,
        lambda: tiny.add_lora(model),
        lambda: model.set_adapters(["default"], [-3.0]),
        lambda: (model.fuse_lora(lora_scale=2.0), model.unload_lora()),
        lambda: model.proj_out.weight.data.neg_(),  # Torch does not count this write.
        lambda: model.proj_out.register_forward_hook(lambda _, __, output: output * 2),
        lambda: model.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32),
    ]
    before = None
    for edit in edits:
        edit()
        expected = sample(pipe, arguments).images
        assert before is None or (expected - before).norm() > 1e-4 * before.norm()
        assert_same(sample(fast, arguments).images, before := expected, 1e-5)


def test_a_copy_is_made_once_and_follows_a_backend_and_a_dtype():
    pipe, arguments = tiny.build("Flux")
    fast = parallelize(pipe, devices=CPUS[:2], window=2)
    sample(fast, arguments)
    [second] = copies.copies_of(fast).replicas
    weight = second.networks["transformer"].proj_out.weight
    with mock.patch.object(builder.Builder, "build", side_effect=AssertionError):
        sample(fast, arguments)
    pipe.transformer.transformer_blocks[0].attn.set_attention_backend("_native_math")
    sample(fast, arguments)
    copy = second.networks["transformer"]
    assert copy.transformer_blocks[0].attn.processor._attention_backend == "_native_math"
    assert copy.proj_out.weight is weight is not pipe.transformer.proj_out.weight
    pipe.transformer.double()
    sample(fast, {k: v.double() if k.endswith("embeds") else v for k, v in arguments.items()})
    assert second.networks["transformer"].proj_out.weight.dtype == torch.float64


@pytest.mark.parametrize("library", ["torchao", "bitsandbytes"])
def test_quantised_weights_are_copied_with_their_scales(library):
    network = nn.Sequential(nn.Linear(6, 64), nn.Linear(64, 64), nn.Linear(64, 6))
    if library == "torchao":
        quantization = pytest.importorskip("torchao.quantization")
        quantization.quantize_(network, quantization.Int8WeightOnlyConfig())
    else:
        network[1] = pytest.importorskip(library).nn.Linear4bit(64, 64, quant_type="nf4").to("cpu")
    callers = callers_of(network.requires_grad_(False))
    for _ in range(2):
        assert_same(speculate(loop, network, devices=CPUS, **EXACT).value, loop(network))
    assert len(callers) == 4


def test_the_threads_have_the_callers_modes():
    network, modes = linear(), set()
    network.register_forward_hook(
        lambda _, __, output: modes.add((torch.is_inference_mode_enabled(), output.dtype))
    )
    callers = callers_of(network)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        speculate(loop, network, devices=CPUS, window=4)
    assert modes == {(True, torch.bfloat16)}
    assert len(callers) == 4


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("on_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller_and_the_next_call_works(kind, on_caller):
    network, caller = linear(), threading.get_ident()

    def fail(*_):
        if (threading.get_ident() == caller) == on_caller:
            raise kind("the cause")

    with network.register_forward_hook(fail), pytest.raises(kind, match="the cause"):
        speculate(loop, network, devices=CPUS, window=4)
    assert_same(speculate(loop, network, devices=CPUS, **EXACT).value, loop(network))


def test_dropping_the_pipeline_frees_the_copies_and_ends_their_threads():
    pipe, arguments = tiny.build("Flux")
    fast, before = parallelize(pipe, devices=CPUS[:2], window=2), {*threading.enumerate()}
    sample(fast, arguments)
    [thread] = {*threading.enumerate()} - before
    weight = weakref.ref(copies.copies_of(fast).replicas[0].networks["transformer"].proj_out.weight)
    del fast
    gc.collect()
    gc.collect()
    thread.join(timeout=30)
    assert weight() is None
    assert not thread.is_alive()


def test_the_copies_do_not_keep_a_network_alive():
    network = linear()
    speculate(loop, lambda x, network=network: network(x), devices=CPUS, window=4)
    original, kept = weakref.ref(network), weakref.ref(copies.copies_of(network))
    assert len(kept().replicas) == 3
    del network
    gc.collect()
    assert original() is kept() is None


def test_weights_that_are_garbled_on_the_way_are_an_error():
    with (
        mock.patch.object(builder, "plain_data", torch.zeros_like),
        pytest.raises(RuntimeError, match="weights that arrived on cpu differ"),
    ):
        speculate(loop, linear(), devices=CPUS)


class Wrapper:
    def __init__(self, pipe):
        self.pipe = pipe

    def __call__(self, x):
        return self.pipe.unet(x)


def test_of_a_pipeline_only_the_network_in_use_is_copied():
    pipe = type("Pipeline", (), {"components": {}})()
    pipe.unet, pipe.vae, callers = linear(), linear(), set()
    pipe.unet.register_forward_hook(lambda module, *_: callers.add(id(module)))
    result = speculate(loop, Wrapper(pipe), devices=CPUS, **EXACT)
    assert len(callers) == 4
    assert [len(one.weights) for one in copies.copies_of(pipe.unet).replicas] == [2] * 3
    assert_same(result.value, loop(pipe.unet))


class Caching(nn.Linear):
    last = None

    def forward(self, x):
        Caching.last = x
        return super().forward(x)


def test_tensors_that_the_threads_would_share_end_parallel_sampling():
    network = Caching(6, 6).requires_grad_(False)
    with pytest.warns(RuntimeWarning, match="stores tensors in a global or on its class"):
        result = speculate(loop, network, devices=CPUS, window=4)
    assert torch.equal(result.value, loop(network))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda model: model.compile(backend="eager"), "a compiled network"),
        (lambda model: accelerate.cpu_offload(model, "cpu"), "sequential offloading"),
    ],
)
def test_what_cannot_be_copied_is_refused_by_name(change, name):
    change(network := linear())
    with pytest.raises(ValueError, match=f"devices cannot copy .*{name}"):
        speculate(loop, network, devices=CPUS)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"devices": bad}, "devices must be") for bad in ("cuda:0", [], ["gpu"], 4, [None])),
        ({"devices": [0, 7]}, "names cuda:7, but torch sees 2"),
        ({"devices": ["cpu", 0]}, "of one kind"),
        ({"devices": "all"}, "is on cpu, which is not among the devices"),
        ({"context_parallel": 0}, "context_parallel must be"),
        ({"context_parallel": 2}, "must divide the number of ranks, which is 1"),
        ({"context_parallel": 2, "devices": CPUS}, "cannot go with devices"),
    ],
)
def test_bad_settings(settings, message):
    with simulated.gpu(count=2), pytest.raises(ValueError, match=message):
        speculate(loop, linear(), **settings)


def test_devices_under_a_launcher_are_refused(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="devices is for one process"):
        speculate(loop, linear(), devices=CPUS)


def test_idle_gpus_are_mentioned_once(caplog):
    devices.mention_idle_gpus.cache_clear()
    with simulated.gpu(count=2), caplog.at_level(logging.WARNING, "picard_diffusion"):
        for _ in range(2):
            speculate(partial(loop, device="cuda"), linear().to("cuda"), window=2)
    assert caplog.text.count('one of 2 GPUs. To use them all, pass devices="all"') == 1

"""Several devices in one process: threads on the CPU, simulated GPUs, and any real ones."""

import copy
import ctypes
import gc
import logging
import threading
import time
import weakref
from contextlib import nullcontext
from functools import partial
from unittest import mock

import accelerate
import diffusers
import pytest
import simulated
import tiny
import torch
import zoo
from helpers import assert_same, draw, quiet, seeded, slow
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from picard_diffusion import PicardStableDiffusionPipeline, parallelize, speculate
from picard_diffusion.observer import Observer
from picard_diffusion.workers.threads import blueprint, copies, devices, weights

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


@pytest.fixture
def transfers():
    """The bytes of each block of weights that has been sent to a copy."""
    sent, transfer = [], copies.transfer
    with mock.patch.object(
        copies, "transfer", lambda block, to: (sent.append(block.nbytes), transfer(block, to))[1]
    ):
        yield sent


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
    fast = parallelize(pipe, devices="all", **EXACT)
    fast(**arguments | {"num_inference_steps": 12})  # So that the first expert has a whole round.
    actual = sample(fast, arguments)[0]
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
    with mock.patch.object(blueprint.Blueprint, "build", side_effect=AssertionError):
        sample(fast, arguments)
    pipe.transformer.transformer_blocks[0].attn.set_attention_backend("_native_math")
    sample(fast, arguments)
    twin = second.networks["transformer"]
    assert twin.transformer_blocks[0].attn.processor._attention_backend == "_native_math"
    assert twin.proj_out.weight.data_ptr() == weight.data_ptr()
    assert weight.data_ptr() != pipe.transformer.proj_out.weight.data_ptr()
    pipe.transformer.double()
    sample(fast, {k: v.double() if k.endswith("embeds") else v for k, v in arguments.items()})
    assert second.networks["transformer"].proj_out.weight.dtype == torch.float64


def test_stock_pag_saves_rounds(stock):
    pipe = quiet(diffusers.StableDiffusionPAGPipeline(**stock.components, pag_applied_layers="mid"))
    call = partial(draw, steps=16, pag_scale=2.0, guidance_scale=4)
    alone, shared = (call(parallelize(pipe, window=4, devices=x)) for x in (None, CPUS))
    assert shared.report.rounds == alone.report.rounds <= 12
    assert_same(shared.images, alone.images)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_callback_switches_a_lora_off_and_no_weight_travels_again(transfers):
    pipe, arguments = tiny.build("Flux")
    tiny.add_lora(model := pipe.transformer)
    callers, fast = callers_of(model), parallelize(pipe, devices=CPUS, **EXACT)

    def switch_off(pipe, step, timestep, values):
        if step == 1:
            model.disable_adapters()
            callers.clear()
            transfers.clear()
        return values

    def image(pipe, **more):
        model.enable_adapters()
        return pipe(**arguments | {"num_inference_steps": 6}, generator=seeded(), **more).images

    untouched, expected = image(pipe), image(pipe, callback_on_step_end=switch_off)
    assert (expected - untouched).norm() > 1e-3 * expected.norm()
    assert_same(image(fast, callback_on_step_end=switch_off), expected, 1e-5)
    assert len(callers) == 4
    assert transfers == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_gpu_follows_a_layer_that_the_loop_replaces(gpus):
    network = nn.Sequential(linear(), nn.Identity()).to("cuda")
    layers, callers = [nn.Identity(), nn.Linear(6, 6).to("cuda")], callers_of(network)

    def loop(call):
        x = tiny.noise(1, 6).to("cuda")
        for step in range(12):
            network[1] = layers[step >= 4]
            x = x - 0.03 * call(x)
        return x.cpu()

    with torch.no_grad():
        assert_same(speculate(loop, network, devices="all", **EXACT).value, loop(network), 1e-5)
    assert len({device for _, device in callers}) >= min(gpus, 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_callback_switches_an_ip_adapter_off():
    pipe, arguments = tiny.build("StableDiffusion")
    arguments["ip_adapter_image_embeds"] = tiny.add_ip_adapter(pipe)

    def switch_off(pipe, step, timestep, values):
        pipe.set_ip_adapter_scale(float(step < 1))
        return values

    def image(pipe, **more):
        pipe.set_ip_adapter_scale(1.0)
        return sample(pipe, arguments, **more).images

    untouched, expected = image(pipe), image(pipe, callback_on_step_end=switch_off)
    assert (expected - untouched).norm() > 1e-3 * expected.norm()
    fast = parallelize(pipe, devices=CPUS, **EXACT)
    assert_same(image(fast, callback_on_step_end=switch_off), expected, 1e-4)


def test_a_dispatch_mode_that_the_threads_would_lack_ends_parallel_sampling():
    class Doubling(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            return 2 * result if operation is torch.ops.aten.addmm.default else result

    network = linear()
    with Doubling(), pytest.warns(RuntimeWarning, match="the dispatch mode Doubling"):
        assert_same(speculate(loop, network, devices=CPUS, window=4).value, loop(network))


def test_a_change_that_cannot_be_copied_ends_parallel_sampling(stock):
    def add_an_engine(pipe, step, timestep, values):
        stock.unet.engine = ctypes.c_void_p(1) if step else None
        return values

    call = partial(draw, steps=6, callback_on_step_end=add_an_engine)
    with pytest.warns(RuntimeWarning, match="changed the network, and devices cannot copy c_void"):
        images = call(parallelize(stock, devices=CPUS, **EXACT)).images
    assert_same(images, call(stock).images)


@pytest.mark.parametrize("kind", ["parallelize", slow("swap-in")])
def test_a_shallow_copy_for_each_request_does_not_copy_the_weights_again(stock, kind, transfers):
    if kind == "parallelize":
        fast, settings = parallelize(stock, devices=CPUS[:2]), {}
    else:
        fast, settings = PicardStableDiffusionPipeline.from_pipe(stock), {"devices": CPUS[:2]}
    for _ in range(3):
        draw(copy.copy(fast), steps=2, window=2, **settings)
        gc.collect()
    assert sum(transfers) == sum(weight.nbytes for weight in stock.unet.parameters())


def test_two_pipelines_on_the_same_components_have_the_same_copies(stock):
    one, other, wider = (parallelize(stock, devices=CPUS[:count]) for count in (2, 2, 3))
    assert copies.copies_of(one) is copies.copies_of(other) is not copies.copies_of(wider)


def test_new_tensors_of_the_same_numbers_do_not_travel(transfers):
    speculate(loop, network := linear(), devices=CPUS, window=4)
    transfers.clear()
    network[0].weight = nn.Parameter(network[0].weight.clone(), requires_grad=False)
    network[0].bias.data += 1
    assert_same(speculate(loop, network, devices=CPUS, **EXACT).value, loop(network))
    assert transfers == [network[0].bias.nbytes] * 3


def test_the_first_request_pays_for_the_copies_even_after_a_warm_up(transfers):
    pipe, arguments = tiny.build("Flux")
    fast, follow, moments = (
        parallelize(pipe, devices=CPUS[:2], window=2),
        copies.Replicas.follow,
        [],
    )
    sample(fast, arguments, _observer=Observer(wants_stock=True, wants_warm_up=True))
    assert not transfers
    stepped = Observer(on_step=lambda *_: moments.append(time.perf_counter()))
    with mock.patch.object(
        copies.Replicas, "follow", lambda *x: (moments.append(time.perf_counter()), follow(*x))
    ):
        report = sample(fast, arguments, _observer=stepped).report
    assert transfers
    assert report.seconds >= moments[-1] - moments[0]


def test_the_copies_are_made_at_the_same_time():
    all_there, transfer = threading.Barrier(3, timeout=30), copies.transfer
    with mock.patch.object(copies, "transfer", lambda *x: (all_there.wait(), transfer(*x))[1]):
        assert speculate(loop, linear(), devices=CPUS, window=4).report.rounds < 16


def test_tensors_that_share_memory_share_it_in_a_copy(transfers):
    network, file = linear(), torch.randn(1000)
    layer = network[0]
    layer.weight.data = file[100:136].view(6, 6)
    layer.alias, layer.column, layer.bias.data = layer.weight.data.T, file[101:136:6], file[7:13]
    assert_same(speculate(loop, network, devices=CPUS[:2], **EXACT).value, loop(network))
    assert sorted(transfers) == [4 * 6, 4 * 36]
    twin = next(iter(copies.copies_of(network).replicas[0].networks.by_name.values()))[0]
    assert torch.equal(twin.column, layer.column)
    twin.weight.data.zero_()
    assert not twin.alias.any()
    assert layer.alias.all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64, torch.int8])
@pytest.mark.parametrize("shape", [(3, 5), (256, 1024)])
def test_the_checksum_tells_numbers_that_have_moved(dtype, shape):
    weight = (20 * torch.randn(shape, generator=seeded())).to(dtype)
    rows = weight[[1, 0, *range(2, len(weight))]]
    variants = [weight, -weight, rows, weight.flip(1), weight.roll(4), weight.T.contiguous()]
    assert len({*weights.Weights(variants).contents}) == len(variants)
    shifted = torch.cat([weight[0, :1], weight.flatten()])[1:]
    assert weights.Weights([shifted]).contents == weights.Weights([weight]).contents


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
        mock.patch.object(copies, "transfer", lambda block, device: block.flip(0)),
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
    assert [len(one.tensors) for one in copies.copies_of(pipe.unet).replicas] == [2] * 3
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


class Engine:
    """Like a class from pybind11, whose attributes are not all there is to it."""

    is_loaded = True

    def __new__(cls):
        return object.__new__(cls)


class Blocks(nn.Identity):
    """Like Nunchaku's blocks, which reset their engine when they are deleted."""

    def __del__(self):
        self.engine.is_loaded = False


def test_a_native_engine_is_not_shared_and_destroyed():
    network = linear().append(Blocks())
    network[1].engine = Engine()
    with pytest.raises(ValueError, match="cannot copy Blocks, whose __del__"):
        speculate(loop, network, devices=CPUS)
    gc.collect()
    assert network[1].engine.is_loaded


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda model: model.compile(backend="eager"), "a compiled network"),
        (lambda model: accelerate.cpu_offload(model, "cpu"), "sequential offloading"),
        (lambda model: setattr(model, "engine", Engine()), "Engine, which keeps its state outside"),
        (lambda model: setattr(model, "handle", ctypes.c_void_p(1)), "c_void_p"),
        (lambda model: setattr(model, "graph", torch._C.Graph()), "Graph"),  # From pybind11.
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

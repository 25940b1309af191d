"""The watch notices whatever changes a network's answer, names it, and ignores all else."""

import threading
import types

import pytest
import torch
from diffusers.hooks import HookRegistry, ModelHook
from diffusers.models.attention_dispatch import attention_backend
from diffusers.models.attention_processor import Attention, AttnProcessor2_0
from doors import DOORS, a_packages_global
from torch import nn
from torch.overrides import TorchFunctionMode

from picard_diffusion.networks.descriptions import build_of
from picard_diffusion.networks.watch import NetworkWatch
from picard_diffusion.objects.glance import Glance
from picard_diffusion.objects.views import Attributes
from picard_diffusion.pipelines.mirror import pipelines_held_by


def attention():
    return nn.Sequential(Attention(4, heads=1, dim_head=4)).eval()


def in_a_processor(network, read, patch):
    class Reading(AttnProcessor2_0):
        def __call__(self, attn, x, **more):
            return read() * super().__call__(attn, x)

    network[0].set_processor(Reading())


def in_a_processor_with_weights(network, read, patch):
    class Reading(nn.Module):
        def __call__(self, attn, x, **more):
            return read() * x

    network[0].set_processor(Reading())


def in_a_function_as_processor(network, read, patch):
    network[0].set_processor(lambda attn, x, **more: read() * x)


def in_a_hook(network, read, patch):
    network[0].register_forward_hook(lambda layer, inputs, output: read() * output)


def in_a_global_hook(network, read, patch):
    return nn.modules.module.register_module_forward_hook(lambda _, __, output: read() * output)


def in_a_diffusers_hook(network, read, patch):
    class Reading(ModelHook):
        def post_forward(self, module, output):
            return read() * output

    HookRegistry.check_if_exists_or_initialize(network[0]).register_hook(Reading(), "reading")


def in_a_layers_method(network, read, patch):
    class Reading(nn.Module):
        def forward(self, x):
            return self.gain() * x

        def gain(self):
            return read()

    network.append(Reading())


def in_an_overridden_method(network, read, patch):
    class Reading(nn.Conv1d):
        def _conv_forward(self, x, weight, bias):
            return read() * x

    network.append(Reading(1, 1, 1))


def in_a_patched_class(network, read, patch):
    patch.setattr(nn.Linear, "forward", lambda layer, x: read() * x)


def in_a_patched_kernel(network, read, patch):
    patch.setattr(nn.functional, "scaled_dot_product_attention", lambda q, *_, **__: read() * q)


def in_an_attribute_of_a_stock_layer(network, read, patch):
    network[0].engine = types.SimpleNamespace(gain=read)
    network[0].set_processor(lambda attn, x, **more: attn.engine.gain() * x)


PLACES = [value for name, value in globals().items() if name.startswith("in_")]


def assert_followed(network, write, name):
    x, watch = torch.ones(1, 1, 4), NetworkWatch([network])
    before = network(x)
    assert not watch.changed()
    write(3)
    assert not torch.equal(network(x), before)
    assert watch.changed()
    assert name in watch.what_changed()
    watch.restore()
    assert torch.equal(network(x), before)
    assert not watch.changed()


@pytest.mark.parametrize("door", DOORS)
def test_each_door_is_seen_named_and_put_back(door, monkeypatch):
    network, (write, read) = attention(), door(monkeypatch)
    in_a_processor(network, read, monkeypatch)
    assert_followed(network, write, DOORS[door])


@pytest.mark.parametrize("place", PLACES)
def test_wherever_the_code_that_reads_it_is(place, monkeypatch, request):
    network, (write, read) = attention(), a_packages_global(monkeypatch)
    if (handle := place(network, read, monkeypatch)) is not None:
        request.addfinalizer(handle.remove)
    assert_followed(network, write, "step_holder.step")


@pytest.mark.parametrize(
    ("owner", "name"),
    [(nn.functional, "scaled_dot_product_attention"), (nn.Linear, "forward")],
    ids=["kernel", "class"],
)
def test_a_patch_that_the_loop_puts_on_a_library(owner, name, monkeypatch):
    def patch(step):
        monkeypatch.setattr(owner, name, lambda first, x, *_, **__: step * x)

    assert_followed(attention(), patch, name)


def test_a_hook_that_the_loop_takes_off():
    network = attention()
    handle = network[0].register_forward_hook(lambda layer, inputs, output: 2 * output)
    assert_followed(network, lambda step: handle.remove(), "Attention")


def test_an_equal_object_in_the_place_of_another():
    network = attention()
    network[0].state = {"gain": 1}
    network[0].set_processor(lambda attn, x, **more: attn.state["gain"] * x)

    def write(step):
        network[0].state = {"gain": 1}
        network[0].state["gain"] = step

    assert_followed(network, write, "Attention.state")


class Doubling(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("enter", [Doubling, lambda: attention_backend("_native_math")])
def test_a_mode_that_the_loop_enters(enter):
    watch = NetworkWatch([attention()])
    with enter():
        assert watch.what_changed() in ("the modes of torch", "the attention backend")
    assert not watch.changed()


def test_of_a_pipeline_only_what_the_network_reads_is_watched(stock):
    stock.unet.conv_out.register_forward_hook(lambda _, __, y: y * stock.guidance_scale)
    stock._guidance_scale, stock.records = 1, [[types.SimpleNamespace(tags=[]) for _ in range(9)]]
    watch = NetworkWatch([stock.unet])
    assert pipelines_held_by([stock.unet]) == [stock]
    assert id(stock.records) not in watch.reach.objects
    stock._interrupt = True
    stock.scheduler.set_timesteps(3)
    assert not watch.changed()
    stock._guidance_scale = 2
    assert watch.what_changed() == "StableDiffusionPipeline._guidance_scale"
    watch.restore()
    assert (stock.guidance_scale, stock.interrupt) == (1, True)


def test_a_log_and_an_event_stay_as_other_threads_leave_them():
    network, app = attention(), types.SimpleNamespace(log=[], stop=threading.Event())
    network.register_forward_hook(lambda *_: app.log.append(app.stop.is_set()))
    watch = NetworkWatch([network])
    app.log.append("a job")
    assert not watch.changed()
    app.stop.set()
    assert watch.changed()
    watch.restore()
    assert (app.log, app.stop.is_set()) == (["a job"], True)


def test_the_build_goes_by_layers_and_storage_but_not_by_values():
    assert build_of([attention()]) == build_of([attention()]) != build_of([attention().half()])


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_layer_in_torchscript():
    class Scripted(torch.jit.ScriptModule):  # It compiles its layers, also without `jit.script`.
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(4, 4)

    network = nn.Sequential(Scripted().layer, nn.LeakyReLU(1))
    assert isinstance(network[0], torch.jit.ScriptModule)

    def write(step):
        network[1] = nn.Hardtanh(step, step + 1)

    assert_followed(network, write, "Sequential.1")


@pytest.mark.parametrize("change", ["set", "add", "delete", "go back"])
def test_a_glance_at_many_views_misses_no_change(change):
    kind = type("Settings", (), {"step": 0, "unnamed": 0})
    glance = Glance([view := Attributes("Settings", kind, {"step", "later"})])
    kind.unnamed = 1
    assert not glance.changes()
    if change == "go back":  # To the value that the glance has seen, but the view no longer holds.
        kind.step = 1
        view.refresh()
        kind.step = 0
    elif change == "delete":
        del kind.step
    else:
        setattr(kind, "step" if change == "set" else "later", 1)
    assert [one.key for one in glance.changes()] == ["later" if change == "add" else "step"]

"""Quantised weights: on the libraries of requirements-quantised.txt, and on their habits.

The tests that need a library are skipped where it is not installed.
"""

from unittest import mock

import pytest
import tiny
import torch
from helpers import assert_same, seeded
from torch import nn

from picard_diffusion import parallelize, speculate
from picard_diffusion.networks.descriptions import network_fingerprint
from picard_diffusion.objects.summaries import differences
from picard_diffusion.workers.threads import copies


class Packed(torch.Tensor):
    """Like torchao's weights: plain tensors inside one that takes few operations."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        packed = torch.Tensor._make_wrapper_subclass(cls, inner.shape)
        packed.inner = inner
        return packed

    def __tensor_flatten__(self):
        return ["inner"], None

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if operation is not torch.ops.aten.detach.default:
            raise NotImplementedError(operation)
        return cls(args[0].inner)


def test_packed_weights_have_a_fingerprint_that_tells_them_apart():
    def fingerprint(value):
        weight = nn.Parameter(Packed(torch.full((2, 2), value)), requires_grad=False)
        return network_fingerprint([nn.ParameterList([weight])])

    assert differences(fingerprint(1), fingerprint(1)) == []
    assert differences(fingerprint(1), fingerprint(2)) == ["the weights"]


def with_a_lazy_setting(network):
    """Like bitsandbytes' 4-bit layers, which note their compute dtype at the first call."""
    network.conv_in.register_forward_pre_hook(lambda layer, x: setattr(layer, "seen", x[0].dtype))


def with_torchao(network):
    quantization = pytest.importorskip("torchao.quantization")
    quantization.quantize_(network, quantization.Int8WeightOnlyConfig())


def with_bitsandbytes(network):
    library = pytest.importorskip("bitsandbytes")
    for name, layer in [*network.named_modules()]:
        # On some CPUs the library repacks a weight in blocks, and fails on a narrow one.
        if type(layer) is nn.Linear and not any(size % 32 for size in layer.weight.shape):
            small = library.nn.Linear4bit(*layer.weight.T.shape, bias=layer.bias is not None)
            small.load_state_dict(layer.state_dict())
            network.set_submodule(name, small.to("cpu"))


def with_8_bits(network):
    library = pytest.importorskip("bitsandbytes")
    for name, layer in [*network.named_modules()]:
        if type(layer) is nn.Linear:
            small = library.nn.Linear8bitLt(*layer.weight.T.shape, has_fp16_weights=False)
            small.load_state_dict(layer.state_dict())
            network.set_submodule(name, small.to("cpu"))


def with_quanto(network):
    quanto = pytest.importorskip("optimum.quanto")
    quanto.quantize(network, weights=quanto.qint8)
    quanto.freeze(network)


def with_gguf(network):
    gguf = pytest.importorskip("gguf")
    from diffusers.quantizers.gguf.utils import GGUFLinear, GGUFParameter

    kind, layer = gguf.GGMLQuantizationType.Q8_0, network[1]
    network[1] = GGUFLinear(*layer.weight.T.shape, compute_dtype=torch.float32)
    packed = gguf.quants.quantize(layer.weight.detach().numpy(), kind)
    network[1].weight = GGUFParameter(torch.from_numpy(packed), quant_type=kind)


def layers():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 64), nn.Linear(64, 64), nn.Linear(64, 6))


def loop(network):
    x = tiny.noise(1, 6)
    for _ in range(8):
        x = x - 0.03 * network(x)
    return x


def bytes_sent_for(network):
    """In one request on two devices, which must both work, and give the plain loop's value."""
    callers = set()
    with (
        network.register_forward_hook(lambda module, *_: callers.add(id(module))),
        mock.patch.object(copies, "transfer", wraps=copies.transfer) as transfer,
    ):
        value = speculate(loop, network, devices=["cpu"] * 2, window=2, tolerance=1e-6).value
    assert_same(value, loop(network))
    assert len(callers) == 2
    return sum(call.args[0].nbytes for call in transfer.call_args_list)


@pytest.mark.parametrize(
    "quantise", [with_torchao, with_bitsandbytes, with_8_bits, with_quanto, with_gguf]
)
@torch.no_grad()
def test_quantised_weights_are_copied_once_with_their_scales(quantise):
    quantise(network := layers())
    if quantise is with_bitsandbytes:  # Its first call may repack the weight, which is a change.
        loop(network.eval())
    numbers = sum(weight.numel() for weight in layers().parameters())
    assert 0 < bytes_sent_for(network.eval()) < 2 * numbers  # Each takes about a byte, or less.
    assert bytes_sent_for(network) == 0


@torch.no_grad()
def test_torchao_weights_do_not_travel_again_after_offloading():
    with_torchao(network := layers())
    bytes_sent_for(network)
    before = network[1].weight.qdata
    network._apply(lambda weight: weight.clone())  # What `.to()` does on the way to a GPU and back.
    assert network[1].weight.qdata is not before
    assert bytes_sent_for(network) == 0


@pytest.mark.parametrize("quantise", [with_a_lazy_setting, with_torchao, with_bitsandbytes])
def test_a_harmless_callback_changes_nothing(quantise):
    pipe, arguments = tiny.build("StableDiffusion")
    quantise(pipe.unet)
    fast = parallelize(pipe, window=4)
    watched = fast(**arguments, generator=seeded(), callback_on_step_end=lambda *given: given[-1])
    assert watched.report == fast(**arguments, generator=seeded()).report
    assert_same(watched.images, pipe(**arguments, generator=seeded()).images, 2e-3)
    assert network_fingerprint([pipe.unet])["the weights"][-1].any()

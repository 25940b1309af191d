"""Quantised weights: on the real libraries where they are installed, and on their two habits."""

import pytest
import tiny
import torch
from helpers import assert_same, seeded
from torch import nn

from picard_diffusion import parallelize
from picard_diffusion.workers.ranks.fingerprint import differences, network_fingerprint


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
        if type(layer) is nn.Linear and layer.weight.numel() % 64 == 0:
            small = library.nn.Linear4bit(*layer.weight.T.shape, bias=layer.bias is not None)
            small.load_state_dict(layer.state_dict())
            network.set_submodule(name, small.to("cpu"))


@pytest.mark.parametrize("quantise", [with_a_lazy_setting, with_torchao, with_bitsandbytes])
def test_a_harmless_callback_changes_nothing(quantise):
    pipe, arguments = tiny.build("StableDiffusion")
    quantise(pipe.unet)
    fast = parallelize(pipe, window=4)
    watched = fast(**arguments, generator=seeded(), callback_on_step_end=lambda *given: given[-1])
    assert watched.report == fast(**arguments, generator=seeded()).report
    assert_same(watched.images, pipe(**arguments, generator=seeded()).images, 2e-3)
    assert network_fingerprint([pipe.unet])["the weights"][-1].any()

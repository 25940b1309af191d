"""The search through every attribute finds what no code names."""

import dataclasses
import functools
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from picard_diffusion.objects.full_reach import FullReach
from picard_diffusion.pipelines.hooks import leaking_hook_in


class Table(dict):
    pass


def on(holder, value):
    holder.unnamed = value
    return holder


def in_a_buffer(value):
    (layer := nn.Sequential()).register_buffer("unnamed", value)
    return layer


HOLDERS = {
    "attribute": lambda x: on(SimpleNamespace(), [{"key": (x,)}]),
    "slot": lambda x: dataclasses.make_dataclass("Slotted", ["unnamed"], slots=True)(x),
    "class": lambda x: type("Holder", (), {"unnamed": x})(),
    "method": lambda x: type("Holder", (), {"unnamed": lambda self: x})(),
    "function": lambda x: on(lambda: None, x),
    "default": lambda x: lambda unnamed=x: None,
    "partial": lambda x: functools.partial(print, unnamed=x),
    "dict with attributes": lambda x: on(Table(), x),
    "a library's closure": lambda x: torch.no_grad()(lambda: x),
    "among much data": lambda x: [[[[] for _ in range(99)] for _ in range(99)], [[[[x]]]]],
}


@pytest.mark.parametrize("hold", [*HOLDERS.values(), in_a_buffer], ids=[*HOLDERS, "buffer"])
def test_a_tensor_is_found_wherever_it_is_held(hold):
    tensor = torch.zeros(1)
    assert [*map(id, FullReach([hold(tensor)]).all_of(torch.Tensor))] == [id(tensor)]


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_hook_leaks_if_it_holds_a_part_of_the_pipeline(hold):
    def hook_with(held):
        return lambda *_: print(held)

    pipe, network = SimpleNamespace(maps=[], network=nn.Identity()), nn.Identity()
    network.register_forward_hook(hook_with(hold([on(pipe.network, pipe.maps)])))
    assert leaking_hook_in(pipe, [network]) is None
    network.register_forward_hook(hook_with(hold(pipe.maps)))
    assert "a forward hook on Identity" in leaking_hook_in(pipe, [network])

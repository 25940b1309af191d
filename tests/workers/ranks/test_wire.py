"""Messages and results come out as they went in, and what was sent lately is only named."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from picard_diffusion.workers.ranks.results import put_together, take_apart
from picard_diffusion.workers.ranks.wire import Packer, Unpacker, opens_with, pack, to_bytes

CPU = torch.device("cpu")


def as_a_round(value):
    return Unpacker(CPU)(to_bytes([Packer(memory=3).parcel(value)])[0])


def as_a_reply(value):
    return Unpacker(CPU)(pack(value))


def as_a_result(value):
    return put_together([buffer.clone() for buffer in take_apart(value)], CPU)


@pytest.mark.parametrize("send", [as_a_round, as_a_reply, as_a_result])
def test_all_kinds_of_value_arrive(send):
    tensor, array = torch.arange(6.0).view(2, 3).T.bfloat16(), np.arange(2.0**14).reshape(2, -1).T
    plain = [None, 1.5, ("word", (), b"bytes"), torch.half, CPU, {"key": slice(2)}]
    one, held, first, second, small, others = send(
        [tensor, SimpleNamespace(tensor=tensor), array, array, np.ones(2), plain]
    )
    assert one is held.tensor
    assert (one.dtype, one.tolist()) == (tensor.dtype, tensor.tolist())
    assert first is second
    assert np.array_equal(first, array)
    assert (small.tolist(), others) == ([1, 1], plain)
    assert send(()) == ()


@pytest.mark.parametrize("large", [torch.ones(4096), SimpleNamespace(text="a" * 16384)])
def test_what_the_last_rounds_held_is_not_sent_again(large):
    packer, unpack = Packer(memory=2), Unpacker(CPU)
    messages = [to_bytes([packer.parcel(x)])[0] for x in ([large], [], [large], [], [], [large])]
    assert [len(x) > 16384 for x in messages] == [True, False, False, False, False, True]
    first, _, again, _, _, anew = map(unpack, messages)
    assert first[0] is again[0] is not anew[0]


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


def test_a_share_is_known_for_one_even_if_it_cannot_be_unpacked():
    data = pack(("share", Unloadable()))
    with pytest.raises(ValueError, match="no number"):
        Unpacker(CPU)(data)
    assert opens_with(data, "share")
    assert not opens_with(pack(("done", [])), "share")

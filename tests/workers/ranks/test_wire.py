"""Messages and results come out as they went in, and what was sent lately is only named."""

import enum
import functools
import gc
import io
import pickle
import sys
import weakref
from collections import Counter, OrderedDict, deque, namedtuple
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler
from diffusers.pipelines.stable_diffusion import StableDiffusionPipelineOutput
from helpers import seeded
from PIL import Image

from picard_diffusion.objects.flat import Flat
from picard_diffusion.report import Report
from picard_diffusion.workers.ranks.results import put_together, take_apart
from picard_diffusion.workers.ranks.wire import HEAD, Packer, Unpacker, opens_with, pack, to_bytes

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


def test_a_share_is_known_for_one_even_if_it_cannot_be_unpacked(monkeypatch):
    data = pack(("share", Slotted(1)))
    monkeypatch.delitem(sys.modules, __name__)
    with pytest.raises(TypeError, match=r"test_wire:Slotted cannot travel.* every rank has imp"):
        Unpacker(CPU)(data)
    assert __name__ not in sys.modules
    assert opens_with(data, "share")
    assert not opens_with(pack(("done", [])), "share")


Pair = namedtuple("Pair", "left right")
Mode = enum.IntFlag("Mode", "GUIDED MASKED")
CALLS = []


@dataclass(frozen=True, slots=True)
class Slotted:
    value: object


class Word(str):
    pass


class Noisy:
    """It notes each use of the code that a plain pickle would run."""

    def __init__(self, *arguments):
        CALLS.append(arguments)

    def __setstate__(self, state):
        CALLS.append(state)


class Ending:
    def __del__(self):
        pass


def note(*arguments):
    CALLS.append(arguments)


every_path = pytest.mark.parametrize("send", [as_a_round, as_a_reply, as_a_result])


@every_path
def test_plain_values_keep_their_types(send):
    values = [
        *(Pair(1, [2]), Slotted({3}), Mode.GUIDED | Mode.MASKED, Word("word"), Counter("aab")),
        *(OrderedDict(b=1, a=2), deque([1], 2), frozenset({1}), range(1, 9, 2), ..., 1j),
        *(Fraction(1, 3), Path("a/b"), torch.Size([2, 3]), np.float32(0.5), np.str_("text")),
        Report(steps=4, rounds=2, evaluations=5, window=3, wavefront=(range(3), (2, 4))),
    ]
    assert [(type(x), repr(x)) for x in send(values)] == [(type(x), repr(x)) for x in values]
    layout = Flat.of(Pair({"a": Slotted(1)}, SimpleNamespace(b=[2]))).layout
    assert send(layout) is layout


@every_path
def test_what_pipelines_return_arrives(send):
    pixels = np.arange(48, dtype=np.uint8).reshape(4, 4, 3)
    Image.fromarray(pixels).save(file := io.BytesIO(), "TIFF", dpi=(72, 72))
    images = [Image.fromarray(pixels).quantize(5), Image.open(file)]
    (output := StableDiffusionPipelineOutput(images, None)).report = "kept"
    (scheduler := DDIMScheduler(beta_end=0.03)).set_timesteps(4)
    got, generator, theirs = send([output, own := seeded(3), scheduler])
    assert (type(got), [*got], got.report) == (type(output), ["images"], "kept")
    assert got.images is got[0]
    for ours, image in zip(images, got.images, strict=True):
        assert (image.mode, image.info) == (ours.mode, ours.info)
        assert np.array_equal(image.convert("RGB"), ours.convert("RGB"))
    assert torch.equal(x := torch.randn(3, generator=generator), torch.randn(3, generator=own))
    assert torch.equal(theirs.step(x, 250, x)[0], scheduler.step(x, 250, x)[0])


@every_path
def test_an_object_arrives_with_its_loops_and_none_of_its_code_runs(send):
    sent, shared = Noisy(), {}
    sent.parts = [sent, shared, shared]
    CALLS.clear()
    got = send(sent)
    assert (type(got), CALLS) == (Noisy, [])
    assert got.parts[0] is got
    assert got.parts[1] is got.parts[2]


def test_a_message_keeps_no_tensor_alive():
    gc.disable()
    try:
        sent = [torch.ones(2)]
        tensors = [*map(weakref.ref, sent + as_a_reply(sent))]
        sent.clear()
        assert [tensor() for tensor in tensors] == [None, None]
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "value",
    [note, Noisy, functools.partial(note), Ending(), torch.nn.Identity(), np.array([None])],
    ids=lambda value: type(value).__name__,
)
def test_the_sender_refuses_code(value):
    with pytest.raises(TypeError, match=r"cannot travel between ranks.*distributed=False"):
        take_apart([value])


class Calling:
    def __reduce__(self):
        return note, ("ran",)


def forged(*pickles):
    body = b"".join(pickles)
    return torch.frombuffer(bytearray(HEAD.pack(0, len(body)) + body), dtype=torch.uint8)


HEADER = pickle.dumps((None, None, 0))
READERS = {
    "its first word": lambda data: opens_with(forged(data), "share"),
    "a header": lambda data: Unpacker(CPU)(forged(data)),
    "a body": lambda data: Unpacker(CPU)(forged(HEADER, data)),
    "a remembered part": lambda data: Unpacker(CPU)(
        forged(HEADER, pickle.dumps(["named", (0, "pickle", data)]))
    ),
    "a result": lambda data: put_together([forged(data)[HEAD.size :]], CPU),
}


@pytest.mark.parametrize("place", READERS)
def test_a_pickle_that_names_a_function_is_refused(place):
    CALLS.clear()
    pickle.loads(data := pickle.dumps(Calling()))
    assert CALLS == [("ran",)]
    with pytest.raises(pickle.UnpicklingError, match=r"names test_wire\.note"):
        READERS[place](data)
    assert CALLS == [("ran",)]


@pytest.mark.parametrize(
    "node",
    [
        ["object", "pickle:_Framer", (), [], []],
        ["object", "test_wire:Ending", ["tuple"], ["list"], ["list"]],
        ["object", "test_wire:note", ["tuple"], ["list"], ["list"]],
        ["object", "this:Anything", ["tuple"], ["list"], ["list"]],
        ["enum", "test_wire:Noisy", "ran"],
        ["layout", ("test_wire:note", (), ())],
    ],
    ids=str,
)
def test_the_receiver_makes_only_what_a_sender_would_send(node):
    CALLS.clear()
    with pytest.raises(TypeError, match="cannot travel"):
        READERS["a body"](pickle.dumps(node))
    assert (CALLS, "this" in sys.modules) == ([], False)


def test_an_array_of_pickled_objects_is_refused():
    CALLS.clear()
    np.save(file := io.BytesIO(), np.array([Calling()]))
    with pytest.raises(ValueError, match="allow_pickle"):
        READERS["a body"](pickle.dumps(["array", file.getvalue()]))
    assert not CALLS

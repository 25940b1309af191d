"""Simulated GPUs: tensors that compute on the CPU, but claim a GPU and keep CUDA's rules.

    with simulated.gpu() as waits:
        pipe.to("cuda")(...)

It shows misplaced tensors and generators, and each time the host would wait for the device. It
cannot show kernels, their rounding, streams or memory. A storage bears the mark of the device, so
views and parameters follow it. The rules hold in the thread that entered the block, and in those
to which it hands its modes. With `gpu(count=4)` the devices refuse each other's tensors too.
"""

import sys
import threading
from contextlib import contextmanager, nullcontext
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch.overrides import TorchFunctionMode

from picard_diffusion.objects.trees import leaves_of, map_leaves
from picard_diffusion.rounds.deferred import Deferred

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
_READS |= {"equal", "allclose", "nonzero", "unique", "masked_select", "__contains__"}
_READS |= {f"linalg_{name}" for name in ("cholesky", "inv", "solve", "eigh", "eigvalsh", "svd")}
_DRAWS = {"normal", "normal_", "uniform_", "multinomial"}
_MAY_MIX = {"data", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "reshape_as"}
_HostGenerator = torch.Generator


class Wait(NamedTuple):
    """A `read` from the device or a blocking `upload` to it, and the module that asked for it."""

    kind: str
    module: str


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)

    def __call__(cls, device=CPU):
        return _HostGenerator() if torch.device(device) == CPU else super().__call__()


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    device = GPU


def _storage(tensor):
    while functorch.is_functorch_wrapped_tensor(tensor):  # As under `vmap`.
        tensor = functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_on_gpu(value):
    return isinstance(value, Tensor) and hasattr(_storage(value), "is_on_gpu")


class _Current(threading.local):
    index = 0


_current = _Current()


def _gpu_of(tensor):
    return _storage(tensor).is_on_gpu


def _indexed(device):
    return torch.device("cuda", _current.index) if device.index is None else device


def _place(value, device):
    if isinstance(value, Tensor):
        _storage(value).is_on_gpu = _indexed(device)
    return value


def _tensors(tree):
    return [leaf for leaf in leaves_of(tree) if isinstance(leaf, Tensor)]


class _Rules(TorchFunctionMode):
    def __init__(self, has_float64):
        super().__init__()
        self.waits, self._has_float64 = [], has_float64

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = self._apply(function, types, args, kwargs)
        is_double = type(result) is Tensor and result.dtype == torch.float64
        if is_double and not self._has_float64 and _is_on_gpu(result):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        return result

    def _apply(self, function, types, args, kwargs):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if Deferred in types:  # It has no storage yet, and comes back here with real tensors.
            return NotImplemented
        if name in ("__get__", "__set__"):
            name = function.__self__.__name__
        tensors = _tensors((args, kwargs))
        away = [*filter(_is_on_gpu, tensors)]
        if away and name in ("device", "is_cuda", "is_cpu", "get_device"):
            own = _gpu_of(away[0])
            return {"device": own, "is_cuda": True, "is_cpu": False, "get_device": own.index}[name]
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(*args, *[name][: name in ("cpu", "cuda")], **kwargs)
        if name in ("tensor", "as_tensor", "new_tensor"):
            return self._literal(name, *args, **kwargs)
        if name in _MAY_MIX or name.startswith("_parse"):
            return function(*args, **kwargs)
        if len({*map(_gpu_of, away)}) > 1 and name != "copy_":
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if away:
            self._check(name, args, [x for x in tensors if not _is_on_gpu(x)])
        device = torch.device(kwargs.get("device") or (_gpu_of(away[0]) if away else CPU))
        if (drawn := kwargs.get("generator")) is not None and drawn.device.type != device.type:
            raise RuntimeError(f"Expected a '{device.type}' device type for generator.")
        if device.type != "cuda":
            return function(*args, **kwargs)
        if (name.startswith("rand") or name in _DRAWS) and drawn is None:
            kwargs = kwargs | {"generator": torch.cuda.default_generators[0]}
        result = function(*args, **kwargs | ({"device": CPU} if "device" in kwargs else {}))
        if name not in ("copy_", "__getitem__") or _is_on_gpu(args[0]):
            results = [*result] if isinstance(result, tuple) else result
            map_leaves(lambda value: _place(value, device), results)
        return result

    def _check(self, name, args, strays):
        """For a call that has an argument on the GPU. `strays` are its tensors on the host."""
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu().")
        if name in ("copy_", "__getitem__", "__setitem__"):
            indices = [] if name == "copy_" else [*filter(_is_on_gpu, _tensors(args[1]))]
            if not _is_on_gpu(args[0]) and any(index.ndim for index in indices):
                raise RuntimeError("Indices should be on the CPU, like the indexed tensor.")
            if not _is_on_gpu(args[0]) or any(x.dtype == torch.bool or not x.ndim for x in indices):
                self._wait("read")
            elif any(stray.ndim for stray in strays):
                self._wait("upload")
            return
        writes = name.endswith("_") and (not name.endswith("__") or name.startswith("__i"))
        if any(x.ndim or name == "stack" or (writes and x is args[0]) for x in strays):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if name in _READS:
            self._wait("read")

    def _moved(self, tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = _gpu_of(args[0]) if _is_on_gpu(args[0]) else args[0].device, args[0].dtype
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        was_away = _is_on_gpu(tensor)
        is_away = was_away if device is None else device.type == "cuda"
        if is_away != was_away:
            self._wait("upload" if is_away else "read")
        if is_away:
            device = _gpu_of(tensor) if device is None else _indexed(device)
        travels = is_away != was_away or (is_away and device != _gpu_of(tensor))
        how = {"copy": copy or travels, "memory_format": layout}
        moved = tensor.to(CPU if is_away else device, dtype, **how)
        return _place(moved, device) if is_away else moved

    def _literal(self, name, data, *args, dtype=None, device=None, **kwargs):
        if name == "new_tensor":
            device = device or (_is_on_gpu(data) and _gpu_of(data))
            dtype, [data] = dtype or data.dtype, args
        if isinstance(data, Tensor):
            return self._moved(data, device or None, dtype, copy=name != "as_tensor")
        if any(map(_is_on_gpu, leaves_of(data))):
            self._wait("read")
        return self._moved(torch.tensor(data, dtype=dtype, **kwargs), device or CPU)

    def _wait(self, kind):
        frame = sys._getframe()
        while (module := frame.f_globals["__name__"]).partition(".")[0] in (__name__, "torch") or (
            frame.f_code.co_name == "__torch_function__"
        ):
            frame = frame.f_back
        self.waits.append(Wait(kind, module))


class Graphs:
    """Stands for `torch.compile(mode="reduce-overhead")`, whose outputs last for one generation.

    It is torch's own count that says when a new one begins. Older outputs then turn to NaN.
    """

    def __init__(self):
        self._outputs, self._generation = [], None

    def compile(self, function):
        from torch._dynamo.mutation_guard import GenerationTracker
        from torch._inductor.cudagraph_trees import CUDAGraphTreeManager

        def replay(*args):
            GenerationTracker.generation += 1  # As on entering any compiled function.
            before, self._generation = self._generation, CUDAGraphTreeManager.get_curr_generation()
            while self._outputs and self._generation != before:
                self._outputs.pop().fill_(torch.nan)
            self._outputs += _tensors(output := function(*args))
            return output

        return replay


@contextmanager
def gpu(has_float64=True, count=1, capabilities=None):
    """Inside, "cuda" is the simulated device. Yields a list of the waits for it.

    Without `has_float64` it also keeps the rule of Apple's GPUs, which have no such type.
    `capabilities` gives each card's compute capability, by default an H100's.
    """
    stream, capabilities = _Generator(GPU).manual_seed(0), capabilities or [(9, 0)] * count
    cuda = {
        "_lazy_init": lambda: None,
        "_lazy_call": lambda call, **_: None,
        "is_initialized": lambda: True,
        "current_device": lambda: _current.index,
        "default_generators": (stream,),
        "get_device_name": lambda _=None: "simulated",
        "get_device_capability": lambda device: capabilities[_indexed(device).index],
        "mem_get_info": lambda _=None: (2**34, 2**34),
        "manual_seed_all": stream.manual_seed,
    }
    if count > 1:
        cuda |= {
            "device_count": lambda: count,
            "set_device": lambda device: setattr(_current, "index", torch.device(device).index),
            "current_stream": lambda device=None: mock.sentinel.stream,
            "stream": nullcontext,
            "Stream": lambda device: mock.sentinel.stream,
        }
    with (
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.object(torch, "Generator", _Generator),
        _Rules(has_float64) as rules,
    ):
        yield rules.waits

"""The memory behind some tensors, as blocks that are copied whole and known by their contents."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...internals import ignoring_subclasses

_LANES = 8191  # A prime, so that the rows of a matrix do not line up with it.
_FACTORS = np.random.default_rng(0).integers(2**62, size=2 * _LANES) | 1


class Region(NamedTuple):
    """Where a tensor lies in its block. One with no strides, such as a sparse one, is its block."""

    block: int
    place: tuple[Sequence[int], Sequence[int], int] | None = None

    def of(self, blocks: list[Tensor]) -> Tensor:
        data = blocks[self.block]
        return data if self.place is None else data.as_strided(*self.place).data


class Weights:
    """Tensors that overlap lie in one block, so that they overlap in a copy too.

    bitsandbytes holds each 8-bit weight under two names. A block is not a whole storage, since all
    the weights of a checkpoint may be views of one.

    Attributes:
        regions: One for each of the tensors that were given.
        contents: For each block, its dtype, its shape and a checksum.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        self.blocks: list[Tensor] = []
        with ignoring_subclasses():  # Whose `to` would quantise the numbers, or move their scales.
            plain = [Tensor.detach(x).resolve_conj().resolve_neg() for x in tensors]
        spans = [*map(_span, plain)]
        regions: dict[int, Region] = {}
        for group in _overlapping(plain, spans):
            first, number = plain[group[0]], len(self.blocks)
            if not spans[group[0]]:
                self.blocks.append(first)
                regions[group[0]] = Region(number)
                continue
            start, stop = spans[group[0]].start, max(spans[k].stop for k in group)
            self.blocks.append(first.as_strided((stop - start,), (1,), start))
            for k in group:
                data = plain[k]
                regions[k] = Region(number, (data.shape, data.stride(), spans[k].start - start))
        self.regions = [regions[k] for k in range(len(plain))]
        self.contents = contents_of(self.blocks)


def contents_of(blocks: list[Tensor]) -> list[Any]:
    """Each block's dtype, shape and checksum, with one wait for each device.

    Neither a tensor's identity nor torch's count of writes would do. Offloading makes new tensors
    of the same numbers, and LoRAs are merged through `.data`, which torch does not count.
    """
    by_device = defaultdict(list)
    for number, block in enumerate(blocks):
        by_device[block.device].append(number)
    sums: dict[int, int] = {}
    for device, numbers in by_device.items():
        factors = torch.from_numpy(_FACTORS).to(device)
        found = torch.stack([_checksum(blocks[k], factors) for k in numbers])
        sums.update(zip(numbers, found.tolist(), strict=True))
    return [(block.dtype, block.shape, sums[k]) for k, block in enumerate(blocks)]


def _checksum(block: Tensor, factors: Tensor) -> Tensor:
    """A checksum from one read of the block, which also tells values that have changed places."""
    data = block if block.layout == torch.strided else block.to_dense()
    words = (data.dequantize() if data.is_quantized else data).reshape(-1).view(torch.uint8)
    if len(words) % 8 or words.storage_offset() % 8 or not len(words):
        words = torch.cat([words, words.new_zeros(8 - len(words) % 8)])
    words = words.view(torch.int64)
    if folded := len(words) // _LANES * _LANES:
        words = torch.cat([words[:folded].view(-1, _LANES).sum(0), words[folded:]])
    return ((words + (words >> 31)) * factors[: len(words)]).sum()  # The shift saves the top bits.


def _span(data: Tensor) -> range:
    """The elements of its storage among which the tensor lies. Empty if it has no strides."""
    if data.layout != torch.strided or data.is_quantized or not data.numel():
        return range(0)
    start = int(data.storage_offset())
    reach = sum((size - 1) * step for size, step in zip(data.shape, data.stride(), strict=True))
    return range(start, start + reach + 1)


def _overlapping(tensors: list[Tensor], spans: list[range]) -> list[list[int]]:
    """Their positions in groups that share memory, each in the order of that memory."""
    storages = defaultdict(list)
    for k, (data, span) in enumerate(zip(tensors, spans, strict=True)):
        storage = (data.device, data.untyped_storage().data_ptr(), data.dtype) if span else k
        storages[storage].append((span.start, span.stop, k))
    groups: list[list[int]] = []
    for members in storages.values():
        end = 0
        for start, stop, k in sorted(members):
            if start >= end:
                groups.append([])
            groups[-1].append(k)
            end = max(end, stop)
    return sorted(groups, key=min)

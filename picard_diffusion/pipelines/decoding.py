"""A decoder that runs out of memory tries again in tiles, so that the denoising is not lost."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from accelerate.utils.memory import clear_device_cache

from ..internals import uncompiled
from ..notes import is_out_of_memory

_DECODERS = ("vae", "vqvae", "movq")
_TILE_SIZES = ("tile_sample_min_size", "tile_latent_min_size")


def is_decoder(name: str, part: Any) -> bool:
    return name in _DECODERS and isinstance(part, torch.nn.Module) and hasattr(part, "decode")


def decoded(decoder: Any, decode: Callable[[], Any], release: Callable[[], None]) -> Any:
    """The result of `decode`, in tiles if need be. `release` frees what the sampler holds."""
    output, cause = _attempt(decode)
    if cause is None:
        return output
    release()
    with _settings_kept(uncompiled(decoder)) as decoder:
        for how in _ways_to_save_memory(decoder):
            if hasattr(decoder, "clear_cache"):  # A video decoder's frames from the failed attempt.
                decoder.clear_cache()
            clear_device_cache(garbage_collection=True)
            output, cause = _attempt(decode)
            if cause is None:
                message = f"The decoder ran out of memory, so it ran again {how}."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return output
    raise torch.OutOfMemoryError(
        f"The decoder ran out of memory, and did so again {how}. Ask for a smaller size or fewer "
        "frames (--size, --frames), or make room with pipe.enable_model_cpu_offload() "
        f"(--offload model). The cause: {cause}"
    )


def _attempt(decode: Callable[[], Any]) -> tuple[Any, str | None]:
    """Decode, and give the output or the text of a memory error, which would hold tensors."""
    try:
        return decode(), None
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return None, str(error)


def _ways_to_save_memory(decoder: Any) -> Iterator[str]:
    """Set the decoder up for each further attempt, and yield how that one runs."""
    _enable(decoder, "enable_slicing")
    if not _enable(decoder, "enable_tiling"):
        yield "after memory was freed"
        return
    yield "in tiles, which can change the pixels slightly"
    # An image decoder's tile is as large as the model's usual image, which then is not split.
    for _ in range(2):
        sizes = {name: getattr(decoder, name, None) for name in _TILE_SIZES}
        halves = {k: v // 2 for k, v in sizes.items() if isinstance(v, int) and v % 8 == 0}
        if len(halves) < len(sizes):
            return
        vars(decoder).update(halves)
        yield "in small tiles, which can change the pixels slightly"


def _enable(decoder: Any, method: str) -> bool:
    with suppress(AttributeError, NotImplementedError):
        getattr(decoder, method)()
        return True
    return False


@contextmanager
def _settings_kept(decoder: Any) -> Iterator[Any]:
    """Restore the decoder's tiling after the block, since the stock pipeline shares it."""
    before = {k: v for k, v in vars(decoder).items() if k.startswith(("use_", "tile_"))}
    try:
        yield decoder
    finally:
        vars(decoder).update(before)

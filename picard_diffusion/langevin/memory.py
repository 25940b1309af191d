"""The memory that a run needs, checked before anything is allocated."""

import psutil
import torch
from torch import Tensor

_GRID_COPIES = 8  # Noise, points and drifts, and the temporaries of one sweep.


def bytes_needed(steps: int, numbers: int, itemsize: int) -> int:
    """Memory for this many steps held at once, without what `grad_f` itself takes."""
    return _GRID_COPIES * steps * numbers * itemsize


def require_memory(x0: Tensor, steps: int, draws: int, remedy: str) -> None:
    needed = bytes_needed(steps, x0.numel(), x0.itemsize) + 3 * draws * x0.nbytes
    on_gpu = x0.device.type == "cuda"
    total = torch.cuda.mem_get_info(x0.device)[1] if on_gpu else psutil.virtual_memory().available
    if needed > total:
        raise MemoryError(
            f"Holding {steps:,} steps and {draws:,} draws needs {needed / 2**30:,.1f} GiB, and "
            f"{x0.device} has {total / 2**30:,.1f}. {remedy}"
        )

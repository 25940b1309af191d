"""Running code on private copies, while the real loop waits inside the same thread."""

import contextvars
from collections.abc import Callable
from typing import Any

import torch

from ..internals import function_modes, pop_function_mode
from .copies import Copies


def isolated(copies: Copies, work: Callable[[], Any]) -> Any:
    """The result of `work`, which gets all that it uses from `copies`. Those end with it."""
    depth, has_grad = len(function_modes()), torch.is_grad_enabled()

    def leave() -> None:
        copies.clear()
        while len(function_modes()) > depth:
            pop_function_mode()
        torch.set_grad_enabled(has_grad)

    try:
        try:
            copies.tensors.__enter__()
            return contextvars.copy_context().run(work)
        finally:
            leave()
    except BaseException:  # It may have interrupted the first try.
        leave()
        raise

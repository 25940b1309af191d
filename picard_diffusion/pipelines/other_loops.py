"""Warning of the sampling loops that a pipeline has besides `__call__`, such as `invert`."""

import dis
import functools
import inspect
import warnings
from types import FunctionType
from typing import Any

from ..objects.standin import StandIn
from ..rehearsal.copies.names import Vocabulary, names_in

_NETWORKS = {"transformer", "unet"}
_WARNING = (
    "Sampling sequentially: only a pipeline's __call__ runs in parallel, and this loop is in `{}`. "
    "Call that from a __call__ of your own, or give its loop to speculate."
)


def warn_of_other_loops(parallel: type, stock: type) -> None:
    """Give the parallel class a version that warns of each of the stock class's sampling loops."""
    for name in dir(stock):
        method = inspect.getattr_static(stock, name)
        is_public = type(method) is FunctionType and not name.startswith("_")
        if is_public and name not in vars(parallel) and _samples(stock, method):
            setattr(parallel, name, _warning(method))


def _samples(stock: type, method: FunctionType) -> bool:
    """Whether it has a loop, and names a denoiser and a scheduler, if only through its helpers."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None or not {"scheduler", "timesteps", "sigmas"} & names_in(code):
        return False
    vocabulary = Vocabulary()
    vocabulary.meet(stock)
    vocabulary.read(method)
    has_loop = any("JUMP_BACKWARD" in one.opname for one in dis.get_instructions(code))
    return has_loop and "step" in vocabulary.names and bool(_NETWORKS & vocabulary.names)


def _warning(method: FunctionType) -> Any:
    @functools.wraps(method)
    def warning(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not any(type(part) is StandIn for part in vars(self).copy().values()):  # In no call.
            warnings.warn(_WARNING.format(method.__name__), RuntimeWarning, stacklevel=2)
        return method(self, *args, **kwargs)

    return warning

"""Where a piece of code comes from, which decides how far it is trusted."""

import functools
import inspect
import sys
import sysconfig
from typing import Any

#: Their networks are functions of their arguments, and none branches on the time of its batch.
_KNOWN = {"accelerate", "bitsandbytes", "diffusers", "peft", "torch", "torchao", "transformers"}
_OURS = __name__.partition(".")[0]


def is_our_module(name: str) -> bool:
    return name.partition(".")[0] == _OURS


def is_known_module(name: str) -> bool:
    return name.partition(".")[0] in _KNOWN or is_our_module(name)


def is_known_function(function: Any) -> bool:
    """By where each layer of wrapping was written, since `functools.wraps` copies its names."""
    while function is not None:
        inner = getattr(function, "func", function)
        inner = getattr(inner, "__func__", inner)
        home = inner.__globals__.get("__name__") if inspect.isfunction(inner) else None
        if not is_known_module(home or type(inner).__module__):
            return False
        function = getattr(function, "__wrapped__", None)
    return True


@functools.cache
def is_library_module(name: str) -> bool:
    """Whether it is Python's or an installed package's, so that its globals are no loop's state."""
    if is_known_module(name) or is_standard_module(name):
        return True
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name != "__main__" and path.startswith(sysconfig.get_path("purelib"))


def is_standard_module(name: str) -> bool:
    return name != "__main__" and name.partition(".")[0] in sys.stdlib_module_names

"""Where a piece of code comes from, which decides how far it is trusted."""

import functools
import sys
import sysconfig
from types import FunctionType, MethodType
from typing import Any

from .variables import is_a, peek

#: Their networks are functions of their arguments, and none branches on the time of its batch.
_KNOWN = {"accelerate", "bitsandbytes", "diffusers", "peft", "torch", "torchao", "transformers"}
#: Tools and kernels. Their own state, such as a cache of plans, does not decide a result.
_NEUTRAL = {
    *("PIL", "_pytest", "einops", "flash_attn", "huggingface_hub", "loguru", "numpy", "packaging"),
    *("safetensors", "scipy", "torchvision", "tqdm", "triton", "typing_extensions", "xformers"),
}
FUNCTIONS = {FunctionType, MethodType, functools.partial}
CACHED_FUNCTION = type(functools.cache(print))
_OURS = __name__.partition(".")[0]


@functools.cache
def is_our_module(name: str) -> bool:
    return name.partition(".")[0] == _OURS


@functools.cache
def is_known_module(name: str) -> bool:
    return name.partition(".")[0] in _KNOWN or is_our_module(name)


def is_neutral_module(name: str) -> bool:
    return name.partition(".")[0] in _NEUTRAL


@functools.cache
def is_foreign_module(name: str) -> bool:
    """Whether its code could do anything: it is the user's, or from a package we do not know."""
    return not (is_known_module(name) or is_standard_module(name) or is_neutral_module(name))


def module_of(function: Any) -> str:
    """The module in which a function was written, or else that of a callable object's class."""
    inner = function.func if is_a(function, functools.partial) else function
    inner = inner.__func__ if type(inner) is MethodType else inner
    home = inner.__globals__.get("__name__") if type(inner) is FunctionType else None
    return home or type(inner).__module__


def is_foreign_function(function: Any) -> bool:
    """Whether it is a Python function of which some layer of wrapping is foreign."""
    while type(function) in FUNCTIONS:
        if is_foreign_module(module_of(function)):
            return True
        function = peek(function, "__wrapped__")
    return False


def is_known_function(function: Any) -> bool:
    """Whether a known library wrote each layer of wrapping. `functools.wraps` cannot fake that."""
    while function is not None:
        if not is_known_module(module_of(function)):
            return False
        function = peek(function, "__wrapped__")
    return True


@functools.cache
def is_library_module(name: str) -> bool:
    """Whether it is Python's or an installed package's, so that its globals are no loop's state."""
    if is_known_module(name) or is_standard_module(name):
        return True
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name != "__main__" and path.startswith(sysconfig.get_path("purelib"))


@functools.cache
def is_standard_module(name: str) -> bool:
    return name != "__main__" and name.partition(".")[0] in sys.stdlib_module_names

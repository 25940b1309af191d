"""Sorting classes by how their objects are copied."""

import array
import contextvars
import enum
import functools
import os
import pathlib
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from types import (
    BuiltinMethodType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ...objects.classes import has_config, is_config, is_pure_python
from ...objects.origins import CACHED_FUNCTION, is_our_module
from .inert import PrivateVariable, is_bar, is_live
from .seeding import STREAMS
from .vocabulary import is_trusted

_UNCHANGING = {"PIL", "_pytest", "fractions", "inspect", "os", "pathlib", "typing", "uuid"}
_STATEFUL = {"_ctypes", "_hashlib", "zlib"}  # Their native objects change as they are used.
_TREATMENTS: list[tuple[Any, str]] = [
    (Tensor, "_tensor"),
    (np.ndarray, "_array"),
    (enum.Enum | torch.Size | BaseException, "_shared"),
    (STREAMS, "_stream"),
    (tuple | frozenset, "_tuple"),
    (dict | list | deque | set, "_container"),
    (FunctionType, "_function"),
    (MethodType | BuiltinMethodType, "_method"),
    (ModuleType, "_module"),
    ((functools.partial, functools.cached_property, weakref.ref), "_wrapper"),
    (property | classmethod | staticmethod, "_wrapper"),
    (contextvars.ContextVar | PrivateVariable, "_variable"),
    (threading.local, "_thread_local"),
    (bytearray | array.array, "_bytes"),
    (memoryview, "_native"),
    (CACHED_FUNCTION, "_cached"),
    (SimpleNamespace, "_instance"),
]


@functools.lru_cache(maxsize=1024)
def treatment_of(kind: Any) -> str:
    """The name of the method of `Copies` that begins a copy of such an object."""
    home = kind.__module__
    if kind.__name__ == "_Module" and is_our_module(home):
        return "_module"
    if kind is type(os.environ):
        return "_environment"
    if issubclass(kind, pathlib.Path):
        return "_path"
    if issubclass(kind, Image):
        return "_image"
    if is_config(kind) or home.partition(".")[0] in _UNCHANGING:
        return "_shared"
    if found := next((name for kinds, name in _TREATMENTS if issubclass(kind, kinds)), None):
        return found
    if is_our_module(home) and not has_config(kind):
        return "_shared"
    if any(base.__module__ in _STATEFUL for base in kind.__mro__) and "__call__" not in dir(kind):
        return "_native"
    if is_bar(kind):
        return "_bar"
    if is_live(kind):
        return "_live"
    if is_pure_python(kind):
        return "_instance"
    if issubclass(kind, Iterator):
        return "_iterator"
    if "function" in kind.__name__:  # As Cython compiles them.
        return "_library_object"
    return (
        "_library_object" if is_trusted(home) or issubclass(kind, (int, float, str)) else "_native"
    )


def blank(kind: Any) -> Any:
    """An instance without attributes, made past the class's own constructor."""
    return (SimpleNamespace if issubclass(kind, SimpleNamespace) else object).__new__(kind)

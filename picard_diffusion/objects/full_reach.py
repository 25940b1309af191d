"""The search of `reach.py`, through every attribute of the user's own objects."""

import os
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..internals import BUFFERS, CHILDREN
from . import views
from .classes import EVERY_MODULE_HAS, slots_of
from .holders import can_enter
from .origins import is_library_module, is_neutral_module, is_our_module, is_standard_module
from .reach import Reach
from .variables import is_a, peek

_PLAIN_PACKAGES = ("argparse", "collections", "types")  # The standard library's that hold state.
_SHARED_PACKAGES = ("PIL", "_pytest", "numpy", "tqdm")


class FullReach(Reach):
    """All that `roots` hold, whether or not any code names it.

    Its cost grows with the application's data. In return it need not read the code of installed
    packages, and it leaves alone what threads share on purpose, such as events and the environment.

    Args:
        finds_modules: If False, torch's modules are neither listed nor entered.
    """

    has_given_up = False

    def __init__(self, roots: Iterable[Any], finds_modules: bool = True) -> None:
        self._finds_modules = finds_modules
        super().__init__(roots, with_writes=True)

    def all_of(self, kind: Any) -> list[Any]:
        """The objects of this class, in the order in which they were found."""
        return [thing for thing in self.objects.values() if is_a(thing, kind)]

    def _visit(self, name: str, thing: Any) -> None:
        if issubclass(kind := type(thing), ModuleType):
            is_closed = is_library_module(vars(thing).get("__name__", ""))
        else:
            is_closed = issubclass(kind, nn.Module) and not self._finds_modules
        if not (is_closed or thing is os.environ):
            super()._visit(name, thing)

    def _can_enter(self, kind: type) -> bool:
        if is_standard_module(package := kind.__module__.partition(".")[0]):
            return package in _PLAIN_PACKAGES
        is_data = package in _SHARED_PACKAGES or issubclass(kind, np.ndarray)
        return not is_data and (can_enter(kind) or is_neutral_module(package))

    def _enter_function(self, function: FunctionType) -> None:
        name, home = function.__name__, function.__globals__.get("__name__", "")
        self._queue.append((name, vars(function).get("__wrapped__")))
        if not (is_our_module(home) or is_standard_module(home)):
            for cell in function.__closure__ or ():
                self._follow(views.Cell(name, cell))
        if not is_library_module(home):
            super()._enter_function(function)
            self._follow(views.Attributes(name, function, None))

    def _enter_classes(self, kind: type, is_built: bool = False, is_called: bool = True) -> None:
        for base in kind.__mro__:
            if not (base in self._classes or is_library_module(base.__module__)):
                self._classes.add(base)
                self._follow(views.Attributes(base.__name__, base, None))

    def _enter_instance(self, name: str, thing: Any) -> None:
        kind: Any = type(thing)
        self._enter_classes(kind)
        if slots := slots_of(kind):
            self._follow(views.Slots(name, thing, slots))
        if type(attributes := peek(thing, "__dict__")) is not dict:
            return
        skipped = {*EVERY_MODULE_HAS} if issubclass(kind, nn.Module) else set()
        if not is_library_module(kind.__module__) or kind.__module__.endswith(".container"):
            skipped -= {BUFFERS, CHILDREN}  # The layers of a library's module are its own too.
        self._queue += ((name, value) for key, value in [*attributes.items()] if key not in skipped)

    def _enter_tensor(self, name: str, tensor: Tensor) -> None:
        """Do nothing: a tensor is listed, but its values are not kept."""

    def _enter_memory(self, name: str, thing: Any) -> None:
        """Do nothing: an array is listed, but its values are not kept."""

"""The names that rehearsed code can use. An attribute under any other name needs no copy."""

import functools
import inspect
from collections.abc import Iterable
from types import FunctionType
from typing import Any

from ...objects.classes import is_pipeline
from ...objects.names import names_in
from ...objects.origins import is_foreign_module

#: The methods that code can call without naming them.
IMPLICIT = frozenset({"forward"}).union(
    f"__{name}__" for name in ("call", "enter", "exit", "getattr", "getitem", "next", "setitem")
)

#: In a vocabulary, this says that the code may use any attribute.
EVERY_NAME = "*"

_STATELESS = {"cv2", "kornia", "pydantic", "pydantic_core", "torchsde"}


@functools.cache
def is_trusted(module: str | None) -> bool:
    """Whether the module's code keeps no loop's state in its globals, so it can run as it is."""
    return not is_foreign_module(module or "") or (module or "").partition(".")[0] in _STATELESS


def has_own_code(function: Any) -> bool:
    """Whether it is a Python function of which some layer of wrapping is not trusted."""
    while type(function) is FunctionType:
        if not is_trusted(function.__globals__.get("__name__")):
            return True
        function = vars(function).get("__wrapped__")
    return False


class Vocabulary:
    """Grows with the code that is met. The rehearsals of one loop share it.

    Attributes:
        has_own_code: Whether any of that code is from outside the trusted libraries.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.has_own_code = False
        self._seen: set[Any] = set()
        self._methods: dict[str, list[Any]] = {}

    def learn(self, names: Iterable[str]) -> None:
        """Take in these names, and those in the libraries' methods that they can stand for."""
        for name in {*names} - self.names:
            self.names.add(name)
            for method in self._methods.pop(name, ()):
                self.read(method)

    def read(self, function: Any) -> None:
        """Take in a function that will run as it is, with the library's helpers that it calls."""
        function = inspect.unwrap(function)
        if type(function) is FunctionType and function not in self._seen:
            self._seen.add(function)
            self.learn(names := names_in(function.__code__))
            for helper in map(function.__globals__.get, names):
                if type(helper) is FunctionType and knows_pipelines(helper):
                    self.read(helper)
                elif type(helper) is type and helper.__module__.startswith("diffusers.hooks."):
                    self.meet(helper)

    def pass_over(self, function: Any) -> None:
        """Never take in this function."""
        self._seen.add(function)

    def meet(self, kind: type) -> None:
        """Take in a class whose methods will run as they are."""
        if kind in self._seen:
            return
        self._seen.add(kind)
        implicit = () if is_pipeline(kind) else IMPLICIT  # No step calls a pipeline.
        for name, method in _methods_of(kind):
            if name in self.names or name in implicit:
                self.read(method)
            else:
                self._methods.setdefault(name, []).append(method)


def knows_pipelines(function: Any) -> bool:
    """Whether a trusted function might use the attributes of a pipeline, or of its state."""
    return (function.__module__ or "").startswith("diffusers.")


@functools.lru_cache(maxsize=256)
def _methods_of(kind: type) -> list[tuple[str, Any]]:
    members = (item for base in kind.__mro__ for item in vars(base).copy().items())
    found = ((k, v.fget if type(v) is property else v) for k, v in members)
    return [(k, v) for k, v in found if isinstance(v, FunctionType | classmethod | staticmethod)]
